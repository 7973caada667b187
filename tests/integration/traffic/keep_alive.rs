//! A caller hears of an answer that is on its way, even while the proxy holds it back.

use serde_json::json;

use super::{chat, gzip, tool};
use crate::support::llm::Api::{Anthropic, Chat};
use crate::support::mcp::{event, progress, result};
use crate::support::{Config, Gate, Port, Proxy, Reply, Upstream, each};

const TO_SPARE: &str = "idempotent: true, fallback: [{upstream: spare}]";

async fn with_spare(upstream: &Upstream, settings: &str, spare: &Upstream) -> Proxy {
    Proxy::start(Config::api(upstream, settings).upstream("spare", spare, "")).await
}

#[tokio::test]
async fn spaces_before_a_json_answer_arrive_as_they_come() {
    for settings in ["", TO_SPARE] {
        each([true, false], async |is_llm| {
            let body = if is_llm { Chat.answer() } else { result(1) }.to_string();
            let (second, rest) = (Gate::default(), Gate::default());
            let reply = Reply::stream("application/json").send(" ").wait(&second).send("\n").wait(&rest).send(&*body);
            let upstream = Upstream::always(reply);
            let proxy = with_spare(&upstream, settings, &upstream).await;
            let mut stream = if is_llm { chat(&proxy, "m", 0) } else { tool(&proxy, "a", 0) }.open().await;
            stream.until(" ").await;
            second.open();
            stream.until(" \n").await;
            rest.open();
            assert_eq!(stream.finish().await.text(), format!(" \n{body}"));
            assert_eq!(proxy.verdict("api").await, "success");
        })
        .await;
    }
}

#[tokio::test]
async fn what_follows_spaces_is_still_judged_and_can_still_fall_back() {
    let failure = Reply::stream("application/json").send(" ").send(json!({"error": {"code": 502}}).to_string());
    let (upstream, spare) = (Upstream::always(failure), Upstream::always(Chat.healthy()));
    let proxy = with_spare(&upstream, TO_SPARE, &spare).await;
    assert_eq!(chat(&proxy, "m", 0).await.json(), Chat.answer());
    assert_eq!(proxy.verdict("api").await, "model: stream_error");
}

#[tokio::test]
async fn a_fallback_after_spaces_may_answer_in_another_form() {
    let upstream = Upstream::always(Reply::stream("application/json").send(" ").cut());
    let spare = Upstream::always(Reply::sse().send(event(progress())).send(event(result(1))));
    let proxy = with_spare(&upstream, TO_SPARE, &spare).await;
    assert_eq!(tool(&proxy, "a", 0).await.json(), result(1));

    let answer = Chat.answer().to_string();
    let compressed = Reply::stream("application/json").header("content-encoding", "gzip").send(gzip(&answer));
    for reply in [compressed, Reply::text(&*answer)] {
        spare.answer(reply);
        assert_eq!(chat(&proxy, "m", 0).await.text(), format!(" {answer}"));
    }
}

#[tokio::test]
async fn a_web_page_cannot_follow_spaces() {
    let upstream = Upstream::always(Reply::stream("text/html").send("<html>down</html>"));
    let spare = Upstream::always(Reply::stream("application/json").send(" ").cut());
    let proxy = with_spare(&upstream, TO_SPARE, &spare).await;
    assert!(chat(&proxy, "m", 0).await.aborted);
}

#[tokio::test]
async fn a_timeout_after_spaces_is_an_error_to_an_mcp_client_and_an_abort_to_an_sdk() {
    let upstream = Upstream::always(Reply::stream("application/json").trickle(" "));
    for settings in ["", TO_SPARE] {
        let config = Config::api(&upstream, settings).upstream("spare", Port::reserve(), "");
        let proxy = Proxy::start(config.with("defaults: {timeouts: {request: 300ms}}")).await;
        assert_eq!(tool(&proxy, "a", 0).await.error_code(1), Some(-32000));
        assert!(chat(&proxy, "m", 0).await.aborted);
    }
}

#[tokio::test]
async fn a_held_stream_gets_its_head_and_comments_and_any_try_can_finish_it() {
    let answer = String::from_utf8(Anthropic.healthy_stream().bytes()).unwrap();
    let too_long =
        json!({"type": "error", "error": {"type": "invalid_request_error", "message": "prompt is too long"}});
    let rows = [
        (false, Anthropic.healthy_stream(), Some(&*answer)),
        (true, Anthropic.healthy_stream(), Some(&*answer)),
        (true, Reply::json(400, too_long), None),
        (true, Reply::status(500), None),
    ];
    let llm_rows = each(rows, async |(breaks, spare_reply, expected)| {
        let gate = Gate::default();
        let begun = Anthropic.begin().wait(&gate);
        let upstream =
            Upstream::always(if breaks { begun.cut() } else { begun.send(Anthropic.token()).send(Anthropic.end()) });
        let spare = Upstream::always(spare_reply);
        let proxy = with_spare(&upstream, TO_SPARE, &spare).await;
        let mut stream = Anthropic.call(&proxy, "api", "m", true).open().await;
        stream.until(": keep-alive\n\n").await;
        gate.open();
        let got = stream.finish().await;
        match expected {
            Some(expected) => assert_eq!(got.text().replace(": keep-alive\n\n", ""), expected),
            None => Anthropic.assert_ends_in_error(&got),
        }
    });
    let mcp_rows = each([Reply::json(200, result(1)), Reply::sse().send(event(result(1)))], async |spare_reply| {
        let gate = Gate::default();
        let upstream = Upstream::always(Reply::sse().send(": ping\n\n").wait(&gate).cut());
        let spare = Upstream::always(spare_reply);
        let proxy = with_spare(&upstream, TO_SPARE, &spare).await;
        let stream = tool(&proxy, "a", 0).open().await;
        gate.open();
        assert_eq!(stream.finish().await.response(1), result(1));
    });
    tokio::join!(llm_rows, mcp_rows);
}
