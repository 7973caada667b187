//! Names that the pod's own resolver would resolve, from name servers that are not all that they should be.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use crate::support::dns::{A, AAAA, Fault, NXDOMAIN, NameServer, REFUSED, SERVFAIL};
use crate::support::tls::Authority;
use crate::support::{Config, Launch, Port, Proxy, Reply, Upstream, each};

const SEARCH: &str = "team.svc.test, svc.test, cluster.test";
/// Shorter than the resolver takes to give up on a query, so a call that waits for that fails.
const PROMPT: &str = "timeouts: {connect: 4s}";
const FAULTS: [Fault; 4] = [Fault::Ignore, Fault::Fail(SERVFAIL), Fault::Fail(REFUSED), Fault::Fail(NXDOMAIN)];

fn found() -> Reply {
    Reply::text("found")
}

async fn proxy_to(host: &str, upstream: &Upstream, settings: &str, dns: &NameServer) -> Proxy {
    let url = format!("http://{host}:{}", upstream.address.port());
    Proxy::start(Config::api(url, settings).with(dns.searching(SEARCH))).await
}

async fn assert_found(proxy: &Proxy, case: impl std::fmt::Debug) {
    let answer = proxy.get("/api").await;
    assert_eq!(answer.text(), "found", "{case:?}: {answer:?}");
}

#[tokio::test]
async fn a_name_may_have_underscores() {
    let rows = [
        ("mcp_search", "mcp_search", ""),
        ("MCP_Search", "mcp_search.svc.test", ""),
        ("app_mcp_1.app_default", "app_mcp_1.app_default", ""),
        ("_a_.test.", "_a_.test", ""),
        ("mcp_search", "mcp_search", "headless: true"),
        ("search", "mcp_1", "endpoints: [mcp_1]"),
    ];
    each(rows, async |(host, record, settings)| {
        let dns = NameServer::start().await;
        let upstream = Upstream::always(found());
        dns.set(record, &[upstream.address.ip()]);
        assert_found(&proxy_to(host, &upstream, settings, &dns).await, (host, settings)).await;
    })
    .await;
}

#[tokio::test]
async fn a_search_domain_may_have_underscores() {
    let dns = NameServer::start().await;
    let upstream = Upstream::always(found());
    dns.set("search.app_default", &[upstream.address.ip()]);
    let url = format!("http://search:{}", upstream.address.port());
    assert_found(&Proxy::start(Config::api(url, "").with(dns.searching("app_default"))).await, "").await;
}

#[tokio::test]
async fn a_name_with_underscores_serves_in_tls_and_in_calls_by_host() {
    let dns = NameServer::start().await;
    let authority = Authority::generate();
    let upstream = Upstream::tls(authority.issue("mcp_search").acceptor(&[], None), found());
    dns.set("mcp_search", &[upstream.address.ip()]);
    let url = format!("https://mcp_search:{}", upstream.address.port());
    let config = Config::api(url, "hosts: [app_search_1], tls: {ca_file: ca.pem}")
        .upstream("named", &upstream, "tls: {ca_file: ca.pem, server_name: mcp_search}")
        .with("unmatched: deny")
        .with(dns.searching(SEARCH));
    let proxy = Launch::new(config).file("ca.pem", authority.pem()).start().await;
    for target in ["/api", "/named"] {
        assert_eq!(proxy.get(target).await.text(), "found", "{target}");
    }
    for host in ["mcp_search", "app_search_1"] {
        assert_eq!(proxy.get(&format!("http://{host}/")).header("host", host).await.text(), "found", "{host}");
    }
}

/// The name is found as it stands, and in the last of the search domains.
async fn assert_found_despite(broken: u16, upstream: &Upstream) {
    for host in ["search.cluster.test", "search"] {
        each(FAULTS, async |fault| {
            let dns = NameServer::start().await;
            dns.set("search.cluster.test", &[upstream.address.ip()]);
            dns.fault(broken, fault);
            assert_found(&proxy_to(host, upstream, PROMPT, &dns).await, (host, fault)).await;
        })
        .await;
    }
}

#[tokio::test]
async fn a_name_server_that_ignores_or_fails_aaaa_does_not_hold_up_a_call() {
    assert_found_despite(AAAA, &Upstream::always(found())).await;
}

#[tokio::test]
async fn a_name_server_that_ignores_or_fails_a_does_not_hold_up_a_call() {
    let Ok(port) = Port::at((Ipv6Addr::LOCALHOST, 0).into()) else {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    };
    assert_found_despite(A, &Upstream::on(port, found())).await;
}

#[tokio::test]
async fn a_slow_answer_is_awaited_when_the_other_family_is_of_no_use() {
    // No socket can connect to a link-local address that names no interface.
    let unroutable = "fe80::1".parse().unwrap();
    let rows = [
        (None, None),
        (Some(unroutable), None),
        (None, Some(Fault::Fail(NXDOMAIN))),
        (None, Some(Fault::Fail(SERVFAIL))),
    ];
    each(rows, async |(ipv6, fault)| {
        let dns = NameServer::start().await;
        let upstream = Upstream::always(found());
        dns.set("search.cluster.test", &Vec::from_iter(ipv6.into_iter().chain([upstream.address.ip()])));
        dns.fault(A, Fault::Delay(Duration::from_millis(1200)));
        if let Some(fault) = fault {
            dns.fault(AAAA, fault);
        }
        let proxy = proxy_to("search.cluster.test.", &upstream, "timeouts: {connect: 15s}", &dns).await;
        assert_found(&proxy, (ipv6, fault)).await;
    })
    .await;
}

#[tokio::test]
async fn the_first_search_domain_that_has_the_name_wins() {
    each(FAULTS, async |fault| {
        let dns = NameServer::start().await;
        let upstream = Upstream::always(found());
        let other = Port::at((Ipv4Addr::new(127, 0, 0, 2), upstream.address.port()).into()).unwrap();
        dns.set("search.svc.test", &[upstream.address.ip()]);
        dns.set("search.cluster.test", &[other.address().ip()]);
        dns.set("search", &[other.address().ip()]);
        dns.fault(AAAA, fault);
        assert_found(&proxy_to("search", &upstream, PROMPT, &dns).await, fault).await;
    })
    .await;
}

#[tokio::test]
async fn the_log_says_why_a_name_did_not_resolve_but_not_which() {
    let rows = [
        ("secret", None, "no such name"),
        ("secret", Some((AAAA, Fault::Ignore)), "no such name"),
        ("secret-empty", None, "the name has no address"),
        ("secret", Some((A, Fault::Fail(SERVFAIL))), "the name server failed: Server Failure"),
        ("secret.", Some((A, Fault::Ignore)), "no answer from the name server"),
        ("secret..test", None, "the host is not a valid DNS name"),
    ];
    each(rows, async |(host, fault, said)| {
        let dns = NameServer::start().await;
        dns.set("secret-empty.svc.test", &[]);
        if let Some((kind, fault)) = fault {
            dns.fault(kind, fault);
        }
        let config = Config::api(format!("http://{host}"), "timeouts: {connect: 15s}").with(dns.searching(SEARCH));
        let proxy = Launch::new(config).flags(&["--log-level", "debug"]).start().await;
        assert_eq!(proxy.get("/api").await.status, 502);
        let line = proxy.logged("cannot connect").await;
        assert!(line["reason"] == "dns" && line["error"].as_str().unwrap().contains(said), "{host} {fault:?}: {line}");
        assert!(!proxy.log().contains("secret"), "{}", proxy.log());
    })
    .await;
}
