//! Both sides of HTTP/1.1 over pipes in memory.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, StatusCode, header};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::time::timeout;

use super::*;

/// The far end of a connection, as a test drives it.
pub struct Peer(DuplexStream);

/// `room` is how much can be written before the other end must read.
pub fn pipe(room: usize) -> (Socket, Peer) {
    let (near, far) = duplex(room);
    (Socket::layered(near), Peer(far))
}

impl Peer {
    pub async fn send(&mut self, text: &str) {
        self.0.write_all(text.as_bytes()).await.unwrap();
    }

    /// Reads up to the end of `wanted`, and no further.
    pub async fn until(&mut self, wanted: &str) -> String {
        let mut seen = Vec::new();
        while !seen.ends_with(wanted.as_bytes()) {
            let byte = self.0.read_u8().await;
            seen.push(byte.unwrap_or_else(|_| panic!("no {wanted:?} in {:?}", String::from_utf8_lossy(&seen))));
        }
        String::from_utf8(seen).unwrap()
    }

    pub async fn take(&mut self, size: usize) -> String {
        let mut taken = vec![0; size];
        self.0.read_exact(&mut taken).await.unwrap();
        String::from_utf8(taken).unwrap()
    }

    pub async fn close(&mut self) {
        self.0.shutdown().await.unwrap();
    }

    pub async fn rest(&mut self) -> String {
        let mut rest = String::new();
        self.0.read_to_string(&mut rest).await.unwrap();
        rest
    }
}

struct Echo;

impl Service for Echo {
    async fn call(&self, caller: &mut Caller) {
        let Ok(body) = caller.collect(1024).await else { return };
        caller.reply.send(json_response(StatusCode::OK, body)).await;
    }
}

fn echo_server() -> Peer {
    let (socket, peer) = pipe(4096);
    tokio::spawn(serve(socket, Arc::new(Echo), Arc::default()));
    peer
}

fn head(headers: &[(&'static str, &str)]) -> RequestHeader {
    let mut head = RequestHeader::build("POST", b"/", None).unwrap();
    for (name, value) in headers {
        head.append_header(*name, *value).unwrap();
    }
    head
}

fn send(socket: Socket, head: &RequestHeader, edits: &[Edit], length: Length) -> (Sink, download::Awaited) {
    let request = Outbound { head, target: "/a", host: b"server", secure: false, forward_proxy: None, edits, length };
    Connection::Http1(Http1::new(socket)).send(&request).unwrap()
}

/// Sends an empty request, and has the server say `response` and close.
async fn answered_with(response: &str) -> Result<Download, SendError> {
    let (socket, mut server) = pipe(4096);
    let (mut sink, awaited) = send(socket, &head(&[]), &[], Length::Known(0));
    sink.flush().await.unwrap();
    server.send(response).await;
    drop(server);
    awaited.read_head().await
}

#[tokio::test(start_paused = true)]
async fn pipelined_requests_are_answered_in_order_whatever_their_framing() {
    let mut caller = echo_server();
    caller.send("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\none").await;
    caller.send("POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n3\r\ntwo\r\n0\r\n\r\n").await;
    caller.send("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\nConnection: close\r\n\r\nthree").await;
    let answers = caller.rest().await;
    let bodies: Vec<_> = answers.split("HTTP/1.1 200 OK").filter_map(|one| one.split("\r\n\r\n").nth(1)).collect();
    assert_eq!(bodies, ["one", "two", "three"]);
}

#[tokio::test(start_paused = true)]
async fn framing_that_can_be_read_in_two_ways_is_refused() {
    for framing in [
        "Content-Length: 3\r\nTransfer-Encoding: chunked",
        "Content-Length: 3\r\nContent-Length: 3",
        "Content-Length: +3",
        "Transfer-Encoding: gzip, chunked",
    ] {
        let mut caller = echo_server();
        caller.send(&format!("POST / HTTP/1.1\r\nHost: a\r\n{framing}\r\n\r\n0\r\n\r\n")).await;
        let answer = caller.rest().await;
        assert!(answer.starts_with("HTTP/1.1 400") && answer.contains("Connection: close"), "{framing}: {answer}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_waits_to_be_asked_for_its_body_is_asked() {
    let mut caller = echo_server();
    caller.send("POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n").await;
    assert_eq!(caller.until("\r\n\r\n").await, "HTTP/1.1 100 Continue\r\n\r\n");
    caller.send("hi").await;
    assert!(caller.until("\r\n\r\nhi").await.starts_with("HTTP/1.1 200"));
}

#[tokio::test]
async fn headers_for_one_hop_stay_behind_and_edits_replace_the_callers() {
    let (socket, mut server) = pipe(4096);
    let head = head(&[("Connection", "X-Hop"), ("X-Hop", "1"), ("X-Kept", "2"), ("Authorization", "caller's")]);
    let configured = HeaderValue::from_static("configured");
    let (mut sink, _) = send(socket, &head, &[(&header::AUTHORIZATION, Some(&configured))], Length::Known(0));
    sink.flush().await.unwrap();
    let expected =
        "POST /a HTTP/1.1\r\nHost: server\r\nX-Kept: 2\r\nauthorization: configured\r\nContent-Length: 0\r\n\r\n";
    assert_eq!(server.until("\r\n\r\n").await, expected);
}

#[tokio::test(start_paused = true)]
async fn a_flush_that_is_cancelled_again_and_again_loses_and_repeats_nothing() {
    let (socket, mut server) = pipe(1000);
    let (mut sink, awaited) = send(socket, &head(&[]), &[], Length::Unknown);
    let large: String = (0..8000).map(|number| format!("{number},")).collect();
    sink.push(Bytes::from("small"));
    sink.push(Bytes::from(large.clone()));
    sink.end(Some([(header::ETAG, HeaderValue::from_static("1"))].into_iter().collect()));

    let mut received = Vec::new();
    let mut cancelled = 0;
    while timeout(Duration::from_secs(1), sink.flush()).await.is_err() {
        cancelled += 1;
        server.0.read_buf(&mut received).await.unwrap();
    }
    drop((sink, awaited));
    let received = String::from_utf8(received).unwrap() + &server.rest().await;
    let body = format!("5\r\nsmall\r\n{:x}\r\n{large}\r\n0\r\netag: 1\r\n\r\n", large.len());
    assert!(cancelled > 10, "{cancelled}");
    assert_eq!(received.split_once("\r\n\r\n").unwrap().1, body);
}

#[tokio::test]
async fn interim_heads_are_skipped_and_announced_trailers_are_kept() {
    let head = "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\nTrailer: etag\r\nTransfer-Encoding: chunked\r\n\r\n";
    let mut download = answered_with(&format!("{head}2\r\nhi\r\n0\r\netag: 1\r\n\r\n")).await.unwrap();
    assert_eq!((download.head().status, download.length), (StatusCode::OK, Length::Unknown));
    let mut body = Vec::new();
    while let Some(piece) = download.next().await.unwrap() {
        body.extend(piece);
    }
    assert_eq!(body, b"hi");
    assert_eq!(download.trailers().unwrap()["etag"], "1");
}

#[tokio::test]
async fn a_close_before_any_answer_is_told_apart_from_a_broken_answer() {
    assert!(matches!(answered_with("").await, Err(SendError::Closed(Error::Closed))));
    assert!(matches!(answered_with("HTTP/1.1 200 OK\r\nCont").await, Err(SendError::Failed(Error::Closed))));
    let Err(SendError::Failed(garbled)) = answered_with("HTTP/1.1 200 OK\r\nkey secret\r\n\r\n").await else {
        panic!("a header with no colon was taken");
    };
    assert_eq!(garbled.summary(), "malformed HTTP");
    assert!(!format!("{garbled} {garbled:?}").contains("secret"), "{garbled:?}");
}

#[tokio::test]
async fn a_body_that_ends_early_is_an_error_that_says_so() {
    for framing in ["Content-Length: 9\r\n\r\nhi", "Transfer-Encoding: chunked\r\n\r\n9\r\nhi"] {
        let mut download = answered_with(&format!("HTTP/1.1 200 OK\r\n{framing}")).await.unwrap();
        let error = loop {
            match download.next().await {
                Ok(piece) => assert!(piece.is_some(), "{framing} looked whole"),
                Err(error) => break error,
            }
        };
        assert_eq!(error.summary(), "connection closed", "{framing}");
    }
}

#[test]
fn an_error_of_pingoras_keeps_its_cause_and_not_its_text() {
    let reset = io::Error::from(io::ErrorKind::ConnectionReset);
    let error = Error::from(pingora_core::Error::because(pingora_core::ErrorType::ReadError, "key: secret", reset));
    assert_eq!(error.summary(), "connection reset");
    assert!(!format!("{error} {error:?}").contains("secret"), "{error:?}");
}
