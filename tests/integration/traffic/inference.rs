//! Every call that runs a model has that model's circuit and deadline, wherever its name stands.

use std::io::Read;

use serde_json::json;

use crate::support::llm::Api::{Anthropic, Responses};
use crate::support::llm::typed;
use crate::support::{Call, Config, Proxy, Reply, Upstream, assert_verdicts, each, noise};

fn gzip(plain: &str) -> Vec<u8> {
    let mut packed = Vec::new();
    flate2::read::GzEncoder::new(plain.as_bytes(), flate2::Compression::fast()).read_to_end(&mut packed).unwrap();
    packed
}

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
