//! Upstreams that compress although the proxy asked them not to.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::support::llm::Api;
use crate::support::mcp::{self, error, event, result, tool_call};
use crate::support::{Answer, Config, Feed, Proxy, Reply, Upstream, each};

const ENCODINGS: [&str; 4] = ["gzip", "deflate", "br", "zstd"];

fn read_all(mut reader: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    bytes
}

fn compressed(encoding: &str, content_type: &str, plain: impl AsRef<[u8]>) -> Reply {
    let plain = plain.as_ref();
    let bytes = match encoding {
        "gzip" => read_all(flate2::read::GzEncoder::new(plain, Compression::fast())),
        "deflate" => read_all(flate2::read::ZlibEncoder::new(plain, Compression::fast())),
        "br" => read_all(brotli::CompressorReader::new(plain, 4096, 1, 20)),
        _ => zstd::encode_all(plain, 1).unwrap(),
    };
    bytes.chunks(20).fold(Reply::stream(content_type).header("content-encoding", encoding), Reply::send)
}

/// What a client would make of the answer, whether or not the proxy kept it compressed.
fn decoded(answer: Answer) -> Answer {
    let body = &answer.body[..];
    let body = match answer.header("content-encoding") {
        "gzip" => read_all(flate2::read::MultiGzDecoder::new(body)),
        "deflate" => read_all(flate2::read::ZlibDecoder::new(body)),
        "br" => read_all(brotli::Decompressor::new(body, 4096)),
        "zstd" => zstd::decode_all(body).unwrap(),
        _ => body.to_vec(),
    };
    Answer { body, ..answer }
}

#[tokio::test]
async fn only_inspected_calls_ask_for_identity() {
    let upstream = mcp::server();
    let proxy = Proxy::api(&upstream, "").await;
    for (call, asked) in [
        (proxy.rpc("api", tool_call(1, "search", "")), "identity"),
        (Api::Chat.call(&proxy, "api", "small", true), "identity"),
        (proxy.get("/api/file"), "gzip, br"),
    ] {
        call.header("accept-encoding", "gzip, br").await;
        assert_eq!(upstream.last().header("accept-encoding"), asked);
    }
}

#[tokio::test]
async fn a_compressed_answer_is_judged_by_its_content() {
    const SSE: &str = "text/event-stream";
    let chat = Api::Chat;
    let rows = [
        ("mcp-result", "application/json", result(1).to_string(), "success"),
        ("mcp-error", "application/json", error(1, -32603).to_string(), "tool: rpc_error"),
        ("mcp-streamed-result", SSE, event(result(1)), "success"),
        ("mcp-streamed-error", SSE, event(error(1, -32603)), "tool: rpc_error"),
        ("llm-whole", SSE, chat.token() + &chat.end(), "success"),
        ("llm-error", SSE, chat.token() + "data: {\"error\":{\"type\":\"server_error\"}}\n\n", "model: stream_error"),
    ];
    each(ENCODINGS, async |encoding| {
        let upstream = Upstream::obedient();
        let config = rows.iter().fold(Config::default(), |config, row| config.upstream(row.0, &upstream, ""));
        let proxy = Proxy::start(config).await;
        for (name, content_type, plain, verdict) in &rows {
            upstream.answer(compressed(encoding, content_type, plain));
            let is_mcp = name.starts_with("mcp");
            let call =
                if is_mcp { proxy.rpc(name, tool_call(1, "search", "")) } else { chat.call(&proxy, name, "m", true) };
            assert_eq!(decoded(call.await).text(), *plain, "{encoding} {name}");
            assert_eq!(proxy.verdict(name).await, *verdict, "{encoding} {name}");
        }
    })
    .await;
}

#[tokio::test]
async fn a_compressed_stream_that_ends_early_never_looks_complete() {
    each(ENCODINGS, async |encoding| {
        let upstream = Upstream::always(compressed(encoding, "text/event-stream", Api::Chat.token()));
        let proxy = Proxy::api(&upstream, "").await;
        let answer = Api::Chat.call(&proxy, "api", "small", true).await;
        if !answer.aborted {
            Api::Chat.assert_ends_in_error(&decoded(answer));
        }
        assert_eq!(proxy.verdict("api").await, "model: cut_stream", "{encoding}");
    })
    .await;
}

#[tokio::test]
async fn a_compressed_stream_is_passed_on_as_it_comes() {
    let feed = Feed::default();
    let upstream = Upstream::always(Reply::sse().header("content-encoding", "gzip").feed(&feed));
    let proxy = Proxy::api(&upstream, "").await;
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(Api::Chat.token().as_bytes()).unwrap();
    encoder.flush().unwrap();
    feed.send(encoder.get_ref().clone());
    Api::Chat.call(&proxy, "api", "small", true).open().await.more().await;
}

#[tokio::test]
async fn what_cannot_be_decoded_within_the_limit_is_forwarded_as_it_is() {
    let mut huge = result(1);
    huge["result"]["content"][0]["text"] = "x".repeat(1 << 20).into();
    let labelled = |encoding| Reply::stream("application/json").header("content-encoding", encoding).send("opaque");
    for reply in [compressed("zstd", "application/json", huge.to_string()), labelled("future"), labelled("gzip")] {
        let upstream = Upstream::always(reply.clone());
        let proxy = Proxy::start(Config::api(&upstream, "").with("limits: {max_inspected_body: 64KiB}")).await;
        let answer = proxy.use_tool("search", "").await;
        assert!(answer.body == reply.bytes() && !answer.aborted, "{answer:?}");
        assert_ne!(answer.header("content-encoding"), "");
        assert_eq!(proxy.circuit("api/tool/search").await["failure_count"], 0);
    }
}
