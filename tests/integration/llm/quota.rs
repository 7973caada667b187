//! 429s, which belong to one credential's use of one model.

use serde_json::json;

use crate::support::llm::{APIS, Api, typed};
use crate::support::{Answer, Config, Proxy, Reply, Upstream, each, eventually, eventually_some};

const FRAGILE: &str = "critical: true, breaker: {failure_threshold: 1}";

fn exhausted(retry_after: u64) -> Reply {
    Reply::json(429, json!({"error": {"type": "rate_limit_error"}})).header("retry-after", retry_after)
}

async fn chat(proxy: &Proxy, model: &str, key: &str) -> Answer {
    let call = Api::Chat.call(proxy, "api", model, false).header("authorization", format!("Bearer {key}"));
    proxy.counted(call).await
}

#[tokio::test]
async fn an_exhausted_credential_is_refused_with_a_429_that_sdks_may_retry() {
    each(APIS, async |api| {
        let upstream = Upstream::always(exhausted(40));
        let proxy = Proxy::api(&upstream, FRAGILE).await;
        let call = api.call(&proxy, "api", "small", true).header("authorization", "Bearer spent");
        let passed = proxy.counted(call.clone()).await;
        assert_eq!((passed.status, passed.reason()), (429, ""));

        let refused = call.await;
        api.assert_refusal(&refused, 429, "rate_limited");
        assert_ne!(refused.header("x-should-retry"), "false");
        assert!((20..=40).contains(&refused.retry_after()), "{refused:?}");
        assert_eq!(upstream.requests().len(), 1);
    })
    .await;
}

#[tokio::test]
async fn one_tenants_quota_stops_no_other_tenant_wherever_the_key_is_sent() {
    let upstream = Upstream::obedient();
    let places = ["authorization", "x-api-key", "api-key", "x-goog-api-key", "query"];
    let config = places.iter().fold(Config::default(), |config, place| config.upstream(place, &upstream, FRAGILE));
    let proxy = Proxy::start(config).await;
    for place in places {
        let status = async |model: &str, key: &str| {
            let target = format!("/{place}/v1beta/models/{model}:generateContent");
            let call = match place {
                "query" => proxy.post_json(&format!("{target}?key={key}"), "{}"),
                header => proxy.post_json(&target, "{}").header(header, key),
            };
            proxy.counted(call).await.status
        };
        upstream.answer(exhausted(60));
        status("small", "spent").await;
        upstream.answer(Api::Gemini.healthy());
        assert_eq!(status("small", "fresh").await, 200, "{place}");
        assert_eq!(status("other", "spent").await, 200, "{place}");
        assert_eq!(status("small", "spent").await, 429, "{place}");
    }
}

#[tokio::test]
async fn quotas_never_escalate_or_affect_readiness_and_show_only_summed_per_model() {
    let upstream = Upstream::always(exhausted(60));
    let proxy = Proxy::api(&upstream, FRAGILE).await;
    for model in ["a", "b", "c", "d", "e"] {
        for key in ["tenant-1", "tenant-2"] {
            assert_eq!(chat(&proxy, model, key).await.reason(), "");
        }
    }
    assert!(proxy.is_ready().await);
    assert_eq!(proxy.health().await["open_circuits"], json!([]));
    let models = ["api", "api/model/a", "api/model/b", "api/model/c", "api/model/d", "api/model/e"];
    assert_eq!(proxy.circuit_names().await, models);

    let metrics = proxy.admin_get("/metrics").await.text();
    let series = metrics.lines().filter(|line| line.contains(r#"reason="rate_limited""#));
    let series: Vec<_> = series.filter(|line| line.contains(r#"model="a""#)).collect();
    assert!(matches!(series[..], [only] if only.ends_with(" 2")), "{series:?}");
    assert_eq!(chat(&proxy, "a", "tenant-1").await.header("x-fuseline-circuit"), "api/model/a");
    let circuits = proxy.log_lines("circuit opened");
    assert!(circuits.iter().all(|line| models.iter().any(|model| line["circuit"] == *model)), "{circuits:?}");
}

#[tokio::test]
async fn the_wait_is_the_upstreams_retry_after_or_at_most_five_seconds() {
    let upstream = Upstream::always(Reply::status(429));
    let proxy = Proxy::api(&upstream, FRAGILE).await;
    let refused = eventually_some("a refusal", async || {
        Some(chat(&proxy, "unsaid", "key").await).filter(|answer| answer.reason() == "rate_limited")
    })
    .await;
    assert!(refused.retry_after() <= 5, "{refused:?}");

    upstream.answer(exhausted(1));
    chat(&proxy, "said", "key").await;
    upstream.answer(Reply::json(200, "{}"));
    eventually("the quota to come back", async || chat(&proxy, "said", "key").await.status == 200).await;
}

#[tokio::test]
async fn a_rate_limit_event_in_a_stream_counts_as_a_429() {
    let api = Api::Anthropic;
    let event = typed(json!({"type": "error", "error": {"type": "rate_limit_error", "message": "slow down"}}));
    let upstream = Upstream::always(api.begin().send(event));
    let proxy = Proxy::api(&upstream, FRAGILE).await;
    let call = api.call(&proxy, "api", "small", true).header("x-api-key", "spent");
    eventually("a refusal", async || call.clone().await.reason() == "rate_limited").await;
    assert_eq!(proxy.state("api/model/small").await, "CLOSED");
}
