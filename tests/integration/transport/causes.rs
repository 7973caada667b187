//! An operator learns why a call failed from the log and from `/health`. The caller does not.

use std::time::Duration;

use rustls::version::TLS13;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::dns::NameServer;
use crate::support::tls::{Authority, Identity, Pem};
use crate::support::{Config, Launch, Port, Proxy, Reply, Upstream};

async fn debugging(url: impl std::fmt::Display, settings: &str, authority: &Authority, dns: &NameServer) -> Proxy {
    let launch = Launch::new(Config::api(url, settings).with(dns.section("1s"))).file("ca.pem", authority.pem());
    launch.flags(&["--log-level", "debug"]).start().await
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

#[tokio::test]
async fn each_way_of_failing_to_connect_has_its_own_words() {
    let authority = Authority::generate();
    let dns = NameServer::start().await;
    let closed = Port::reserve();
    let serving = |identity: Identity| Upstream::tls(identity.acceptor(&[], None), Reply::hang());
    let untrusted = serving(Authority::generate().issue("127.0.0.1"));
    let expired = serving(authority.issue_until("127.0.0.1", 2001));
    let misnamed = serving(authority.issue("other.test"));
    let plain = Upstream::obedient();
    let self_signed = Upstream::tls(Pem::self_signed("-subj /CN=127.0.0.1").acceptor(&TLS13), Reply::hang());
    let trusting = "tls: {ca_file: ca.pem}";

    for (url, settings, logged, last_failure) in [
        (closed.to_string(), "", "TCP: Connection refused", "could not connect (connection refused)"),
        ("http://unknown.test".to_owned(), "", "DNS: no such name", "the name did not resolve (no such name)"),
        (
            untrusted.to_string(),
            trusting,
            "is not trusted (invalid peer certificate: ",
            "(the certificate's issuer is not trusted)",
        ),
        (self_signed.to_string(), trusting, "self-signed", "is not in tls.ca_file)"),
        (expired.to_string(), trusting, "certificate expired", "(the certificate has expired)"),
        (misnamed.to_string(), trusting, "not valid for name", "(the certificate is for another name)"),
        (
            format!("https://{}", plain.address),
            trusting,
            "TLS: the server does not speak TLS",
            "(the server does not speak TLS)",
        ),
    ] {
        let proxy = debugging(&url, settings, &authority, &dns).await;
        let answer = proxy.get("/api").await;
        assert_eq!(answer.json()["message"], "Upstream api is unreachable", "{url}");
        let line = proxy.logged("cannot connect").await;
        assert!(text(&line["error"]).contains(logged), "{url}: {line}");
        let circuit = proxy.circuit("api").await;
        assert!(text(&circuit["last_failure_text"]).ends_with(last_failure), "{url}: {circuit}");
        for seen in [line.to_string(), circuit.to_string(), answer.text()] {
            assert!(!seen.contains("127.0.0.1") && !seen.contains("unknown.test"), "{seen}");
        }
    }
}

#[tokio::test]
async fn a_reset_in_mid_stream_is_told_apart_from_a_close() {
    for (resets, logged, cause) in
        [(true, "Connection reset by peer", "connection reset"), (false, "the peer closed", "connection closed")]
    {
        let listener = Port::reserve().listen(8);
        let url = format!("http://{}", listener.local_addr().unwrap());
        let proxy = debugging(url, "", &Authority::generate(), &NameServer::start().await).await;
        let request = r#"{"model":"m","stream":true,"messages":[]}"#;
        let calling = proxy.post_json("/api/v1/chat/completions", request).open();

        let serving = async {
            let (mut server, _) = listener.accept().await.unwrap();
            let mut received = Vec::new();
            while !received.ends_with(request.as_bytes()) {
                assert!(server.read_buf(&mut received).await.unwrap() > 0);
            }
            let token = "data: {\"choices\":[{\"delta\":{\"content\":\"hi\"}}]}\n\n";
            let head = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n";
            server.write_all(format!("{head}{:x}\r\n{token}\r\n", token.len()).as_bytes()).await.unwrap();
            server
        };
        let (mut stream, server) = tokio::join!(calling, serving);
        stream.until("hi").await;
        if resets {
            socket2::SockRef::from(&server).set_linger(Some(Duration::ZERO)).unwrap();
        }
        drop(server);

        assert!(!stream.finish().await.text().contains(cause));
        let line = proxy.logged("attempt failed").await;
        assert!(
            text(&line["error"]).starts_with("the answer broke off") && text(&line["error"]).contains(logged),
            "{line}"
        );
        let last_failure = &proxy.circuit("api/model/m").await["last_failure_text"];
        assert_eq!(*last_failure, format!("the answer was cut short ({cause})"));
    }
}
