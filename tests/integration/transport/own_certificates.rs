//! A server whose own certificate is in `ca_file`. It is trusted as curl or Python would trust it, and no further.

use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair, date_time_ymd};
use rustls::version::{TLS12, TLS13};

use crate::support::tls::{Authority, Pem};
use crate::support::{Config, Launch, Reply, Upstream, each};

const PLAIN: &str = "-subj /CN=mcp.test";

/// How the call counts with each version of TLS, which must agree.
async fn verdict(served: &Pem, trusted: &str, name: &str) -> String {
    let servers = [&TLS12, &TLS13].map(|version| Upstream::tls(served.acceptor(version), Reply::text("secure")));
    let settings = format!("tls: {{ca_file: ca.pem, server_name: '{name}'}}");
    let config = Config::default().upstream("old", &servers[0], &settings).upstream("new", &servers[1], &settings);
    let proxy = Launch::new(config).file("ca.pem", trusted).start().await;
    proxy.get("/old").await;
    proxy.get("/new").await;
    let verdict = proxy.verdict("new").await;
    assert_eq!(proxy.verdict("old").await, verdict, "{name}");
    verdict
}

async fn assert_refused(served: &Pem, trusted: &str, name: &str, case: &str) {
    assert_eq!(verdict(served, trusted, name).await, "upstream: tls", "{case}");
}

/// Before release 3.2, `openssl x509 -req` makes a certificate of X.509's first version.
fn without_extensions() -> Pem {
    Pem::by_openssl(&[
        "req -new -newkey ec -pkeyopt ec_paramgen_curve:P-384 -nodes -keyout key.pem -subj /CN=mcp.test -out request",
        "x509 -req -in request -signkey key.pem -out cert.pem",
    ])
}

/// For `mcp.test`, with `CA:TRUE`.
fn parameters(from: i32, until: i32) -> CertificateParams {
    let mut params = CertificateParams::new(["mcp.test".to_owned()]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.not_before = date_time_ymd(from, 1, 1);
    params.not_after = date_time_ymd(until, 1, 1);
    params
}

fn valid(from: i32, until: i32, key: &KeyPair) -> Pem {
    Pem { certificate: parameters(from, until).self_signed(key).unwrap().pem(), key: key.serialize_pem() }
}

#[tokio::test]
async fn a_certificate_from_openssl_req_is_trusted_for_its_name() {
    let rows = [
        ("-newkey rsa:2048 -subj /CN=mcp.test", "mcp.test"),
        ("-subj /O=Team/CN=MCP_Search", "mcp_search"),
        ("-subj /CN=*.svc.test", "mcp.svc.test"),
        ("-subj /CN=127.0.0.1", "127.0.0.1"),
        ("-subj /CN=mcp.test -addext subjectAltName=IP:127.0.0.1", "mcp.test"),
        ("-subj /CN=other -addext subjectAltName=DNS:a.test,DNS:mcp.test", "mcp.test"),
        ("-subj /CN=other -addext subjectAltName=IP:127.0.0.1", "127.0.0.1"),
        ("-subj /CN=mcp.test -addext extendedKeyUsage=serverAuth -addext keyUsage=digitalSignature", "mcp.test"),
    ];
    each(rows, async |(arguments, name)| {
        let own = Pem::self_signed(arguments);
        assert_eq!(verdict(&own, &own.certificate, name).await, "success", "{arguments}");
    })
    .await;
}

#[tokio::test]
async fn a_certificate_with_no_extensions_or_from_an_unknown_issuer_is_trusted_too() {
    let issued = Authority::generate().issue("mcp.test");
    for own in [without_extensions(), Pem { certificate: issued.certificate.pem(), key: issued.key.serialize_pem() }] {
        let bundle = Authority::generate().pem() + &own.certificate;
        assert_eq!(verdict(&own, &bundle, "mcp.test").await, "success");
        assert_refused(&own, &bundle, "other.test", "another name").await;
    }
}

#[tokio::test]
async fn a_certificate_among_the_systems_roots_is_trusted_in_the_same_way() {
    let own = Pem::self_signed("-subj /CN=localhost");
    let upstream = Upstream::tls(own.acceptor(&TLS13), Reply::text("secure"));
    let launch = Launch::new(Config::api(format!("https://localhost:{}", upstream.address.port()), ""));
    let roots = launch.directory().join("roots.pem");
    let proxy = launch.file("roots.pem", &own.certificate).env("SSL_CERT_FILE", roots.display()).start().await;
    assert_eq!(proxy.get("/api").await.text(), "secure");
}

#[tokio::test]
async fn it_is_refused_for_another_name_or_purpose() {
    let rows = [
        (PLAIN, "other.test"),
        (PLAIN, "a.mcp.test"),
        (PLAIN, "127.0.0.1"),
        ("-subj /O=mcp.test", "mcp.test"),
        ("-subj /CN=*.test", "mcp.test"),
        ("-subj /CN=*.svc.test", "a.mcp.svc.test"),
        ("-subj /CN=*.0.0.1", "127.0.0.1"),
        ("-subj /CN=mcp.test -addext subjectAltName=DNS:other.test", "mcp.test"),
        ("-subj /CN=127.0.0.1 -addext subjectAltName=IP:127.0.0.2", "127.0.0.1"),
        ("-subj /CN=mcp.test -addext extendedKeyUsage=clientAuth", "mcp.test"),
        ("-subj /CN=mcp.test -addext keyUsage=keyCertSign", "mcp.test"),
        ("-subj /CN=mcp.test -addext 1.2.3.4=critical,DER:05:00", "mcp.test"),
    ];
    each(rows, async |(arguments, name)| {
        let own = Pem::self_signed(arguments);
        assert_refused(&own, &own.certificate, name, arguments).await;
    })
    .await;
}

#[tokio::test]
async fn it_is_trusted_only_between_its_dates() {
    let rows = [(2000, 2200, "success"), (2000, 2001, "upstream: tls"), (2199, 2200, "upstream: tls")];
    each(rows, async |(from, until, expected)| {
        let own = valid(from, until, &KeyPair::generate().unwrap());
        assert_eq!(verdict(&own, &own.certificate, "mcp.test").await, expected, "{from} to {until}");
    })
    .await;
}

#[tokio::test]
async fn no_other_certificate_is_trusted_in_its_place() {
    let own = Pem::self_signed(PLAIN);
    let twin = Pem::self_signed(PLAIN);
    assert_refused(&twin, &own.certificate, "mcp.test", "the same name and another key").await;
    let chain = Pem { certificate: twin.certificate + &own.certificate, key: twin.key };
    assert_refused(&chain, &own.certificate, "mcp.test", "the trusted one further up the chain").await;

    let key = KeyPair::generate().unwrap();
    let expired = valid(2000, 2001, &key);
    assert_refused(&valid(2000, 2200, &key), &expired.certificate, "mcp.test", "the same key and other dates").await;

    let issuer = Issuer::new(parameters(2000, 2200), KeyPair::generate().unwrap());
    let forged = parameters(2000, 2200).signed_by(&key, &issuer).unwrap().pem();
    let forged = Pem { certificate: forged, key: key.serialize_pem() };
    assert_refused(&forged, &valid(2000, 2200, &key).certificate, "mcp.test", "another signature").await;
}

#[tokio::test]
async fn a_server_that_lacks_its_key_is_refused() {
    let pairs = [[Pem::self_signed(PLAIN), Pem::self_signed(PLAIN)], [without_extensions(), without_extensions()]];
    for [own, other] in pairs {
        let copy = Pem { certificate: own.certificate, key: other.key };
        assert_refused(&copy, &copy.certificate, "mcp.test", "another key").await;
    }
}

#[tokio::test]
async fn a_reload_trusts_a_certificate_that_was_renewed_with_the_same_key() {
    let key = KeyPair::generate().unwrap();
    let renewed = valid(2000, 2200, &key);
    let upstream = Upstream::tls(renewed.acceptor(&TLS13), Reply::text("secure"));
    let config = |file| Config::api(&upstream, &format!("tls: {{ca_file: {file}, server_name: mcp.test}}"));
    let launch = Launch::new(config("old.pem")).file("old.pem", valid(2000, 2001, &key).certificate);
    let proxy = launch.file("new.pem", &renewed.certificate).start().await;
    assert_eq!(proxy.get("/api").await.status, 502);
    proxy.reload(config("new.pem")).await;
    assert_eq!(proxy.get("/api").await.text(), "secure");
}
