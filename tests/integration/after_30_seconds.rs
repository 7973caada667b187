//! The rules that take effect after a fixed 30 s.
//!
//! The runner has only a thread for each core, and starts tests in the order of their names. So these share one
//! test and one wait, under a name that starts it first, and the rest of the suite runs meanwhile.

use std::time::Duration;

use tokio::time::sleep;

use crate::probing::half_open;
use crate::support::raw::{self, Socket};
use crate::support::{Gate, Proxy, Reply, Upstream, eventually};

#[tokio::test]
async fn a_silent_call_counts_as_a_timeout_and_a_probe_gives_up_its_slot() {
    tokio::join!(
        a_caller_who_hangs_up_counts_as_a_timeout_however_long_the_limit(),
        a_long_probe_gives_up_its_slot_and_runs_on(),
    );
}

async fn a_caller_who_hangs_up_counts_as_a_timeout_however_long_the_limit() {
    let upstream = Upstream::obedient();
    let proxy = Proxy::api(&upstream, "timeouts: {request: 10m}").await;
    let caller = Socket::open(proxy.address, raw::request("GET /api/hang", &[])).await;
    upstream.request(1).await;
    sleep(Duration::from_millis(30_100)).await;
    drop(caller);
    assert_eq!(proxy.verdict("api").await, "upstream: timeout");
}

async fn a_long_probe_gives_up_its_slot_and_runs_on() {
    let upstream = Upstream::obedient();
    let proxy = half_open(&upstream, "").await;
    let gate = Gate::default();
    upstream.answer(Reply::status(200).after(&gate));
    let mut probe = Socket::open(proxy.address, raw::request("GET /api", &[])).await;
    upstream.request(2).await;
    upstream.answer(Reply::status(200));

    sleep(Duration::from_secs(30)).await;
    eventually("a second probe to be let through", async || proxy.get("/api").await.status == 200).await;
    gate.open();
    assert_eq!(probe.status().await, 200);
}
