//! Retries: how many, how far apart, and when not.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::{NO_BREAKER, assert_count, served_by};
use crate::support::llm::APIS;
use crate::support::mcp::{error, result, tool_call};
use crate::support::{Gate, Proxy, Reply, Upstream, each};

const RETRIES: &str = "fuseline_retries_total";
const DENIED: &str = "fuseline_retries_denied_total";

/// Gives the replies in turn, and then keeps to the last.
fn in_turn(mut replies: Vec<Reply>) -> Upstream {
    Upstream::new(move |_| if replies.len() > 1 { replies.remove(0) } else { replies[0].clone() })
}

/// The gaps between the tries of one call that always gets `reply`.
async fn gaps(settings: &str, reply: Reply) -> Vec<Duration> {
    let times = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&times);
    let upstream = Upstream::new(move |_| {
        seen.lock().unwrap().push(Instant::now());
        reply.clone()
    });
    let proxy = Proxy::api(&upstream, settings).await;
    let answer = proxy.get("/api").await;
    assert_eq!((answer.status, answer.reason()), (503, ""), "{answer:?}");
    times.lock().unwrap().windows(2).map(|pair| pair[1] - pair[0]).collect()
}

#[tokio::test]
async fn attempts_counts_the_first_try_and_the_caller_gets_the_last() {
    let rows = [("", 1), ("retry: {attempts: 1}", 1), ("retry: {backoff: 1ms}", 2), ("retry: {attempts: 3}", 3)];
    each(rows, async |(settings, tries)| {
        let upstream = in_turn((1..=4).map(|nth| Reply::status(500).body(nth.to_string())).collect());
        let proxy = Proxy::api(&upstream, settings).await;
        let answer = proxy.get("/api").await;
        assert_eq!((answer.status, answer.text(), upstream.requests().len()), (500, tries.to_string(), tries));
        assert_count(&proxy, RETRIES, &[], tries - 1).await;
        assert_count(&proxy, "fuseline_requests_total", &[("outcome", "failure")], tries).await;
    })
    .await;
}

#[tokio::test]
async fn a_retried_tool_gives_one_response_from_the_same_request() {
    let resumable = Reply::sse().send("id: event-1\ndata: \n\n").cut();
    let faults =
        [Reply::status(503), Reply::reset(), Reply::json(200, error(1, -32603)), Reply::sse().cut(), resumable];
    each(faults, async |fault| {
        let upstream = in_turn(vec![fault, Reply::json(200, result(1))]);
        let proxy = Proxy::api(&upstream, "tools: {lookup: {idempotent: true, retry: {backoff: 1ms}}}").await;
        let answer = proxy.rpc_in_session("api", tool_call(1, "lookup", "")).await;
        assert_eq!((answer.messages(), served_by(&answer), answer.reason()), (vec![result(1)], "", ""));
        let (first, second) = (upstream.request(1).await, upstream.request(2).await);
        assert_eq!((first.headers, first.body), (second.headers, second.body));
        assert_count(&proxy, RETRIES, &[("tool", "lookup")], 1).await;
        assert_eq!(upstream.requests().len(), 2);
    })
    .await;
}

#[tokio::test]
async fn a_stream_that_stalls_before_its_first_token_is_retried() {
    each(APIS, async |api| {
        let upstream = in_turn(vec![api.begin().stall(), api.healthy_stream()]);
        let proxy = Proxy::api(&upstream, "timeouts: {first_token: 1s}, retry: {attempts: 3}").await;
        let answer = api.call(&proxy, "api", "big", true).await;
        assert_eq!(answer.body, api.healthy_stream().bytes(), "{api:?}: {answer:?}");
        upstream.request(1).await.ended().await;
    })
    .await;
}

#[tokio::test]
async fn the_wait_doubles_up_to_max_backoff_and_adds_retry_after() {
    let rows = [
        ("retry: {attempts: 4, backoff: 100ms}", None, vec![50, 100, 200]),
        ("retry: {backoff: 1ms, max_backoff: 1ms}", Some(1), vec![1000]),
        // Without the cap, this wait would not fit the deadline.
        ("retry: {backoff: 1h, max_backoff: 100ms}", None, vec![50]),
    ];
    each(rows, async |(settings, retry_after, least)| {
        let reply = retry_after.into_iter().fold(Reply::status(503), |reply, wait| reply.header("retry-after", wait));
        let gaps = gaps(settings, reply).await;
        assert_eq!(gaps.len(), least.len(), "{settings}");
        assert!(gaps.iter().zip(least).all(|(gap, least)| gap.as_millis() >= least), "{settings}: {gaps:?}");
    })
    .await;
}

#[tokio::test]
async fn a_wait_that_would_pass_the_deadline_is_not_begun() {
    let date = httpdate::fmt_http_date(std::time::SystemTime::now() + Duration::from_secs(3600));
    let rows = [
        ("retry: {attempts: 3}", "3600"),
        ("retry: {attempts: 3}", &date),
        ("retry: {backoff: 1h}", "0"),
        ("retry: {attempts: 3}, timeouts: {max: 10s}", "40"),
    ];
    each(rows, async |(settings, wait)| {
        let gaps = gaps(settings, Reply::status(503).header("retry-after", wait)).await;
        assert!(gaps.is_empty(), "{settings}");
    })
    .await;
}

#[tokio::test]
async fn all_tries_share_one_deadline() {
    let late = |status| Reply::status(status).late(Duration::from_millis(700));
    each([vec![Reply::hang(), Reply::status(200)], vec![late(500), late(200)]], async |replies| {
        let upstream = in_turn(replies);
        let proxy = Proxy::api(&upstream, "timeouts: {request: 1200ms}, retry: {attempts: 3, backoff: 1ms}").await;
        let answer = proxy.get("/api").await;
        assert!(answer.status >= 500 && upstream.requests().len() <= 2, "{answer:?}");
    })
    .await;
}

#[tokio::test]
async fn nothing_is_retried_into_an_open_circuit() {
    let upstream = Upstream::always(Reply::status(500));
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 2}, retry: {attempts: 4, backoff: 1ms}").await;
    let answer = proxy.get("/api").await;
    assert_eq!((answer.status, answer.reason()), (500, ""));
    assert_eq!(proxy.get("/api").await.reason(), "circuit_open");
    assert_eq!(upstream.requests().len(), 2);
    assert_count(&proxy, RETRIES, &[], 1).await;
}

#[tokio::test]
async fn a_circuit_that_opens_during_the_wait_stops_the_retry() {
    let gate = Gate::default();
    let upstream = Upstream::always(Reply::status(500).after(&gate));
    let proxy =
        Proxy::api(&upstream, "breaker: {failure_threshold: 2, early_probes: false}, retry: {backoff: 2s}").await;
    // Whichever fails first waits, and the other opens the circuit.
    let calls = [(); 2].map(|()| proxy.get("/api").spawn());
    upstream.request(2).await;
    gate.open();
    each(calls, async |call| assert_eq!(call.await.unwrap().status, 500)).await;
    assert_eq!(upstream.requests().len(), 2);
}

#[tokio::test]
async fn in_a_full_outage_retries_add_no_more_than_the_budget() {
    const CALLS: usize = 100;
    // A healthy spell first must not save up for a storm.
    each([(0.01, 0, 3), (0.2, 0, 3), (0.5, 60, 10)], async |(budget, healthy, saved)| {
        let upstream = Upstream::obedient();
        let settings =
            format!("{NO_BREAKER}, retry: {{attempts: 10, backoff: 1ms, max_backoff: 1ms, budget: {budget}}}");
        let proxy = Proxy::api(&upstream, &settings).await;
        for (calls, status) in [(healthy, 200), (CALLS, 503)] {
            for _ in 0..calls / 10 {
                each(0..10, async |_| assert_eq!(proxy.get(&format!("/api/{status}")).await.status, status)).await;
            }
        }
        let retries = upstream.requests().len() - healthy - CALLS;
        let earned = (budget * CALLS as f64) as usize;
        assert!((earned.max(3)..=earned + saved).contains(&retries), "{retries} retries on a budget of {budget}");
        assert_count(&proxy, RETRIES, &[], retries).await;
        assert!(proxy.metric(DENIED, &[]).await >= Some(90.0));
    })
    .await;
}
