//! Whole attempts over pipes in memory, on virtual time.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, header};
use tokio::time::{Instant, sleep};

use super::*;
use crate::breaker::Status;
use crate::clock;
use crate::config::{self, Env};
use crate::http::tests::{Peer, pipe};
use crate::http::{Drain, Service, serve};
use crate::mcp_session::Sessions;
use crate::protocol::tests::{CODINGS, compress};
use crate::routing::{Router, directory};

const TOOL_CALL: &str = r#"{"jsonrpc":"2.0","id":7,"method":"tools/call","params":{"name":"t"}}"#;
const CHAT: &str = r#"{"model":"m","stream":true,"messages":[]}"#;
const TOKEN: &str = "data: {\"choices\":[{\"delta\":{\"content\":\"hi\"}}]}\n\n";
const STREAM: &str = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n";
const LAST_CHUNK: &str = "0\r\n\r\n";

/// Runs one attempt for each request to the upstream `a`.
struct Proxy {
    router: Arc<Router>,
    sessions: Sessions,
    drain: Arc<Drain>,
    /// Holds each reply as `recovery` would, and says in its place whether it was kept back.
    holds: bool,
}

impl Service for Proxy {
    async fn call(&self, caller: &mut Caller) {
        let table = self.router.table();
        let route = Route::by_name(&table, &caller.head).unwrap();
        let (mut payload, description) = read(caller, &route, &table.config.limits).await.unwrap();
        let context = Context { table: &table, router: &self.router, sessions: &self.sessions, drain: &self.drain };
        let attempt = Attempt { context, route: &route, head: &caller.head, description: &description };
        let mut hold = Hold::new(clock::now());
        if self.holds {
            hold.begin(Held::new(None, &table.config.limits), Terms::default());
        }
        let mut busy = self.drain.busy();
        let downstream = Downstream::new(&mut caller.reply, &mut busy, Some(&mut hold));
        run(&attempt, &mut payload, &mut caller.body, downstream).await;
        if hold.held.is_some() && caller.reply.status().is_none() {
            caller.reply.send(http::Response::new(Bytes::from("kept back"))).await;
        }
    }
}

struct Rig {
    proxy: Arc<Proxy>,
    caller: Peer,
    /// The upstream's end of the one connection in its pool.
    server: Peer,
}

impl Rig {
    fn new(settings: &str) -> Self {
        Self::start(settings, "", false)
    }

    fn holding(sections: &str) -> Self {
        Self::start("", sections, true)
    }

    fn start(settings: &str, sections: &str, holds: bool) -> Self {
        let file = format!("upstreams: {{a: {{url: 'http://server.invalid', {settings}}}}}\n{sections}");
        let router = Router::new(config::parse(file.as_bytes(), &Env::default()).unwrap());
        let drain = Arc::<Drain>::default();
        let proxy = Arc::new(Proxy { sessions: Sessions::new(router.clone(), drain.clone()), router, drain, holds });
        let (to_server, server) = pipe(4096);
        proxy.router.table().upstreams["a"].client.add_to_pool(to_server);
        let (to_caller, caller) = pipe(4096);
        tokio::spawn(serve(to_caller, proxy.clone(), proxy.drain.clone()));
        Self { proxy, caller, server }
    }

    /// The revision is one whose calls are cancelled by closing, so that no timeout dials a server.
    async fn post(&mut self, path: &str, body: &str) {
        let headers = format!("Host: proxy\r\nMcp-Protocol-Version: 2026-07-28\r\nContent-Length: {}", body.len());
        self.caller.send(&format!("POST /a{path} HTTP/1.1\r\n{headers}\r\n\r\n{body}")).await;
    }

    async fn forward(&mut self, path: &str, body: &str) {
        self.post(path, body).await;
        self.server.until(body).await;
    }

    async fn answer(&mut self, status: u16, body: &str) {
        self.server.send(&format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\n\r\n{body}", body.len())).await;
    }

    async fn chunk(&mut self, data: &str) {
        self.server.send(&format!("{:x}\r\n{data}\r\n", data.len())).await;
    }

    /// The head and body of a reply of known length.
    async fn reply(&mut self) -> String {
        let head = self.caller.until("\r\n\r\n").await;
        let length = head.split("Content-Length: ").nth(1).unwrap().lines().next().unwrap().parse().unwrap();
        head + &self.caller.take(length).await
    }

    fn status(&self, circuit: &str) -> Status {
        directory::circuit(&self.proxy.router.table(), circuit, false).unwrap().status(clock::now())
    }

    fn last_failure(&self, circuit: &str) -> Option<String> {
        self.status(circuit).last_failure.map(|(_, failure)| failure.to_string())
    }
}

#[tokio::test(start_paused = true)]
async fn a_good_answer_passes_unchanged_and_its_connection_carries_the_next_call() {
    let mut rig = Rig::new("");
    for result in [r#"{"id":7, "result":{"n":1}}"#, r#"{"id":7, "result":{"n":2}}"#] {
        rig.forward("", TOOL_CALL).await;
        rig.answer(200, result).await;
        assert!(rig.reply().await.ends_with(result));
    }
    assert_eq!(rig.last_failure("a/tool/t"), None);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_hangs_is_answered_at_its_deadline_in_its_own_protocol() {
    let mut rig = Rig::new("timeouts: {request: 90s}");
    let began = Instant::now();
    rig.forward("", TOOL_CALL).await;
    let reply = rig.reply().await;
    assert_eq!(began.elapsed().as_secs(), 90);
    assert!(reply.starts_with("HTTP/1.1 200") && reply.contains(r#""id":7,"error""#), "{reply}");
    assert_eq!(rig.last_failure("a/tool/t").as_deref(), Some("timeout: no answer in time"));
}

#[tokio::test(start_paused = true)]
async fn an_open_circuit_answers_for_its_tool_and_the_rest_of_a_batch_goes_on() {
    let mut rig = Rig::new("breaker: {failure_threshold: 1, recovery_timeout: 1h}");
    rig.forward("", TOOL_CALL).await;
    rig.answer(500, "down").await;
    assert!(rig.reply().await.contains("x-fuseline-reason: upstream_error"));

    let other = TOOL_CALL.replace(r#""t""#, r#""other""#).replace('7', "8");
    rig.post("", &format!("[{TOOL_CALL},{other}]")).await;
    assert!(rig.server.until("]").await.ends_with(&format!("\r\n\r\n[{other}]")));
    rig.answer(200, r#"[{"id":8,"result":{}}]"#).await;
    let reply = rig.reply().await;
    assert!(reply.contains(r#"[{"id":8,"result":{}},{"jsonrpc":"2.0","id":7,"error""#), "{reply}");
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_breaks_ends_with_an_error_event_and_no_half_event() {
    let mut rig = Rig::new("");
    rig.forward("/v1/chat/completions", CHAT).await;
    rig.server.send(STREAM).await;
    rig.chunk(&format!("{TOKEN}data: {{\"half")).await;
    rig.caller.until(TOKEN).await;
    rig.server.close().await;
    let rest = rig.caller.until(&format!("\r\n{LAST_CHUNK}")).await;
    assert!(rest.contains(r#""code":"upstream_error""#) && !rest.contains("half"), "{rest}");
    assert_eq!(rig.last_failure("a/model/m").as_deref(), Some("the answer was cut short (connection closed)"));
}

#[tokio::test(start_paused = true)]
async fn a_call_that_may_have_run_is_not_sent_again_when_its_connection_closes() {
    let mut rig = Rig::new("");
    rig.forward("", TOOL_CALL).await;
    sleep(Duration::from_secs(1)).await;
    rig.server.close().await;
    assert!(rig.reply().await.contains("x-fuseline-reason: unreachable"));
    assert_eq!(rig.last_failure("a").as_deref(), Some("connection closed with no answer (connection closed)"));
}

#[tokio::test(start_paused = true)]
async fn an_answer_comes_down_while_the_body_still_goes_up() {
    let mut rig = Rig::new("protocol: http");
    rig.caller.send("PUT /a HTTP/1.1\r\nHost: proxy\r\nTransfer-Encoding: chunked\r\n\r\n").await;
    rig.server.until("\r\n\r\n").await;
    rig.server.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n").await;
    for word in ["one", "two"] {
        rig.caller.send(&format!("3\r\n{word}\r\n")).await;
        rig.server.until(word).await;
        rig.chunk(word).await;
        rig.caller.until(word).await;
    }
    rig.caller.send(LAST_CHUNK).await;
    rig.server.until(LAST_CHUNK).await;
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_is_slow_to_send_its_body_is_not_the_upstreams_timeout() {
    let mut rig = Rig::new("protocol: http, timeouts: {request: 10s}");
    rig.caller.send("PUT /a HTTP/1.1\r\nHost: proxy\r\nTransfer-Encoding: chunked\r\n\r\n").await;
    sleep(Duration::from_secs(40)).await;
    rig.caller.send(LAST_CHUNK).await;
    rig.server.until(LAST_CHUNK).await;
    sleep(Duration::from_secs(9)).await;
    rig.answer(200, "stored").await;
    assert!(rig.reply().await.ends_with("stored"));
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_leaves_early_closes_the_upstreams_connection_and_is_no_failure() {
    let mut rig = Rig::new("");
    rig.forward("", TOOL_CALL).await;
    rig.caller.close().await;
    assert_eq!(rig.server.rest().await, "");
    assert_eq!(rig.last_failure("a/tool/t"), None);
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_stops_reading_is_dropped_at_the_ceiling() {
    let mut rig = Rig::new("protocol: http, timeouts: {max: 2m}");
    let began = Instant::now();
    rig.forward("", "{}").await;
    rig.server.send(&format!("HTTP/1.1 200 OK\r\nContent-Length: 9000\r\n\r\n{}", "x".repeat(6000))).await;
    assert_eq!(rig.server.rest().await, "");
    sleep(Duration::from_secs(1)).await;
    assert_eq!((began.elapsed().as_secs(), rig.proxy.drain.calls()), (121, 0));
}

#[tokio::test(start_paused = true)]
async fn a_servers_own_error_is_read_whatever_unknown_coding_it_claims() {
    let mut rig = Rig::new("");
    rig.forward("", TOOL_CALL).await;
    let error = r#"{"jsonrpc":"2.0","id":null,"error":{"code":-32602,"message":"no"}}"#;
    let head = format!("HTTP/1.1 500 X\r\nContent-Encoding: utf-8\r\nContent-Length: {}\r\n\r\n", error.len());
    rig.server.send(&(head + error)).await;
    assert!(rig.reply().await.ends_with(&error.replace("null", "7")));
}

#[tokio::test(start_paused = true)]
async fn a_failure_is_kept_back_even_if_there_is_no_room_to_count_it() {
    let mut rig = Rig::holding("limits: {max_buffered: 1KiB, max_inspected_body: 1KiB}");
    rig.forward("", "{}").await;
    rig.server.send("HTTP/1.1 503 X\r\nTransfer-Encoding: chunked\r\n\r\n").await;
    rig.chunk(&"x".repeat(20_000)).await;
    rig.server.send(LAST_CHUNK).await;
    assert!(rig.reply().await.ends_with("kept back"));
}

#[tokio::test(start_paused = true)]
async fn a_held_stream_is_kept_back_if_it_fails_before_its_first_token() {
    let mut rig = Rig::holding("");
    rig.forward("/v1/chat/completions", CHAT).await;
    rig.server.send(STREAM).await;
    rig.chunk("data: {\"error\":{\"message\":\"overloaded\",\"code\":503}}\n\n").await;
    assert!(rig.reply().await.ends_with("kept back"));
}

#[tokio::test(start_paused = true)]
async fn a_held_stream_keeps_its_caller_waiting_and_goes_out_at_its_first_token() {
    let mut rig = Rig::holding("");
    let began = Instant::now();
    rig.forward("/v1/chat/completions", CHAT).await;
    rig.server.send(STREAM).await;
    assert!(rig.caller.until("\r\n\r\n").await.starts_with("HTTP/1.1 200"));
    assert_eq!(began.elapsed().as_secs(), 15);
    rig.chunk(TOKEN).await;
    assert!(!rig.caller.until(TOKEN).await.contains("HTTP/1.1"));
    assert_eq!(began.elapsed().as_secs(), 15);
}

fn encoded(coding: &'static str) -> HeaderMap {
    [(header::CONTENT_ENCODING, HeaderValue::from_static(coding))].into_iter().collect()
}

#[tokio::test]
async fn a_compressed_body_stops_at_its_limit() {
    for coding in CODINGS {
        let packed = Bytes::from(compress(coding, &vec![0; 4 << 20]));
        let whole = decompress::whole(&encoded(coding), packed.clone(), |size| size <= 4 << 20).await;
        assert_eq!(whole.unwrap().len(), 4 << 20);
        assert_eq!(decompress::whole(&encoded(coding), packed, |size| size < 1 << 20).await, None);
    }
}

#[tokio::test]
async fn decompressing_lets_the_workers_other_calls_run() {
    let packed = Bytes::from(compress("gzip", &vec![0; 4 << 20]));
    let headers = encoded("gzip");
    let mut decompressing = pin!(decompress::whole(&headers, packed, |_| true));
    let mut pauses = 0;
    while futures_util::poll!(&mut decompressing).is_pending() {
        pauses += 1;
    }
    assert!(pauses >= 15, "{pauses}");
}
