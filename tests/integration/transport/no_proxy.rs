//! Which calls pass by the egress proxy. The spellings of an entry are tested beside their code.

use std::net::Ipv6Addr;

use crate::support::{Config, Launch, Port, Reply, Upstream};

/// Calls two ports of `host`, of which `no_proxy` names only the first.
async fn assert_matches_with_its_port(host: &str, ports: [Port; 2]) {
    let corporate = Upstream::always(Reply::text("proxied"));
    let servers = ports.map(|port| Upstream::on(port, Reply::text("direct")));
    let [listed, other] = servers.each_ref().map(|server| format!("{host}:{}", server.address.port()));
    let config = Config::default()
        .upstream("listed", format!("http://{listed}"), "")
        .upstream("other", format!("http://{other}"), "")
        .upstream("endpoint", format!("http://{other}"), &format!("endpoints: ['{listed}']"))
        .upstream("secure", format!("https://{listed}"), "")
        .with(format!("egress: {{proxy: '{corporate}', no_proxy: ['${{NO_PROXY}}']}}"));
    let proxy = Launch::new(config).env("NO_PROXY", format!(".svc,{listed}")).start().await;
    for (target, way) in [("/listed", "direct"), ("/endpoint", "direct"), ("/other", "proxied")] {
        assert_eq!(proxy.get(target).await.text(), way, "{host}: {target}");
    }
    proxy.get("/secure").await;
    assert_eq!(corporate.requests().len(), 1, "{host}: the egress proxy was asked for a tunnel");
}

#[tokio::test]
async fn an_address_or_a_name_matches_with_its_port() {
    for host in ["127.0.0.1", "localhost"] {
        assert_matches_with_its_port(host, [Port::reserve(), Port::reserve()]).await;
    }
}

#[tokio::test]
async fn an_ipv6_address_matches_with_its_port() {
    let [Ok(listed), Ok(other)] = [(); 2].map(|()| Port::at((Ipv6Addr::LOCALHOST, 0).into())) else {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    };
    assert_matches_with_its_port("[::1]", [listed, other]).await;
}
