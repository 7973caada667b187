//! Long calls that show life, callers who leave, and a proxy that must exit.

use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;
use tokio::time::sleep;

use super::{assert_nothing_failed, chat};
use crate::support::llm::Api::{Anthropic, Chat, Responses};
use crate::support::llm::{APIS, typed};
use crate::support::mcp::{event, progress, result, tool_call};
use crate::support::raw::{self, Socket};
use crate::support::{
    Call, Config, Gate, OVER_A_SECOND, Proxy, Received, Reply, Upstream, assert_verdicts, each, eventually,
};

const OVER_A_MINUTE: Duration = Duration::from_secs(62);

fn reasoning() -> Reply {
    Responses.begin().send(typed(json!({"type": "response.output_item.added", "item": {"type": "reasoning"}})))
}

fn keepalive() -> String {
    typed(json!({"type": "keepalive"}))
}

/// Makes five calls at once, and hangs up on them after `patience`.
async fn give_up(proxy: &Proxy, upstream: &Upstream, call: Call, patience: Duration) {
    let before = upstream.requests().len();
    let calls = [(); 5].map(|()| call.clone().spawn());
    upstream.request(before + 5).await;
    sleep(patience).await;
    calls.iter().for_each(|call| call.abort());
    proxy.metric_reaches("fuseline_requests_total", &[], before as f64 + 5.0).await;
}

/// The built-in limits cannot be shortened without changing their meaning, so these share one wait.
#[tokio::test]
async fn work_that_shows_life_or_runs_a_model_outlasts_the_built_in_limits() {
    let answered_late = async |path: &str, body: serde_json::Value, head: Reply, gate: Gate| {
        let upstream = Upstream::always(head);
        let proxy = Proxy::api(&upstream, "").await;
        let mut stream = Socket::open(proxy.address, post(path, &body.to_string())).await;
        sleep(OVER_A_MINUTE).await;
        gate.open();
        assert_eq!(stream.status().await, 200, "{path}");
        assert_eq!(proxy.verdict("api").await, "success", "{path}");
    };
    let [image, converse, tool] = [(); 3].map(|()| Gate::default());
    let with_progress =
        (0..12).fold(Reply::sse(), |reply, _| reply.send(event(progress())).pause(Duration::from_secs(5)));
    let callers_leave_thinking = async {
        let upstream = Upstream::always(reasoning().repeat(&keepalive(), OVER_A_MINUTE));
        let proxy = Proxy::api(&upstream, "").await;
        let request = post("/api/v1/responses", r#"{"model":"m","stream":true}"#);
        let mut callers = Vec::new();
        for _ in 0..5 {
            callers.push(Socket::open(proxy.address, &request).await);
        }
        sleep(Duration::from_secs(31)).await;
        drop(callers);
        proxy.metric_reaches("fuseline_requests_total", &[], 5.0).await;
        assert_nothing_failed(&proxy).await;
    };
    tokio::join!(
        answered_late(
            "/api/v1/images/generations",
            json!({"model": "m"}),
            Reply::json(200, json!({"data": [{}]})).after(&image),
            image
        ),
        answered_late(
            "/api/model/m/converse",
            json!({}),
            Reply::json(200, json!({"stopReason": "end_turn"})).after(&converse),
            converse
        ),
        answered_late("/api", tool_call(1, "a", ""), with_progress.wait(&tool).send(event(result(1))), tool),
        callers_leave_thinking,
    );
}

/// For a bare socket, which waits for longer than the tests' own client.
fn post(path: &str, body: &str) -> String {
    let length = format!("content-length: {}", body.len());
    raw::request(&format!("POST {path}"), &["content-type: application/json", &length]) + body
}

#[tokio::test]
async fn pings_keep_a_thinking_block_alive_and_nothing_else() {
    let settings = "timeouts: {first_token: 1s, idle: 1s, request: 4s}";
    let rows = [
        (
            "thinks",
            reasoning().repeat(&keepalive(), OVER_A_SECOND).send(Responses.token()).send(Responses.end()),
            "success",
        ),
        ("thinks-for-ever", reasoning().trickle(&keepalive()), "model: timeout"),
        ("falls-silent", reasoning().stall(), "model: timeout"),
        ("only-pings", Responses.begin().repeat(&keepalive(), OVER_A_SECOND).send(Responses.end()), "model: timeout"),
    ];
    assert_verdicts(settings, |proxy, upstream| Responses.call(proxy, upstream, "m", true), rows).await;

    let block = typed(json!({"type": "content_block_start", "content_block": {"type": "thinking"}}));
    let thinks = Anthropic.begin().send(block).repeat(&Anthropic.ping(), OVER_A_SECOND);
    let rows = [("thinks", thinks.send(Anthropic.token()).send(Anthropic.end()), "success")];
    assert_verdicts(settings, |proxy, upstream| Anthropic.call(proxy, upstream, "m", true), rows).await;
}

#[tokio::test]
async fn callers_who_give_up_on_a_frozen_model_open_it_once_it_is_known_to_be_quick() {
    each([(true, "OPEN"), (false, "CLOSED")], async |(has_history, state)| {
        let upstream = Upstream::always(Chat.healthy());
        let proxy = Proxy::api(&upstream, "").await;
        if has_history {
            proxy.counted(chat(&proxy, "m", 0)).await;
        }
        upstream.answer(Reply::hang());
        give_up(&proxy, &upstream, chat(&proxy, "m", 1), Duration::from_secs(3)).await;
        assert_eq!(proxy.state("api/model/m").await, state);
    })
    .await;
}

#[tokio::test]
async fn callers_who_stop_a_model_that_is_often_slow_count_for_nothing() {
    let upstream = Upstream::always(Chat.healthy().late(Duration::from_secs(2)));
    let proxy = Proxy::api(&upstream, "").await;
    proxy.counted(chat(&proxy, "m", 0)).await;
    upstream.answer(Reply::hang());
    give_up(&proxy, &upstream, chat(&proxy, "m", 1), Duration::from_secs(2)).await;
    assert_nothing_failed(&proxy).await;
}

#[tokio::test]
async fn a_user_who_stops_slow_calls_to_a_quick_model_does_not_lock_the_others_out() {
    each([true, false], async |is_busy| {
        let is_slow = |request: &Received| request.json().to_string().contains("Question 1");
        let upstream = Upstream::new(move |it| if is_slow(it) { Reply::hang() } else { Chat.healthy() });
        let proxy = Proxy::api(&upstream, "").await;
        proxy.counted(chat(&proxy, "m", 0)).await;
        let stopped = [(); 5].map(|()| chat(&proxy, "m", 1).spawn());
        upstream.request(6).await;
        if is_busy {
            proxy.counted(chat(&proxy, "m", 0)).await;
        }
        sleep(Duration::from_secs(3)).await;
        stopped.iter().for_each(|call| call.abort());
        proxy.metric_reaches("fuseline_requests_total", &[], upstream.requests().len() as f64).await;
        eventually("a call to work", async || chat(&proxy, "m", 0).await.status == 200).await;
        assert_eq!(proxy.circuit("api/model/m").await["times_opened"], u64::from(!is_busy));
    })
    .await;
}

#[tokio::test]
async fn streams_that_end_because_their_session_was_closed_are_no_failures() {
    let closed = Gate::default();
    let gate = closed.clone();
    let upstream = Upstream::new(move |it| {
        if it.method == "DELETE" {
            gate.open();
            return Reply::status(200);
        }
        Reply::sse().send(": open\n\n").wait(&gate)
    });
    let proxy = Proxy::api(&upstream, "").await;
    let calls: Vec<_> = (0..5).map(|id| proxy.rpc_in_session("api", tool_call(id, "a", "")).spawn()).collect();
    upstream.request(5).await;
    assert_eq!(proxy.call("DELETE", "/api").header("mcp-session-id", "session-1").await.status, 200);
    each(calls, async |call| drop(call.await.unwrap())).await;
    assert_nothing_failed(&proxy).await;
}

#[tokio::test]
async fn calls_that_outlast_a_shutdown_end_in_an_error_of_their_protocol() {
    let stalled: Vec<_> = APIS.iter().map(|api| Upstream::always(api.begin().send(api.token()).stall())).collect();
    let (tool, silent) =
        (Upstream::always(Reply::sse().send(event(progress())).stall()), Upstream::always(Reply::hang()));
    let config = Config::api(&silent, "").upstream("tool", &tool, "").with("shutdown: {timeout: 300ms}");
    let config =
        APIS.iter().zip(&stalled).fold(config, |config, (api, upstream)| config.upstream(&api.name(), upstream, ""));
    let mut proxy = Proxy::start(config).await;
    let mut streams = Vec::new();
    for api in APIS {
        streams.push(api.call(&proxy, &api.name(), "m", true).open().await);
    }
    let tool_stream = proxy.rpc("tool", tool_call(1, "a", "")).open().await;
    let unanswered = chat(&proxy, "m", 0).spawn();
    silent.request(1).await;

    proxy.signal(Signal::SIGTERM);
    for (api, stream) in APIS.into_iter().zip(streams) {
        api.assert_ends_in_error(&stream.finish().await);
    }
    assert_eq!(tool_stream.finish().await.response(1)["error"]["data"]["reason"], "shutting_down");
    Chat.assert_refusal(&unanswered.await.unwrap(), 503, "shutting_down");
    assert_eq!(proxy.exit().await.code(), Some(0));
}
