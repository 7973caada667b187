//! The order of the steps, and where a chain ends.

use std::sync::{Arc, Mutex};

use super::{FRAGILE, NO_BREAKER, TO_SPARE, assert_count, served_by, with_spare};
use crate::support::llm::Api::Chat;
use crate::support::{Config, Port, Proxy, Reply, Upstream, eventually};

#[tokio::test]
async fn a_targets_own_retries_and_fallbacks_come_before_the_next_step() {
    let trail = Arc::new(Mutex::new(Vec::new()));
    let [api, spare, last] = ["api", "spare", "last"].map(|name| {
        let trail = Arc::clone(&trail);
        Upstream::new(move |request| {
            trail.lock().unwrap().push(format!("{name} {}", request.json()["model"].as_str().unwrap()));
            if name == "last" { Chat.healthy() } else { Reply::json(500, "{}") }
        })
    });
    let steps = "[{model: small}, {upstream: spare, model: other}, {upstream: last}, {respond: unused}]";
    let config = Config::api(&api, &format!("models: {{big: {{fallback: {steps}}}}}"))
        .upstream("spare", &spare, "models: {other: {retry: {backoff: 1ms}, fallback: [{model: tiny}]}}")
        .upstream("last", &last, "");
    let proxy = Proxy::start(config).await;
    assert_eq!(served_by(&Chat.call(&proxy, "api", "big", false).await), "last/model/big");
    let expected = ["api big", "api small", "spare other", "spare other", "spare tiny", "last big"];
    assert_eq!(*trail.lock().unwrap(), expected);
    assert_count(&proxy, "fuseline_fallbacks_total", &[], 1).await;
}

#[tokio::test]
async fn an_inherited_list_tries_each_target_once() {
    let upstream = Upstream::always(Reply::status(500));
    let proxy = Proxy::api(&upstream, &format!("{NO_BREAKER}, fallback: [{{model: a}}, {{model: b}}]")).await;
    for model in ["big", "a"] {
        assert_eq!(Chat.call(&proxy, "api", model, false).await.status, 500);
    }
    let models: Vec<_> = upstream.requests().iter().map(|request| request.json()["model"].take()).collect();
    assert_eq!(models, ["big", "a", "b", "a", "b"]);
}

#[tokio::test]
async fn with_no_answer_the_caller_gets_what_its_own_upstream_said() {
    let upstream = Upstream::always(Reply::status(500).header("x-from", "api").body("mine"));
    let spare = Upstream::always(Reply::status(503).body("theirs"));
    let proxy = with_spare(&upstream, &format!("{FRAGILE}, {TO_SPARE}"), &spare).await;
    let answer = proxy.get("/api").await;
    assert_eq!((answer.status, answer.header("x-from"), &*answer.text(), served_by(&answer)), (500, "api", "mine", ""));
    let answer = proxy.get("/api").await;
    assert_eq!((answer.reason(), answer.header("x-fuseline-circuit")), ("circuit_open", "api"));
    assert_eq!(spare.requests().len(), 2);
    assert_eq!(proxy.metric("fuseline_fallbacks_total", &[]).await, Some(0.0));
}

#[tokio::test]
async fn a_target_that_is_open_or_at_its_limit_is_passed_over() {
    let (dead, failing, limited) = (Port::reserve(), Upstream::always(Reply::status(500)), Upstream::echo());
    let config = Config::api(&dead, "fallback: [{upstream: failing}, {upstream: limited}, {respond: Sorry}]")
        .upstream("failing", &failing, FRAGILE)
        .upstream("limited", &limited, "rate_limit: {requests: 1, per: 1h}");
    let proxy = Proxy::start(config).await;
    for expected in ["limited", "respond"] {
        assert_eq!(served_by(&proxy.get("/api").await), expected);
    }
    assert_eq!((failing.requests().len(), limited.requests().len()), (1, 1));
}

#[tokio::test]
async fn a_call_that_never_left_goes_to_the_same_path_under_the_other_url() {
    let (dead, spare) = (Port::reserve(), Upstream::echo());
    let config = Config::api(format!("{dead}/v1"), TO_SPARE).upstream("spare", format!("{spare}/other/v2"), "");
    let proxy = Proxy::start(config).await;
    for (asked, expected) in [("/api", "/other/v2"), ("/api/orders/a%2Fb?q=1&r", "/other/v2/orders/a%2Fb?q=1&r")] {
        for call in [proxy.post(asked, "an order"), proxy.call("POST", asked).chunk("an ").chunk("order")] {
            let answer = call.await;
            assert_eq!((served_by(&answer), &*answer.text()), ("spare", "an order"), "{answer:?}");
            assert_eq!((&*spare.last().target, spare.last().host), (expected, spare.address.to_string()));
        }
    }
}

#[tokio::test]
async fn no_target_begins_after_max_or_once_the_caller_has_gone() {
    let (upstream, spare) = (Upstream::always(Reply::hang()), Upstream::echo());
    let config = Config::api(&upstream, TO_SPARE)
        .upstream("capped", &upstream, &format!("timeouts: {{max: 200ms}}, {TO_SPARE}"))
        .upstream("spare", &spare, "");
    let proxy = Proxy::start(config).await;
    let call = proxy.get("/api").spawn();
    let request = upstream.request(1).await;
    call.abort();
    request.ended().await;
    eventually("the permit", async || proxy.metric("fuseline_in_flight_requests", &[]).await == Some(0.0)).await;
    assert_eq!(proxy.get("/capped").await.reason(), "timeout");
    assert!(spare.requests().is_empty());
}

#[tokio::test]
async fn a_reload_turns_fallback_and_retries_on_and_off() {
    let upstream = Upstream::always(Reply::status(500));
    let proxy = Proxy::api(&upstream, "").await;
    for (settings, status, sent) in [("retry: {backoff: 1ms}, fallback: [{respond: Hi}]", 200, 2), ("", 500, 3)] {
        proxy.reload(Config::api(&upstream, settings)).await;
        assert_eq!((proxy.get("/api").await.status, upstream.requests().len()), (status, sent));
    }
}
