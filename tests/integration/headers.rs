//! Headers pass as they were written, apart from those that belong to one hop.

use crate::support::raw::{self, Listener, Socket};
use crate::support::{Config, Launch, Proxy, Reply, Upstream};

#[tokio::test]
async fn header_case_and_repeats_survive_in_both_directions() {
    let upstream = Listener::bind();
    let proxy = Proxy::api(&upstream, "").await;
    let headers = ["X-MiXed-cAsE: Value", "x-twice: 1", "x-twice: 2", "SOAPAction: go", "X-Text: café"];
    let lines = headers.join("\r\n");

    let mut caller = Socket::open(proxy.address, raw::request("GET /api", &headers)).await;
    let mut server = upstream.accept().await;
    let request = server.head().await;
    server.send(format!("HTTP/1.1 200 OK\r\n{lines}\r\nContent-Length: 0\r\n\r\n")).await;
    let response = caller.head().await;
    for header in headers {
        assert!(request.contains(header), "{header} is not in {request}");
        assert!(response.contains(header), "{header} is not in {response}");
    }
}

#[tokio::test]
async fn hop_by_hop_headers_stop_at_the_proxy() {
    let upstream = Listener::bind();
    let proxy = Proxy::api(&upstream, "").await;
    let shared = ["Connection: keep-alive, X-Hop", "X-Hop: 1", "Keep-Alive: timeout=77", "X-End: kept"];
    let from_caller = [&shared[..], &["Proxy-Authorization: Basic eDp5", "Proxy-Connection: keep-alive"]].concat();

    let mut caller = Socket::open(proxy.address, raw::request("GET /api", &from_caller)).await;
    let mut server = upstream.accept().await;
    let request = server.head().await;
    server.send(format!("HTTP/1.1 200 OK\r\n{}\r\nContent-Length: 0\r\n\r\n", shared.join("\r\n"))).await;
    for head in [request, caller.head().await] {
        assert!(head.contains("X-End: kept"), "{head}");
        for gone in ["x-hop", "timeout=77", "proxy-authorization", "proxy-connection"] {
            assert!(!head.to_lowercase().contains(gone), "{gone} is in {head}");
        }
    }
}

#[tokio::test]
async fn configured_headers_replace_those_of_the_caller() {
    let upstream = Upstream::obedient();
    let config = Config::api(&upstream, r#"headers: {Authorization: "Bearer ${TEST_KEY}", x-team: blue}"#);
    let proxy = Launch::new(config).env("TEST_KEY", "from-the-environment").start().await;
    proxy.get("/api").header("authorization", "Bearer placeholder").await;
    let request = upstream.last();
    assert_eq!(Vec::from_iter(request.headers.get_all("authorization")), ["Bearer from-the-environment"]);
    assert_eq!(request.header("x-team"), "blue");
}

#[tokio::test]
async fn responses_without_a_body_keep_the_connection_in_step() {
    let upstream = Upstream::new(|request| match request.target.as_str() {
        "/head" => Reply::text("twelve bytes"),
        status => Reply::status(status[1..].parse().unwrap()),
    });
    let proxy = Proxy::api(&upstream, "").await;
    let mut caller = Socket::open(proxy.address, raw::request("HEAD /api/head", &[])).await;
    assert!(caller.head().await.to_lowercase().contains("content-length: 12"));
    for status in [204, 304, 200] {
        caller.send(raw::request(&format!("GET /api/{status}"), &[])).await;
        assert_eq!(caller.status().await, status);
    }
    assert_eq!(proxy.circuit("api").await["failure_count"], 0);
}
