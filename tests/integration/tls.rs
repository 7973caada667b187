//! TLS to upstreams.

use http::Version;

use crate::support::tls::{Authority, Identity};
use crate::support::{Config, Launch, Reply, Upstream};

const TRUSTING: &str = "tls: {ca_file: ca.pem}";

#[tokio::test]
async fn the_http_version_is_negotiated_unless_it_is_set() {
    let authority = Authority::generate();
    let identity = authority.issue("127.0.0.1");
    let rows = [
        ("both", &["h2", "http/1.1"][..], "auto", Version::HTTP_2),
        ("old", &["http/1.1"], "auto", Version::HTTP_11),
        ("silent", &[], "auto", Version::HTTP_11),
        ("held-back", &["h2", "http/1.1"], "http1", Version::HTTP_11),
        ("forced", &["http/1.1", "h2"], "http2", Version::HTTP_2),
    ]
    .map(|(name, alpn, setting, version)| {
        (name, Upstream::tls(identity.acceptor(alpn, None), Reply::text("secure")), setting, version)
    });
    let config = rows.iter().fold(Config::default(), |config, (name, upstream, setting, _)| {
        config.upstream(name, upstream, &format!("{TRUSTING}, http_version: {setting}"))
    });
    let proxy = Launch::new(config).file("ca.pem", authority.pem()).start().await;
    for (name, upstream, _, version) in &rows {
        assert_eq!(proxy.post(&format!("/{name}"), "hello").await.text(), "secure", "{name}");
        assert_eq!((upstream.last().version, &upstream.last().body[..]), (*version, &b"hello"[..]), "{name}");
    }
}

#[tokio::test]
async fn the_roots_of_the_system_are_trusted_without_a_ca_file() {
    let authority = Authority::generate();
    let upstream = Upstream::tls(authority.issue("localhost").acceptor(&[], None), Reply::text("secure"));
    let launch = Launch::new(Config::api(format!("https://localhost:{}", upstream.address.port()), ""));
    let roots = launch.directory().join("roots.pem");
    let proxy = launch.file("roots.pem", authority.pem()).env("SSL_CERT_FILE", roots.display()).start().await;
    assert_eq!(proxy.get("/api").await.text(), "secure");
}

#[tokio::test]
async fn a_bad_certificate_is_a_tls_failure_and_nothing_is_sent() {
    let authority = Authority::generate();
    let serving = |identity: Identity| Upstream::tls(identity.acceptor(&[], None), Reply::hang());
    let rows = [
        ("stranger", serving(Authority::generate().issue("127.0.0.1")), TRUSTING),
        ("misnamed", serving(authority.issue("other.test")), TRUSTING),
        ("expired", serving(authority.issue_until("127.0.0.1", 2001)), TRUSTING),
        ("private", serving(authority.issue("127.0.0.1")), ""),
        ("plain", Upstream::obedient(), TRUSTING),
    ];
    let config = rows.iter().fold(Config::default(), |config, (name, upstream, settings)| {
        config.upstream(name, format!("https://{}", upstream.address), settings)
    });
    let proxy = Launch::new(config).file("ca.pem", authority.pem()).start().await;
    for (name, upstream, _) in &rows {
        let answer = proxy.get(&format!("/{name}")).await;
        assert_eq!((answer.status, answer.reason()), (502, "unreachable"), "{name}");
        assert_eq!(proxy.verdict(name).await, "upstream: tls", "{name}");
        assert!(upstream.requests().is_empty(), "{name}");
    }
}

#[tokio::test]
async fn server_name_is_the_name_that_is_verified() {
    let authority = Authority::generate();
    let upstream = Upstream::tls(authority.issue("inner.test").acceptor(&[], None), Reply::text("secure"));
    let config = Config::default()
        .upstream("right", &upstream, "tls: {ca_file: ca.pem, server_name: inner.test}")
        .upstream("wrong", &upstream, "tls: {ca_file: ca.pem, server_name: outer.test}");
    let proxy = Launch::new(config).file("ca.pem", authority.pem()).start().await;
    assert_eq!(proxy.get("/right").await.text(), "secure");
    assert_eq!(proxy.get("/wrong").await.status, 502);
}

#[tokio::test]
async fn a_client_certificate_is_presented_only_for_the_upstream_that_has_it() {
    let authority = Authority::generate();
    let client = authority.issue("client.test");
    let upstream = Upstream::tls(authority.issue("127.0.0.1").acceptor(&[], Some(&authority)), Reply::text("known"));
    let config = Config::default()
        .upstream("with", &upstream, "tls: {ca_file: ca.pem, cert_file: client.pem, key_file: client.key}")
        .upstream("without", &upstream, TRUSTING);
    let launch = Launch::new(config)
        .file("ca.pem", authority.pem())
        .file("client.pem", client.certificate.pem())
        .file("client.key", client.key.serialize_pem());
    let proxy = launch.start().await;
    assert_eq!(proxy.get("/with").await.text(), "known");
    // A pool keyed by address alone would lend this call the authenticated connection.
    assert_eq!(proxy.get("/without").await.status, 502);
    assert_eq!(upstream.requests().len(), 1);
}
