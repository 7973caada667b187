//! Name resolution, against a name server of the test's own.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use tokio::net::UdpSocket;

use crate::support::dns::NameServer;
use crate::support::{Config, Port, Proxy, Reply, Upstream, eventually};

/// Closes its connections, so that each call has to find an address.
fn named(name: &str) -> Reply {
    Reply::text(name).header("connection", "close")
}

/// The same port number on two loopback addresses.
fn twin_ports() -> (Port, Port) {
    let first = Port::reserve();
    let second = Port::at(SocketAddr::from((Ipv4Addr::new(127, 0, 0, 2), first.address().port()))).unwrap();
    (first, second)
}

async fn proxy_to(host: &str, port: u16, dns: &NameServer, max_cache_time: &str) -> Proxy {
    let config = Config::api(format!("http://{host}:{port}"), "breaker: {failure_threshold: 1000}");
    Proxy::start(config.with(dns.section(max_cache_time))).await
}

#[tokio::test]
async fn a_name_that_does_not_resolve_fails_the_upstream_until_it_does() {
    let (dns, upstream) = (NameServer::start().await, Upstream::always(named("found")));
    let proxy = proxy_to("late.svc.test", upstream.address.port(), &dns, "1s").await;
    let answer = proxy.get("/api").await;
    assert_eq!((answer.status, answer.reason()), (502, "unreachable"));
    assert_eq!(proxy.verdict("api").await, "upstream: dns");

    dns.set("late.svc.test", &[upstream.address.ip()]);
    eventually("the new name to resolve", async || proxy.get("/api").await.text() == "found").await;
}

#[tokio::test]
async fn a_silent_name_server_is_bounded_by_the_connect_timeout() {
    let silent = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let dns = format!("dns: {{servers: [\"{}\"], search: [svc.test]}}", silent.local_addr().unwrap());
    let proxy = Proxy::start(Config::api("http://quiet.svc.test", "timeouts: {connect: 200ms}").with(dns)).await;
    assert_eq!(proxy.get("/api").await.status, 502);
    assert!(["upstream: dns", "upstream: connect"].contains(&&*proxy.verdict("api").await));
}

#[tokio::test]
async fn a_short_name_is_tried_in_the_search_domains_and_then_cached() {
    let (dns, upstream) = (NameServer::start().await, Upstream::always(named("found")));
    dns.set("search.svc.test", &[upstream.address.ip()]);
    let proxy = proxy_to("search", upstream.address.port(), &dns, "5m").await;
    assert_eq!(proxy.get("/api").await.text(), "found");
    assert_eq!(upstream.last().host, format!("search:{}", upstream.address.port()));

    let queries = dns.queries();
    for _ in 0..20 {
        assert_eq!(proxy.get("/api").await.text(), "found");
    }
    assert!(dns.queries() < queries + 20, "every call asked the name server");
}

#[tokio::test]
async fn localhost_needs_no_name_server() {
    let (dns, upstream) = (NameServer::start().await, Upstream::always(named("found")));
    let proxy = proxy_to("localhost", upstream.address.port(), &dns, "5m").await;
    assert_eq!(proxy.get("/api").await.text(), "found");
}

#[tokio::test]
async fn the_other_addresses_are_tried_when_one_refuses() {
    let dns = NameServer::start().await;
    let (alive, dead) = twin_ports();
    dns.set("pair.svc.test", &[dead.address().ip(), alive.address().ip()]);
    let upstream = Upstream::on(alive, named("alive"));
    let proxy = proxy_to("pair.svc.test", upstream.address.port(), &dns, "5m").await;
    for _ in 0..4 {
        assert_eq!(proxy.get("/api").await.text(), "alive");
    }
    assert!(proxy.circuit("api").await["last_failure_time"].is_null());
}

#[tokio::test]
async fn ipv6_addresses_are_tried_too() {
    let dead = Port::reserve();
    let Ok(alive) = Port::at(SocketAddr::from((Ipv6Addr::LOCALHOST, dead.address().port()))) else {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    };
    let dns = NameServer::start().await;
    dns.set("dual.svc.test", &[dead.address().ip(), alive.address().ip()]);
    let upstream = Upstream::on(alive, named("six"));
    let config = Config::default()
        .upstream("named", format!("http://dual.svc.test:{}", upstream.address.port()), "")
        .upstream("literal", &upstream, "");
    let proxy = Proxy::start(config.with(dns.section("5m"))).await;
    assert_eq!(proxy.get("/named").await.text(), "six");
    assert_eq!(proxy.get("/literal").await.text(), "six");
    assert_eq!(upstream.last().host, upstream.address.to_string());
}

#[tokio::test]
async fn a_failed_connect_resolves_the_name_again() {
    let dns = NameServer::start().await;
    let (new, old) = twin_ports();
    dns.set("moving.svc.test", &[old.address().ip()]);
    let proxy = proxy_to("moving.svc.test", old.address().port(), &dns, "5m").await;
    assert_eq!(proxy.get("/api").await.status, 502);

    let upstream = Upstream::on(new, named("moved"));
    dns.set("moving.svc.test", &[upstream.address.ip()]);
    eventually("the new address to be used", async || proxy.get("/api").await.text() == "moved").await;
}

#[tokio::test]
async fn max_cache_time_overrides_a_longer_ttl() {
    let dns = NameServer::start().await;
    let (old, new) = twin_ports();
    let (old, new) = (Upstream::on(old, named("old")), Upstream::on(new, named("new")));
    dns.set("moving.svc.test", &[old.address.ip()]);
    let proxy = proxy_to("moving.svc.test", old.address.port(), &dns, "200ms").await;
    assert_eq!(proxy.get("/api").await.text(), "old");

    dns.set("moving.svc.test", &[new.address.ip()]);
    eventually("the cached address to expire", async || proxy.get("/api").await.text() == "new").await;
}
