//! Fuzz targets for the parsers that are written here. `scripts/fuzz` builds this in place of
//! `main`, and names the target in `FUZZ_TARGET`.

use std::sync::LazyLock;

use bytes::Bytes;
use serde_json::Value;

use crate::config::{self, Config, Env, Protocol, Url};
use crate::http::RequestHeader;
use crate::protocol::json::Json;
use crate::protocol::{self, Body, Dialect, Framing, Signal, Splitter, llm, mcp};

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
    Ok("json") => json,
    Ok("stream") => stream,
    Ok("request") => request,
    Ok("config") => |bytes| drop((config::parse(bytes, &Env::elsewhere()), config::parse(bytes, &Env::default()))),
    Ok("path") => path,
    Ok("sniff") => |bytes| drop(crate::capture::classify(bytes)),
    _ => panic!("FUZZ_TARGET must be json, stream, request, config, path or sniff"),
});

static CONFIG: LazyLock<Config> =
    LazyLock::new(|| config::parse(b"upstreams: {a: {url: 'http://a'}}", &Env::default()).expect("valid"));
static POST: LazyLock<RequestHeader> = LazyLock::new(|| RequestHeader::build("POST", b"/", None).expect("valid"));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));

fn describe(path: &str, body: &[u8]) -> protocol::Description {
    protocol::describe(&POST, path, Body::Whole(body), &CONFIG.upstreams[0], false)
}

/// Whatever serde_json reads as an object, the scanner reads with the same members.
fn json(bytes: &[u8]) {
    let scanned = Json::new(bytes);
    let _ = (scanned.fields(["model"]), scanned.each_element(drop), scanned.is_cut_short(), scanned.as_str());
    let Ok(Value::Object(members)) = serde_json::from_slice(bytes) else { return };
    for (key, value) in members {
        let [found] = scanned.fields([&key]).expect("a whole object");
        assert_eq!(serde_json::from_slice::<Value>(found.expect("a member").raw()).ok(), Some(value));
    }
}

/// The size of the pieces changes neither the signals nor the bytes.
fn stream(bytes: &[u8]) {
    let Some((size, bytes)) = bytes.split_first() else { return };
    let apis =
        [Protocol::Openai, Protocol::Anthropic, Protocol::Gemini, Protocol::Ollama, Protocol::Bedrock].map(llm::api_of);
    let watch = |framing: Framing, size: usize| {
        let (mut splitter, mut forwarded, mut signals) = (Splitter::new(framing), Vec::new(), Vec::<Signal>::new());
        for piece in bytes.chunks(size) {
            splitter.push(Bytes::copy_from_slice(piece));
            while let Some(event) = splitter.next_event() {
                let parsed = framing.parse(&event);
                signals.extend(apis.into_iter().flatten().filter_map(|api| api.read(&parsed)));
                mcp::read_messages(&parsed.data, |signal| signals.push(signal));
                forwarded.extend_from_slice(&event);
            }
        }
        assert_eq!([&forwarded[..], &splitter.take_rest()].concat(), bytes);
        signals
    };
    for framing in [Framing::Sse, Framing::Lines, Framing::Amazon] {
        assert_eq!(watch(framing, usize::from(size % 16) + 1), watch(framing, usize::MAX));
    }
    let _ = (mcp::lasting_result(bytes), mcp::read_error(500.into(), bytes));
    let _ = llm::read_error(500.into(), &http::HeaderMap::new(), bytes);
    for path in ["/chat/completions", "/messages", "/models/m:generateContent", "/api/chat", "/model/m/converse"] {
        let description = describe(path, br#"{"model":"m"}"#);
        if let (Dialect::Llm(api), Some(operation)) = (description.dialect, description.calls[0].operation) {
            let _ = (
                llm::read_piece(bytes),
                llm::read_beginning(api, operation, bytes),
                llm::read_body(api, operation, bytes),
            );
        }
    }
}

/// A reply to a valid call is valid and has its id, and a renamed call differs only in its model.
fn request(body: &[u8]) {
    let parsed = serde_json::from_slice::<Value>(body).ok();
    protocol::cache_key(&CONFIG.upstreams[0], &POST, "/", body, true);
    protocol::fingerprint(&POST, body, true);
    for rpc in describe("/mcp", body).calls.into_iter().filter_map(|call| call.rpc) {
        mcp::without(body, std::slice::from_ref(&rpc.span));
        if parsed.is_some() {
            let read = |text: &[u8]| serde_json::from_slice::<Value>(text).expect("valid JSON").get("id").cloned();
            assert_eq!(read(&mcp::with_result(&rpc, b"{}")), read(&body[rpc.span.clone()]));
        }
    }
    let names_model = Json::new(body).get("model").and_then(Json::as_str).is_some();
    let renamed = llm::rename_in_body("/chat/completions", &POST.headers, body, "other")
        .and_then(|change| Some(change.apply(body)?.0));
    if let (true, Some(Value::Object(mut expected)), Some(renamed)) = (names_model, parsed, renamed) {
        expected.insert("model".to_owned(), "other".into());
        assert_eq!(serde_json::from_slice::<Value>(&renamed).ok(), Some(expected.into()));
    }
}

/// A path that is let through stays under the prefix for a server that resolves it as browsers do.
fn path(bytes: &[u8]) {
    let Some(rest) = str::from_utf8(bytes).ok().filter(|rest| rest.bytes().all(|byte| byte.is_ascii_graphic())) else {
        return;
    };
    let Some(target) = crate::routing::path::join(&Url::parse("http://a/prefix").expect("valid"), &format!("/{rest}"))
    else {
        return;
    };
    let resolved = url::Url::parse(&format!("http://a{target}")).expect("valid");
    assert!(resolved.path().starts_with("/prefix/"), "{target} is {resolved}");
}
