//! Calls that find no connection share one dial if it may bring HTTP/2, and lose nothing by it if it does not.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::copy_bidirectional;
use tokio::net::TcpStream;
use tokio::sync::Barrier;
use tokio::task::{JoinHandle, JoinSet};

use super::NO_BREAKER;
use crate::support::tls::Authority;
use crate::support::{Answer, Config, Gate, Launch, Port, Proxy, Reply, Upstream, each, eventually, patiently};

const CALLS: usize = 20;

/// A TLS server whose handshakes wait for the test: the first for one gate, and all later ones for another.
struct SlowServer {
    address: SocketAddr,
    authority: Authority,
    first: Gate,
    later: Gate,
    dials: Arc<AtomicUsize>,
    upstream: Upstream,
    _relay: JoinSet<()>,
}

impl SlowServer {
    fn start(alpn: &[&str]) -> Self {
        let authority = Authority::generate();
        let upstream = Upstream::tls(authority.issue("127.0.0.1").acceptor(alpn, None), Reply::text("ok"));
        let listener = Port::reserve().listen(128);
        let address = listener.local_addr().unwrap();
        let gates = [Gate::default(), Gate::default()];
        let [first, later] = gates.clone();
        let dials = Arc::new(AtomicUsize::new(0));

        let counter = Arc::clone(&dials);
        let behind = upstream.address;
        let mut relay = JoinSet::new();
        relay.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((mut caller, _)) = listener.accept().await {
                let gate = gates[counter.fetch_add(1, SeqCst).min(1)].clone();
                connections.spawn(async move {
                    gate.opened().await;
                    let _ = copy_bidirectional(&mut caller, &mut TcpStream::connect(behind).await.unwrap()).await;
                });
            }
        });
        Self { address, authority, first, later, dials, upstream, _relay: relay }
    }

    /// Each worker has a pool of its own, so one worker makes sharing certain.
    async fn proxy(&self, settings: &str) -> Proxy {
        let config = Config::api(format!("https://{}", self.address), &format!("tls: {{ca_file: ca.pem}}, {settings}"));
        Launch::new(config).file("ca.pem", self.authority.pem()).flags(&["--workers", "1"]).start().await
    }

    fn open(&self) {
        self.first.open();
        self.later.open();
    }

    fn dials(&self) -> usize {
        self.dials.load(SeqCst)
    }
}

const PATIENT: &str = "timeouts: {connect: 1m, request: 1m}";

fn start_calls(proxy: &Proxy) -> Vec<JoinHandle<Answer>> {
    (0..CALLS).map(|_| proxy.get("/api").spawn()).collect()
}

async fn in_flight_is(proxy: &Proxy, calls: usize) {
    let gauge = async || proxy.metric("fuseline_in_flight_requests", &[]).await;
    eventually(&format!("{calls} calls to be in flight"), async || gauge().await == Some(calls as f64)).await;
}

async fn assert_answered(calls: Vec<JoinHandle<Answer>>) {
    for call in calls {
        assert_eq!(call.await.unwrap().text(), "ok");
    }
}

#[tokio::test]
async fn calls_to_a_cold_http2_server_share_one_connection() {
    each(["auto", "http2"], async |version| {
        let server = SlowServer::start(&["h2", "http/1.1"]);
        let proxy = server.proxy(&format!("{PATIENT}, http_version: {version}")).await;
        let calls = start_calls(&proxy);
        in_flight_is(&proxy, CALLS).await;
        server.open();
        assert_answered(calls).await;
        assert_eq!(server.dials(), 1, "{version}");
    })
    .await;
}

#[tokio::test]
async fn calls_to_a_cold_http2_server_share_one_connection_without_tls_too() {
    let upstream = Upstream::always(Reply::text("ok"));
    let proxy = Launch::new(Config::api(&upstream, "http_version: http2")).flags(&["--workers", "1"]).start().await;
    assert_answered(start_calls(&proxy)).await;
    assert_eq!(upstream.connections(), 1);
}

#[tokio::test]
async fn a_caller_who_leaves_does_not_take_a_shared_dial_from_the_others() {
    let server = SlowServer::start(&["h2"]);
    let proxy = server.proxy(PATIENT).await;
    let first = proxy.get("/api").spawn();
    eventually("the first dial", async || server.dials() == 1).await;
    let calls = start_calls(&proxy);
    in_flight_is(&proxy, CALLS + 1).await;
    first.abort();
    in_flight_is(&proxy, CALLS).await;
    server.open();
    assert_answered(calls).await;
    assert!(server.dials() <= 2, "{} dials", server.dials());
}

#[tokio::test]
async fn calls_to_an_http1_server_dial_side_by_side_once_it_has_shown_what_it_speaks() {
    each([&["http/1.1"][..], &[]], async |alpn| {
        let server = SlowServer::start(alpn);
        server.upstream.answer(Reply::text("ok").after(&server.later));
        let proxy = server.proxy(PATIENT).await;
        let calls = start_calls(&proxy);
        in_flight_is(&proxy, CALLS).await;
        server.first.open();
        eventually("every call to dial", async || server.dials() == CALLS).await;
        server.later.open();
        assert_answered(calls).await;
    })
    .await;
}

#[tokio::test]
async fn calls_that_are_set_to_http1_wait_for_no_other_dial() {
    let server = SlowServer::start(&["h2", "http/1.1"]);
    let proxy = server.proxy(&format!("{PATIENT}, http_version: http1")).await;
    let calls = start_calls(&proxy);
    eventually("every call to dial", async || server.dials() == CALLS).await;
    server.open();
    assert_answered(calls).await;
}

#[tokio::test]
async fn calls_to_a_dead_server_do_not_time_out_in_turn() {
    let server = SlowServer::start(&["h2"]);
    // In turn, these would take twice as long as the test waits.
    let proxy = server.proxy(&format!("{NO_BREAKER}, timeouts: {{connect: 2s, request: 1m}}")).await;
    let all_fail = async {
        for call in start_calls(&proxy) {
            let answer = call.await.unwrap();
            assert_eq!((answer.status, answer.reason()), (502, "unreachable"));
        }
    };
    patiently("every call to fail", all_fail).await;

    server.open();
    assert_eq!(proxy.get("/api").await.text(), "ok");
}

#[tokio::test]
async fn a_burst_works_with_a_cold_server_that_takes_few_streams_at_once() {
    let listener = Port::reserve().listen(128);
    let config =
        Config::api(format!("http://{}", listener.local_addr().unwrap()), &format!("{PATIENT}, http_version: http2"));
    let proxy = Launch::new(config).flags(&["--workers", "1"]).start().await;
    let calls = start_calls(&proxy);
    // The server says how many streams it takes only once every call is waiting.
    in_flight_is(&proxy, CALLS).await;

    let all_arrived = Arc::new(Barrier::new(CALLS));
    let mut server = JoinSet::new();
    server.spawn(async move {
        let mut connections = JoinSet::new();
        while let Ok((socket, _)) = listener.accept().await {
            let all_arrived = Arc::clone(&all_arrived);
            let service = service_fn(move |_| {
                let all_arrived = Arc::clone(&all_arrived);
                async move {
                    all_arrived.wait().await;
                    Ok::<_, Infallible>(http::Response::new("ok".to_owned()))
                }
            });
            let mut builder = http2::Builder::new(TokioExecutor::new());
            connections.spawn(builder.max_concurrent_streams(2).serve_connection(TokioIo::new(socket), service));
        }
    });
    assert_answered(calls).await;
}
