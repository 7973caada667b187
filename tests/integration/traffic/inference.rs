//! Every call that runs a model has that model's circuit and deadline, wherever its name stands.

use serde_json::json;

use super::gzip;
use crate::support::llm::Api::{Anthropic, Chat, Responses};
use crate::support::llm::typed;
use crate::support::{Call, Config, Proxy, Reply, Upstream, assert_verdicts, each, noise};

fn form(proxy: &Proxy, path: &str, file_first: bool) -> Call {
    let model = b"--edge\r\nContent-Disposition: form-data; name=\"model\"\r\n\r\nm\r\n".to_vec();
    let file_head = b"--edge\r\nContent-Disposition: form-data; name=\"file\"; filename=\"a\"\r\n\r\n";
    let file = [file_head, &noise(100_000)[..], b"\r\n"].concat();
    let parts = if file_first { [file, model] } else { [model, file] };
    let body = [&parts.concat()[..], b"--edge--\r\n"].concat();
    proxy.post(path, body).header("content-type", "multipart/form-data; boundary=edge")
}

/// One frame of Amazon's event stream, as the Smithy specification lays it out.
fn frame(headers: [(&str, &str); 2], payload: &str) -> Vec<u8> {
    let checksum = |bytes: &[u8]| {
        let mut crc = flate2::Crc::new();
        crc.update(bytes);
        crc.sum().to_be_bytes()
    };
    let header = |(name, value): (&str, &str)| {
        [&[name.len() as u8], name.as_bytes(), &[7], &(value.len() as u16).to_be_bytes(), value.as_bytes()].concat()
    };
    let headers = headers.map(header).concat();
    let lengths =
        [16 + headers.len() + payload.len(), headers.len()].map(|length| (length as u32).to_be_bytes()).concat();
    let frame = [&lengths[..], &checksum(&lengths), &headers, payload.as_bytes()].concat();
    [&frame[..], &checksum(&frame)].concat()
}

#[tokio::test]
async fn the_model_is_found_in_json_in_a_compressed_body_in_a_form_and_in_the_path() {
    let calls: [fn(&Proxy) -> Call; 9] = [
        |proxy| proxy.post_json("/api/v1/images/generations", json!({"model": "m"})),
        |proxy| proxy.post_json("/api/v1/audio/speech", json!({"model": "m"})),
        |proxy| proxy.post("/api/v1/responses", gzip(r#"{"model":"m"}"#)).header("content-encoding", "gzip"),
        |proxy| form(proxy, "/api/v1/audio/transcriptions", false),
        |proxy| form(proxy, "/api/v1/images/edits", true),
        |proxy| proxy.post_json("/api/model/m/converse", "{}"),
        |proxy| proxy.post_json("/api/model/m/invoke", "{}"),
        |proxy| proxy.post_json("/api/openai/deployments/m/images/generations?api-version=1", "{}"),
        |proxy| proxy.post_json("/api/v1/projects/p/locations/l/publishers/google/models/m:predict", "{}"),
    ];
    each(calls.into_iter().enumerate(), async |(row, call)| {
        let upstream = Upstream::always(Reply::hang());
        let proxy = Proxy::api(&upstream, "models: {m: {timeouts: {request: 300ms}}}").await;
        let answer = call(&proxy).await;
        let said = (answer.status, answer.header("x-fuseline-circuit"), answer.header("x-should-retry"));
        assert_eq!(said, (504, "api/model/m", "false"), "row {row}");
    })
    .await;
}

#[tokio::test]
async fn a_compressed_request_goes_up_as_it_came_and_plain_once_it_is_renamed() {
    let upstream =
        Upstream::new(|it| if it.json()["model"] == "small" { Responses.healthy() } else { Reply::status(500) });
    let proxy = Proxy::start(Config::api(&upstream, "models: {big: {fallback: [{model: small}]}}")).await;
    let packed = gzip(r#"{"model":"big","input":"Hi"}"#);
    let answer = proxy.post("/api/v1/responses", packed.clone()).header("content-encoding", "gzip").await;
    assert_eq!(answer.json(), Responses.answer());
    let (first, second) = (upstream.request(1).await, upstream.request(2).await);
    assert_eq!((&first.body[..], first.header("content-encoding")), (&packed[..], "gzip"));
    assert_eq!((second.json(), second.header("content-encoding")), (json!({"model": "small", "input": "Hi"}), ""));
}

#[tokio::test]
async fn bedrocks_frames_are_judged() {
    let event = |name, payload| frame([(":message-type", "event"), (":event-type", name)], payload);
    let exception = |name| frame([(":message-type", "exception"), (":exception-type", name)], r#"{"message":"x"}"#);
    let text = || {
        let begun = Reply::stream("application/vnd.amazon.eventstream").send(event("messageStart", "{}"));
        begun.bytewise(event("contentBlockDelta", r#"{"delta":{"text":"Hello"}}"#))
    };
    let rows = [
        ("whole", text().send(event("messageStop", r#"{"stopReason":"end_turn"}"#)), "success"),
        ("exception", text().send(exception("modelStreamErrorException")), "model: stream_error"),
        ("mistake", text().send(exception("validationException")), "neutral"),
        ("cut", text(), "model: cut_stream"),
    ];
    assert_verdicts("", |proxy, name| proxy.post_json(&format!("/{name}/model/m/converse-stream"), "{}"), rows).await;
}

#[tokio::test]
async fn claude_on_vertex_is_judged_as_a_model() {
    let overloaded = typed(json!({"type": "error", "error": {"type": "overloaded_error"}}));
    let rows = [
        ("whole", Anthropic.healthy_stream(), "success"),
        ("overloaded", Anthropic.begin().send(overloaded), "model: stream_error"),
    ];
    let path = "v1/projects/p/locations/l/publishers/anthropic/models/m:streamRawPredict";
    assert_verdicts("", |proxy, name| proxy.post_json(&format!("/{name}/{path}"), json!({"stream": true})), rows).await;
}

#[tokio::test]
async fn another_services_path_that_ends_as_a_providers_does_is_plain_http() {
    let rows = [
        ("/loans/7/decisions", json!({"model": "risk-2"}), false),
        ("/v1/customers/7/interactions", json!({"model": "phone"}), false),
        ("/videos", json!({"model": "camera"}), false),
        ("/albums/images/edits", json!({"crop": true}), false),
        ("/v1/decisions", json!({"approved": true}), false),
        ("/v1/decisions", json!({"model": "m"}), true),
        ("/images/edits", json!({"model": "m"}), true),
        ("/v1/images/edits", json!({"prompt": "a cat"}), true),
    ];
    each(rows, async |(path, body, is_inference)| {
        let upstream = Upstream::always(Reply::json(200, json!({"status": "failed"})));
        let proxy = Proxy::api(&upstream, "").await;
        proxy.counted(proxy.post_json(&format!("/api{path}"), &body)).await;
        let expected = if is_inference { "model: stream_error" } else { "success" };
        assert_eq!(proxy.verdict("api").await, expected, "{path} {body}");
    })
    .await;
}

#[tokio::test]
async fn a_picture_or_a_sound_is_an_answer_whatever_its_first_bytes_are() {
    let picture = Reply::stream("image/png").send(&b"\x89PNG\r\n"[..]);
    let edit = |proxy: &Proxy, name: &str| proxy.post_json(&format!("/{name}/v1/images/edits"), json!({"model": "m"}));
    assert_verdicts("", edit, [("picture", picture, "success")]).await;

    let sound = |media_type| Reply::stream(media_type).send(&b":\x00\x41\x00\n\x00"[..]).send(&b"\x07\x00"[..]);
    let rows = [("pcm", sound("audio/pcm"), "success"), ("bytes", sound("application/octet-stream"), "success")];
    let body = json!({"model": "m", "stream": true});
    assert_verdicts("", |proxy, name| proxy.post_json(&format!("/{name}/v1/audio/speech"), &body), rows).await;
}

#[tokio::test]
async fn a_picture_that_breaks_falls_back() {
    let upstream = Upstream::always(Reply::stream("image/png").send("half").cut());
    let spare = Upstream::always(Reply::stream("image/png").send("whole"));
    let config = Config::api(&upstream, "fallback: [{upstream: spare}]").upstream("spare", &spare, "");
    let proxy = Proxy::start(config).await;
    assert_eq!(proxy.post_json("/api/v1/images/generations", json!({"model": "m"})).await.text(), "whole");
}

#[tokio::test]
async fn a_fallback_step_does_not_inherit_the_model_of_the_one_before() {
    let (upstream, spare) = (Upstream::always(Reply::status(500)), Upstream::always(Chat.healthy()));
    let config = Config::api(&upstream, "fallback: [{model: small}, {upstream: spare}]").upstream("spare", &spare, "");
    let proxy = Proxy::start(config).await;
    let body = json!({"messages": []});
    assert_eq!(proxy.post_json("/api/v1/chat/completions", &body).await.json(), Chat.answer());
    assert_eq!(upstream.last().json()["model"], "small");
    assert_eq!(spare.last().json(), body);
}
