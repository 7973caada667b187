//! An LLM call that another model or upstream answers.

use serde_json::json;

use super::{FRAGILE, TO_SPARE, assert_count, served_by, with_spare};
use crate::support::llm::Api::*;
use crate::support::llm::{APIS, Api, data, typed};
use crate::support::{Config, Gate, Port, Proxy, Reply, Upstream, each, eventually};

const TO_SMALL: &str = "models: {big: {fallback: [{model: small}]}}";

/// Gives `failure` to the model `big`, and `success` to any other.
fn provider(failure: Reply, success: Reply) -> Upstream {
    Upstream::new(move |request| {
        let is_big = request.json()["model"] == "big" || request.target.contains("/big");
        if is_big { failure.clone() } else { success.clone() }
    })
}

fn overloaded(api: Api) -> String {
    match api {
        Chat | Completions => data(json!({"error": {"type": "server_error", "message": "Busy"}})),
        Responses => typed(json!({"type": "response.failed", "response": {"error": {"code": "server_error"}}})),
        Anthropic => typed(json!({"type": "error", "error": {"type": "overloaded_error", "message": "Busy"}})),
        Gemini => data(json!({"error": {"code": 503, "status": "UNAVAILABLE", "message": "Busy"}})),
        Ollama => format!("{}\n", json!({"error": "Busy"})),
    }
}

#[tokio::test]
async fn a_model_fallback_changes_only_the_name_for_every_provider() {
    each(APIS, async |api| {
        for stream in [true, false] {
            let success = if stream { api.healthy_stream() } else { api.healthy() };
            let upstream = provider(Reply::status(500), success.clone());
            let proxy = Proxy::api(&upstream, TO_SMALL).await;
            let answer = api.call(&proxy, "api", "big", stream).header("authorization", "Bearer mine").await;
            assert_eq!((served_by(&answer), &answer.body), ("api/model/small", &success.bytes()), "{answer:?}");

            let (first, second) = (upstream.request(1).await, upstream.request(2).await);
            assert_eq!(second.target, first.target.replace("big", "small"));
            assert_eq!(second.body, String::from_utf8_lossy(&first.body).replace("big", "small"));
            assert_eq!(second.header("authorization"), "Bearer mine");
            assert_count(&proxy, "fuseline_fallbacks_total", &[("model", "big"), ("to", "model")], 1).await;
            assert_count(&proxy, "fuseline_requests_total", &[("model", "big"), ("outcome", "failure")], 1).await;
            assert_count(&proxy, "fuseline_requests_total", &[("model", "small"), ("outcome", "success")], 1).await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_prompt_of_megabytes_is_repeated_byte_for_byte() {
    let upstream = provider(Reply::status(503), Chat.healthy_stream());
    let proxy = Proxy::api(&upstream, TO_SMALL).await;
    // The name comes last, after decoys and spellings that a parse and print would change.
    let prompt = r#"say \"model\":\"big\" \u00e9 "#.repeat(120_000);
    let body = |model| {
        format!(
            r#"{{ "input":"{prompt}", "metadata":{{"model":"big"}}, "n":1.0e0,"stream":true, "model" : "{model}" }}"#
        )
    };
    let target = "/api/v1/chat/completions";
    let chunked = proxy.call("POST", target).header("content-type", "application/json").chunk(body("big"));
    for call in [proxy.post_json(target, body("big")), proxy.post_json(target, body("big")).http2(true), chunked] {
        let answer = call.await;
        assert_eq!(answer.body, Chat.healthy_stream().bytes(), "{answer:?}");
        assert!(upstream.last().body == body("small"), "more than the name changed");
    }
    eventually("the prompts to be freed", async || proxy.metric("fuseline_buffered_bytes", &[]).await == Some(0.0))
        .await;
}

#[tokio::test]
async fn a_prompt_too_large_to_hold_is_sent_once() {
    let (upstream, spare) = (Upstream::always(Reply::status(503)), Upstream::echo());
    let config = Config::api(&upstream, &format!("retry: {{attempts: 3}}, {TO_SPARE}")).upstream("spare", &spare, "");
    let proxy = Proxy::start(config.with("limits: {max_inspected_body: 16KiB}")).await;
    let body = json!({"model": "big", "input": "x".repeat(100_000)});
    assert_eq!(proxy.post_json("/api/v1/responses", &body).await.status, 503);
    assert_eq!((upstream.requests().len(), spare.requests().len()), (1, 0));
    assert_eq!(upstream.last().json(), body);
}

#[tokio::test]
async fn an_azure_deployment_is_renamed_in_the_path() {
    let upstream = provider(Reply::status(500), Chat.healthy());
    let proxy = Proxy::api(&upstream, TO_SMALL).await;
    let body = r#"{"messages":[]}"#;
    let answer = proxy.post_json("/api/openai/deployments/big/chat/completions?api-version=1", body).await;
    assert_eq!(served_by(&answer), "api/model/small", "{answer:?}");
    assert_eq!(upstream.last().target, "/openai/deployments/small/chat/completions?api-version=1");
    assert_eq!(upstream.last().body, body);
}

#[tokio::test]
async fn any_failure_before_the_first_token_leaves_no_trace_in_the_stream() {
    each(APIS, async |api| {
        let begun = || api.begin().header("x-from", "primary").send(api.ping());
        let faults = [
            ("503", Reply::status(503)),
            ("429", Reply::status(429).header("retry-after", 60)),
            ("endless-500", Reply::status(500).send("{").stall()),
            ("reset", Reply::reset()),
            ("hang", Reply::hang()),
            ("stall", begun().stall()),
            ("pings", begun().trickle(&api.ping())),
            ("cut", begun().cut()),
            ("half-a-token", begun().send(&api.token()[..20]).cut()),
            ("error-event", begun().send(overloaded(api))),
        ]
        .map(|(name, reply)| (name, Upstream::always(reply)));
        let (dead, spare) = (Port::reserve(), Upstream::always(api.healthy_stream()));
        let settings = format!("timeouts: {{first_token: 400ms}}, {TO_SPARE}");
        let config = Config::default().upstream("spare", &spare, "").upstream("dead", &dead, &settings);
        let config = faults.iter().fold(config, |config, (name, url)| config.upstream(name, url, &settings));
        let proxy = Proxy::start(config).await;

        each(faults.iter().map(|fault| fault.0).chain(["dead"]), async |name| {
            let answer = api.call(&proxy, name, "big", true).await;
            let head = (answer.status, served_by(&answer), answer.header("x-from"), answer.reason(), answer.aborted);
            assert_eq!(head, (200, "spare/model/big", "", "", false), "{api:?} {name}: {answer:?}");
            assert_eq!(answer.body, api.healthy_stream().bytes(), "{api:?} {name}: {answer:?}");
        })
        .await;
        assert_count(&proxy, "fuseline_fallbacks_total", &[("to", "upstream")], faults.len() + 1).await;
    })
    .await;
}

#[tokio::test]
async fn the_first_token_releases_the_preamble_and_ends_any_chance_of_a_repeat() {
    each(APIS, async |api| {
        let (gate, spare) = (Gate::default(), Upstream::always(api.healthy_stream()));
        let begun = api.begin().send(api.token());
        let upstream = Upstream::always(begun.clone().wait(&gate).cut());
        let proxy = with_spare(&upstream, &format!("retry: {{attempts: 3}}, {TO_SPARE}"), &spare).await;
        let mut stream = api.call(&proxy, "api", "big", true).open().await;
        stream.until("Hello").await;
        gate.open();
        let answer = stream.finish().await;
        assert!(answer.body.starts_with(&begun.bytes()) && served_by(&answer).is_empty(), "{answer:?}");
        api.assert_ends_in_error(&answer);
        assert_eq!((upstream.requests().len(), spare.requests().len()), (1, 0));
    })
    .await;
}

#[tokio::test]
async fn a_preamble_past_a_mebibyte_is_no_longer_held() {
    let (gate, spare) = (Gate::default(), Upstream::echo());
    let padding = format!(": {}\n\n", "x".repeat(1000)).repeat(1200);
    let upstream = Upstream::always(Chat.begin().send(padding).wait(&gate).cut());
    let proxy = with_spare(&upstream, TO_SPARE, &spare).await;
    let stream = Chat.call(&proxy, "api", "big", true).open().await;
    gate.open();
    Chat.assert_ends_in_error(&stream.finish().await);
    assert!(spare.requests().is_empty());
}

#[tokio::test]
async fn an_unstreamed_answer_that_breaks_off_falls_back() {
    let broken = Reply::stream("application/json").send(r#"{"choices":["#).cut();
    let upstream = provider(broken, Chat.healthy());
    let proxy = Proxy::api(&upstream, TO_SMALL).await;
    let answer = Chat.call(&proxy, "api", "big", false).await;
    assert_eq!((served_by(&answer), answer.json()), ("api/model/small", Chat.answer()), "{answer:?}");
}

#[tokio::test]
async fn an_open_model_is_skipped_and_the_callers_own_mistake_is_not_hidden() {
    let upstream = provider(Reply::status(500), Chat.healthy_stream());
    let proxy = Proxy::api(&upstream, &format!("{FRAGILE}, {TO_SMALL}")).await;
    for _ in 0..3 {
        assert_eq!(served_by(&Chat.call(&proxy, "api", "big", true).await), "api/model/small");
    }
    assert_eq!(upstream.requests().len(), 1 + 3);
    assert_eq!(proxy.state("api/model/small").await, "CLOSED");

    let upstream = provider(Reply::json(400, "{}"), Chat.healthy_stream());
    let proxy = Proxy::api(&upstream, &format!("retry: {{attempts: 3}}, {TO_SMALL}")).await;
    let answer = Chat.call(&proxy, "api", "big", true).await;
    assert_eq!((answer.status, served_by(&answer), upstream.requests().len()), (400, "", 1));
}
