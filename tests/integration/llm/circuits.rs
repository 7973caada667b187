//! A circuit per model, wherever the API puts its name.

use serde_json::json;

use crate::support::llm::{APIS, Api};
use crate::support::{Config, Gate, Port, Proxy, Reply, Upstream, each};

#[tokio::test]
async fn the_model_is_found_wherever_the_api_puts_it() {
    let upstream = Upstream::always(Reply::json(200, "{}"));
    let proxy = Proxy::start(Config::api(&upstream, "").upstream("based", format!("{upstream}/v1"), "")).await;
    let long_prompt = format!(r#"{{"messages":[{{"content":"{}"}}],"model":"last"}}"#, "word ".repeat(1 << 20));
    let decoys = r#"{"messages":[{"model":"decoy","content":"\"model\":\"decoy\\"}],"user":"model","model":"real"}"#;
    let mut expected = vec!["api".to_owned(), "based".to_owned()];
    for (target, body, circuit) in [
        ("/api/v1/chat/completions", r#"{"model":"first","messages":[]}"#, "api/model/first"),
        ("/api/v1/chat/completions", &long_prompt, "api/model/last"),
        ("/api/v1/chat/completions", decoys, "api/model/real"),
        ("/based/chat/completions", r#"{"model":"org\/big"}"#, "based/model/org/big"),
        ("/api/v1/completions", r#"{"model":"legacy"}"#, "api/model/legacy"),
        ("/api/v1/responses", r#"{"model":"responder"}"#, "api/model/responder"),
        ("/api/v1/embeddings", r#"{"input":"x","model":"embedder"}"#, "api/model/embedder"),
        ("/api/openai/deployments/azure/chat/completions?api-version=1", r#"{"messages":[]}"#, "api/model/azure"),
        ("/api/openai/v1/chat/completions", r#"{"model":"azure-v1"}"#, "api/model/azure-v1"),
        ("/api/v1/messages?beta=true", r#"{"model":"writer"}"#, "api/model/writer"),
        ("/api/v1beta/models/flash-1.5:generateContent", r#"{"contents":[]}"#, "api/model/flash-1.5"),
        ("/api/v1/projects/p/locations/l/publishers/google/models/vertex:generateContent", "{}", "api/model/vertex"),
        ("/api/api/generate", r#"{"model":"llama:8b","stream":false}"#, "api/model/llama:8b"),
        ("/api/api/embed", r#"{"model":"nomic"}"#, "api/model/nomic"),
    ] {
        assert_eq!(proxy.counted(proxy.post_json(target, body)).await.text(), "{}", "{target}");
        assert!(upstream.last().body == body, "{target}");
        expected.push(circuit.to_owned());
    }
    expected.sort();
    assert_eq!(proxy.circuit_names().await, expected);
}

#[tokio::test]
async fn a_call_is_plain_http_unless_it_posts_a_model_to_a_known_path() {
    let upstream = Upstream::always(Reply::json(200, "{}"));
    let proxy = Proxy::api(&upstream, "").await;
    for call in [
        proxy.post_json("/api/v1/cars", json!({"model": "roadster"})),
        proxy.post_json("/api/v1/messages", json!({"text": "hello", "device": {"model": "phone"}})),
        proxy.call("PUT", "/api/v1/chat/completions").body(r#"{"model":"small"}"#),
        proxy.get("/api/v1beta/models/flash"),
    ] {
        assert_eq!(proxy.counted(call).await.status, 200);
    }
    assert_eq!(proxy.circuit_names().await, ["api"]);
}

#[tokio::test]
async fn an_open_model_is_refused_in_the_shape_of_its_provider_and_other_models_work() {
    each(APIS, async |api| {
        let upstream = Upstream::always(Reply::status(500));
        let proxy =
            Proxy::api(&upstream, "models: {'big-*': {breaker: {failure_threshold: 1, early_probes: false}}}").await;
        proxy.counted(api.call(&proxy, "api", "big-1", false)).await;
        upstream.answer(api.healthy_stream());

        for stream in [false, true] {
            let answer = api.call(&proxy, "api", "big-1", stream).await;
            api.assert_refusal(&answer, 503, "circuit_open");
            assert_eq!(answer.header("x-should-retry"), "false");
            assert_eq!(answer.header("x-fuseline-circuit"), "api/model/big-1");
            assert!(answer.retry_after() > 0);
        }
        assert_eq!(api.call(&proxy, "api", "big-2", true).await.body, api.healthy_stream().bytes());
        assert_eq!(upstream.requests().len(), 2);
        let open = [("upstream", "api"), ("tool", ""), ("model", "big-1"), ("state", "open")];
        assert_eq!(proxy.metric("fuseline_circuit_breaker_state", &open).await, Some(1.0));
    })
    .await;
}

#[tokio::test]
async fn an_unreachable_provider_is_a_502_in_its_own_shape() {
    let port = Port::reserve();
    let config = APIS.iter().fold(Config::default(), |config, api| config.upstream(&api.name(), &port, ""));
    let proxy = Proxy::start(config).await;
    for api in APIS {
        api.assert_refusal(&api.call(&proxy, &api.name(), "small", true).await, 502, "unreachable");
        assert_eq!(proxy.verdict(&api.name()).await, "upstream: connect");
    }
}

#[tokio::test]
async fn once_three_models_that_worked_have_failed_further_failures_count_against_the_upstream() {
    let upstream = Upstream::always(Api::Chat.healthy());
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 2}").await;
    for model in ["a", "b", "c", "d", "e"] {
        proxy.counted(Api::Chat.call(&proxy, "api", model, false)).await;
    }
    upstream.answer(Reply::status(503));
    for (model, state) in [("a", "CLOSED"), ("b", "CLOSED"), ("c", "CLOSED"), ("d", "CLOSED"), ("e", "OPEN")] {
        proxy.counted(Api::Chat.call(&proxy, "api", model, false)).await;
        assert_eq!(proxy.state("api").await, state, "after {model}");
    }
}

#[tokio::test]
async fn a_streamed_probe_succeeds_at_its_first_token_and_no_sooner() {
    let (api, first_token) = (Api::Anthropic, Gate::default());
    let upstream = Upstream::always(Reply::status(500));
    let proxy = Proxy::api(&upstream, "breaker: {failure_threshold: 1, recovery_timeout: 100ms}").await;
    proxy.counted(api.call(&proxy, "api", "small", true)).await;
    proxy.reaches("api/model/small", "HALF_OPEN").await;

    upstream.answer(api.begin().wait(&first_token).send(api.token()).stall());
    let mut probe = api.call(&proxy, "api", "small", true).open().await;
    probe.until("message_start").await;
    assert_eq!(proxy.state("api/model/small").await, "HALF_OPEN");
    first_token.open();
    probe.until("Hello").await;
    proxy.reaches("api/model/small", "CLOSED").await;
}
