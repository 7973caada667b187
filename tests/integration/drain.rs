//! Shutdown. The limits here exceed the tests' patience unless they are the subject, so an exit is never theirs.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::support::raw::{self, Socket};
use crate::support::{Config, Gate, Launch, Proxy, Reply, Upstream, eventually};

const NO_HURRY: &str = "shutdown: {timeout: 10m}";

async fn begin_drain(proxy: &Proxy) {
    proxy.signal(Signal::SIGTERM);
    eventually("the proxy to turn unready", async || !proxy.is_ready().await).await;
}

#[tokio::test]
async fn idle_connections_and_listening_streams_do_not_hold_up_the_exit() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let upstream = Upstream::obedient();
        let mut proxy = Proxy::start(Config::api(&upstream, "").with(NO_HURRY)).await;
        let _silent = Socket::open(proxy.address, "").await;
        let mut kept_alive = Socket::open(proxy.address, raw::request("GET /api", &[])).await;
        assert_eq!(kept_alive.status().await, 200);
        upstream.answer(Reply::sse().send(": hello\n\n").stall());
        let _listening = (proxy.get("/api").open().await, proxy.get("/api").http2(true).open().await);

        proxy.signal(signal);
        assert_eq!(proxy.exit().await.code(), Some(0), "{signal}");
    }
}

#[tokio::test]
async fn calls_and_streams_in_flight_finish_before_the_exit() {
    for http2 in [false, true] {
        let gate = Gate::default();
        let upstream = Upstream::always(Reply::stream("text/plain").send("begun").wait(&gate).send(" and ended"));
        let mut proxy = Proxy::start(Config::api(&upstream, "").with(NO_HURRY)).await;
        let stream = proxy.get("/api").http2(http2).open().await;
        upstream.answer(Reply::text("answered").after(&gate));
        let call = proxy.get("/api").http2(http2).spawn();
        upstream.request(2).await;

        begin_drain(&proxy).await;
        assert_eq!(proxy.admin_get("/healthz").await.status, 200);
        gate.open();
        let streamed = stream.finish().await;
        assert_eq!((&*streamed.text(), streamed.aborted), ("begun and ended", false), "HTTP/2: {http2}");
        assert_eq!(call.await.unwrap().text(), "answered");
        assert_eq!(proxy.exit().await.code(), Some(0));
    }
}

#[tokio::test]
async fn new_calls_are_accepted_during_the_delay() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::start(Config::api(&upstream, "").with("shutdown: {delay: 10m}")).await;
    begin_drain(&proxy).await;
    assert!(proxy.admin_get("/ready").await.text().contains("drain"));
    proxy.draw("api", &[200, 200]).await;
}

#[tokio::test]
async fn the_exit_waits_for_the_delay_which_a_flag_overrides() {
    let launch = Launch::new(Config::default().with("shutdown: {delay: 10m}"));
    let mut proxy = launch.flags(&["--shutdown-delay", "300ms"]).start().await;
    let signalled = Instant::now();
    proxy.signal(Signal::SIGTERM);
    assert_eq!(proxy.exit().await.code(), Some(0));
    assert!(signalled.elapsed() >= Duration::from_millis(300));
}

#[tokio::test]
async fn a_stream_that_outlasts_the_limit_is_cut_visibly() {
    let upstream = Upstream::always(Reply::stream("text/plain").trickle("."));
    let mut proxy = Proxy::start(Config::api(&upstream, "").with("shutdown: {timeout: 300ms}")).await;
    let stream = proxy.get("/api").open().await;
    let signalled = Instant::now();
    proxy.signal(Signal::SIGTERM);
    assert!(stream.finish().await.aborted);
    assert!(signalled.elapsed() >= Duration::from_millis(300));
    assert_eq!(proxy.exit().await.code(), Some(0));
}
