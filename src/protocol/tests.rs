//! The scanners against serde_json, and streams against every way of splitting them.

use std::io::Write;

use bytes::Bytes;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::json::Json;
use super::*;
use crate::config::Protocol;

fn values() -> impl Strategy<Value = Value> {
    let text = || prop_oneof!["model|id|[a-c\"\\\\{}\\[\\],: é\n]{0,40}", any::<String>()];
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        (-1000..1000).prop_map(|n| Value::from(f64::from(n) / 8.0)),
        text().prop_map(Value::from),
    ];
    leaf.prop_recursive(4, 48, 6, move |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..6).prop_map(Value::from),
            prop::collection::vec((text(), inner), 0..6).prop_map(Value::from_iter),
        ]
    })
}

/// Builds the whole tree from the scanner alone.
fn rebuild(json: Json) -> Value {
    let (mut members, mut elements) = (serde_json::Map::new(), Vec::new());
    if json
        .each_member(|key, value| drop(members.insert(String::from_utf8(key.into()).unwrap(), rebuild(value))))
        .is_some()
    {
        members.into()
    } else if json.each_element(|element| elements.push(rebuild(element))).is_some() {
        elements.into()
    } else {
        json.as_str().map_or_else(|| serde_json::from_slice(json.raw()).unwrap(), Value::from)
    }
}

fn llm(protocol: Protocol) -> Dialect {
    Dialect::Llm(llm::api_of(protocol).unwrap())
}

fn streams() -> Vec<(Dialect, Framing, &'static str, Vec<Signal>)> {
    use Signal::{End, Finished, Preamble, Token};
    let id = |raw: &str| mcp::Id::new(Json::new(raw.as_bytes())).unwrap();
    let overloaded = Clue { meaning: Meaning::Outage, words: "overloaded_error" };
    vec![
        (
            Dialect::Mcp,
            Framing::Sse,
            ": ping\nid: 1\ndata:\n\nevent: message\ndata: {\"method\":\"notifications/progress\",\ndata: \"params\":{\"progressToken\":\"p\"}}\n\n\n\
             data:{\"error\":{\"code\":-32603},\"id\":7}\n\n",
            vec![Signal::Progress(id("\"p\"")), Signal::Response(id("7"), Finding::RpcError(-32603, None))],
        ),
        (
            llm(Protocol::Openai),
            Framing::Sse,
            "data: {\"choices\":[{\"delta\":{\"role\":\"assistant\",\"content\":\"\"}}]}\n\n:\n\n\
             data: {\"choices\":[{\"delta\":{\"reasoning\":\"é\"},\"finish_reason\":null}]}\n\n\
             data: {\"choices\":[{\"delta\":{},\"finish_reason\":\"stop\"}]}\n\ndata: [DONE]\n\n",
            vec![Preamble, Token, Finished, Signal::Done],
        ),
        (
            llm(Protocol::Anthropic),
            Framing::Sse,
            "event: message_start\ndata: {}\n\nevent: ping\ndata: {}\n\nevent: content_block_delta\ndata: {}\n\n\
             event: error\ndata: {\"error\":{\"type\":\"overloaded_error\"}}\n\n",
            vec![Preamble, Token, End(Finding::StreamError(StatusReport { clue: Some(overloaded), ..529.into() }))],
        ),
        (
            llm(Protocol::Gemini),
            Framing::Sse,
            "data: {\"candidates\":[{\"content\":{\"parts\":[{}]}}]}\n\ndata: {\"candidates\":[{\"finishReason\":\"STOP\"}]}\n\n",
            vec![Token, Finished],
        ),
        (
            llm(Protocol::Ollama),
            Framing::Lines,
            "{\"message\":{\"role\":\"assistant\",\"content\":\"a\"},\"done\":false}\n{\"done\":true}\n",
            vec![Token, End(Finding::Answered)],
        ),
    ]
}

fn pieces(bytes: &[u8], cuts: &[usize]) -> Vec<Bytes> {
    let mut rest = Bytes::copy_from_slice(bytes);
    let mut pieces: Vec<_> = cuts.iter().map(|cut| rest.split_to(rest.len().min(*cut))).collect();
    pieces.push(rest);
    pieces
}

fn watch(dialect: Dialect, framing: Framing, pieces: Vec<Bytes>) -> (Vec<u8>, Vec<Signal>) {
    let (mut splitter, mut forwarded, mut signals) = (Splitter::new(framing), Vec::new(), Vec::new());
    for piece in pieces {
        splitter.push(piece);
        while let Some(event) = splitter.next_event() {
            signals.extend(signals_of(dialect, framing, &event));
            forwarded.extend_from_slice(&event);
        }
    }
    (forwarded, signals)
}

pub fn compress(coding: &str, plain: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    let mut encoder: Box<dyn Write> = match coding {
        "gzip" => Box::new(flate2::write::GzEncoder::new(&mut packed, flate2::Compression::fast())),
        "deflate" => Box::new(flate2::write::ZlibEncoder::new(&mut packed, flate2::Compression::fast())),
        "br" => Box::new(brotli::CompressorWriter::new(&mut packed, 4096, 1, 20)),
        _ => Box::new(zstd::Encoder::new(&mut packed, 1).unwrap().auto_finish()),
    };
    encoder.write_all(plain).unwrap();
    drop(encoder);
    packed
}

fn decoder(coding: &'static str) -> Box<coding::Decoder> {
    let headers = [(http::header::CONTENT_ENCODING, http::HeaderValue::from_static(coding))].into_iter().collect();
    let Coding::Known(decoder) = Coding::of(&headers) else { panic!("{coding} is not known") };
    decoder
}

pub const CODINGS: [&str; 4] = ["gzip", "deflate", "br", "zstd"];

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(7470), ..ProptestConfig::default() })]

    #[test]
    fn the_scanner_agrees_with_serde_json(value in values(), pretty in any::<bool>()) {
        let text = if pretty { format!("{value:#}") } else { value.to_string() };
        prop_assert_eq!(rebuild(Json::new(text.as_bytes())), value.clone());
        let model = Json::new(text.as_bytes()).get("model").map(rebuild);
        prop_assert_eq!(model.as_ref(), value.get("model").filter(|model| !model.is_null()));
    }

    #[test]
    fn an_object_that_is_cut_short_has_no_fields(value in values(), cut in any::<prop::sample::Index>()) {
        let text = json!({"model": "m", "rest": value}).to_string();
        prop_assert_eq!(Json::new(&text.as_bytes()[..cut.index(text.len())]).fields(["model"]), None);
    }

    #[test]
    fn no_split_changes_the_signals_or_the_bytes(
        cuts in prop::collection::vec(0..12_usize, 0..120),
        ending in prop::sample::select(vec!["\n", "\r\n", "\r"]),
    ) {
        for (dialect, framing, text, signals) in streams() {
            let text = text.replace('\n', if framing == Framing::Lines && ending == "\r" { "\n" } else { ending });
            prop_assert_eq!(watch(dialect, framing, pieces(text.as_bytes(), &cuts)), (text.into_bytes(), signals));
        }
    }

    #[test]
    fn no_split_changes_a_compressed_stream(
        cuts in prop::collection::vec(1..9_usize, 0..60),
        coding in prop::sample::select(CODINGS.to_vec()),
    ) {
        let plain = streams()[1].2.as_bytes();
        let (mut decoder, mut decoded) = (decoder(coding), Vec::new());
        for piece in pieces(&compress(coding, plain), &cuts).into_iter().map(Some).chain([None]) {
            decoder.push(piece);
            while let Some(piece) = decoder.pull().unwrap() {
                decoded.extend_from_slice(&piece);
            }
        }
        prop_assert_eq!(decoded, plain);
    }
}

#[test]
fn the_last_of_a_repeated_key_wins_even_when_it_is_escaped() {
    let text = br#"{"model":"a","prompt":"\"model\":\"b\"","mod\u0065l":"c"}"#;
    assert_eq!(Json::new(text).get("model").unwrap().as_str().unwrap(), "c");
}

#[test]
fn depth_costs_no_stack() {
    let text = format!(r#"{{"a":{}{},"model":"m"}}"#, "[".repeat(1_000_000), "]".repeat(1_000_000));
    assert_eq!(Json::new(text.as_bytes()).get("model").unwrap().raw(), b"\"m\"");
}

fn signals_of(dialect: Dialect, framing: Framing, event: &[u8]) -> Vec<Signal> {
    let event = framing.parse(event);
    let mut signals = Vec::new();
    match dialect {
        Dialect::Llm(api) => signals.extend(api.read(&event)),
        _ => mcp::read_messages(&event.data, |signal| signals.push(signal)),
    }
    signals
}

#[test]
fn events_mean_what_the_providers_sdks_take_them_to_mean() {
    let failed = |code| format!(r#"data: {{"type":"response.failed","response":{{"error":{{"code":"{code}"}}}}}}"#);
    let error = |status: u16| Signal::End(Finding::StreamError(status.into()));
    let cases = [
        (Protocol::Openai, Framing::Sse, failed("image_too_small"), error(400)),
        (Protocol::Openai, Framing::Sse, failed("bio_policy"), error(400)),
        (Protocol::Openai, Framing::Sse, failed("server_error"), error(500)),
        (Protocol::Gemini, Framing::Sse, "{\n \"error\": {\n  \"code\": 429\n }\n}\n".to_owned(), error(429)),
        (Protocol::Ollama, Framing::Lines, r#"{"done":false,"completed":1,"total":9}"#.to_owned(), Signal::Token),
    ];
    for (protocol, framing, event, expected) in cases {
        let mut signals = Vec::new();
        signals.extend(signals_of(llm(protocol), framing, event.as_bytes()));
        if let [Signal::End(Finding::StreamError(report))] = signals.as_mut_slice() {
            report.clue = None;
        }
        assert_eq!(signals, [expected], "{event}");
    }
}

#[test]
fn a_fixed_list_says_how_it_may_be_cached_and_a_continued_call_may_not_be() {
    let id = mcp::Id::new(Json::new(b"1")).unwrap();
    let rpc = mcp::Rpc {
        id,
        method: mcp::Method::Other,
        progress_token: None,
        trace_parent: None,
        stateless: true,
        task: None,
        span: 0..0,
    };
    let reply: Value = serde_json::from_slice(&mcp::fixed_result(&rpc, r#"{"tools":[]}"#).unwrap()).unwrap();
    assert_eq!(reply["result"], json!({"tools": [], "resultType": "complete", "ttlMs": 0, "cacheScope": "private"}));
    assert!(mcp::continues_a_call(br#"{"params":{"name":"a","requestState":"x"}}"#));
    assert!(!mcp::continues_a_call(br#"{"params":{"name":"a","arguments":{"requestState":"x"}}}"#));
}
