//! An account that cannot be served stops its own credential, and is a reason to fall back.

use serde_json::json;

use super::chat;
use crate::support::llm::Api::{Chat, Gemini};
use crate::support::{Config, Proxy, Reply, Upstream, each};

#[tokio::test]
async fn an_empty_account_falls_back_and_stops_no_other_credential() {
    let rows = [
        Reply::status(402),
        Reply::json(403, json!({"error": {"code": "AccountOverdueError"}})),
        Reply::json(403, json!({"error": {"message": "Key limit exceeded (total limit)"}})),
        Reply::json(200, json!({"base_resp": {"status_code": 1008, "status_msg": "insufficient balance"}})),
        Reply::json(429, json!({"error": {"code": "insufficient_quota"}})),
        Reply::json(
            400,
            json!({"error": {"type": "invalid_request_error", "message": "Your credit balance is too low"}}),
        ),
        Reply::json(
            403,
            json!({"error": {"status": "PERMISSION_DENIED", "details": [{"reason": "BILLING_DISABLED"}]}}),
        ),
    ];
    each(rows, async |refusal| {
        let upstream =
            Upstream::new(
                move |it| if it.header("authorization") == "empty" { refusal.clone() } else { Chat.healthy() },
            );
        let spare = Upstream::always(Chat.healthy());
        let proxy =
            Proxy::start(Config::api(&upstream, "fallback: [{upstream: spare}]").upstream("spare", &spare, "")).await;
        for number in 0..5 {
            let answer = chat(&proxy, "m", number).header("authorization", "empty").await;
            assert_eq!((answer.status, answer.header("x-fuseline-served-by")), (200, "spare/model/m"));
        }
        assert_eq!(proxy.metric("fuseline_rate_limited_credentials", &[("upstream", "api")]).await, Some(1.0));
        let answer = chat(&proxy, "m", 0).header("authorization", "paid").await;
        assert_eq!((answer.status, answer.header("x-fuseline-served-by")), (200, ""));
    })
    .await;
}

#[tokio::test]
async fn geminis_retry_delay_is_the_wait() {
    let retry_info = json!({"@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": "40s"});
    let error = json!({"error": {"code": 429, "status": "RESOURCE_EXHAUSTED", "details": [retry_info]}});
    let upstream = Upstream::always(Reply::json(429, error));
    let proxy = Proxy::api(&upstream, "").await;
    for _ in 0..5 {
        proxy.counted(Gemini.call(&proxy, "api", "m", false)).await;
    }
    let answer = Gemini.call(&proxy, "api", "m", false).await;
    assert!(answer.reason() == "rate_limited" && (25..=40).contains(&answer.retry_after()), "{answer:?}");
}

#[tokio::test]
async fn a_callers_words_that_an_error_quotes_are_not_the_accounts() {
    let rows = [
        ("Invalid value: 'spending limit'. Supported values are: 'low' and 'high'.", false),
        ("Unknown name \"insufficient balance\" at tools[0]", false),
        ("You've reached the monthly spending limit of team 'a'", true),
        (r#"AnthropicException - {"error":{"message":"Your credit balance is too low"}}"#, true),
    ];
    each(rows, async |(message, is_account)| {
        let upstream = Upstream::always(Reply::json(400, json!({"error": {"message": message}})));
        let proxy = Proxy::api(&upstream, "").await;
        for number in 0..5 {
            proxy.counted(chat(&proxy, "m", number)).await;
        }
        assert_eq!(chat(&proxy, "m", 5).await.status, if is_account { 429 } else { 400 }, "{message}");
    })
    .await;
}
