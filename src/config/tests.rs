//! The reader, from bytes to settings.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::breaker::{Kind, Mode};

const CLEAN: &str = "\
defaults:
  timeouts: {request: 30s}
  breaker: {failure_threshold: 3, mode: off, count_tool_errors: true}
upstreams:
  a: {url: 'http://host:8080/mcp', protocol: mcp}
";

fn read(text: impl AsRef<[u8]>) -> Result<Config, Error> {
    parse(text.as_ref(), &Env::with(&[("KEY", "s3cret\n"), ("TOOL_CIRCUIT_BREAKER_WINDOW", "7")]))
}

fn meaning(text: impl AsRef<[u8]>) -> String {
    let config = read(text).unwrap();
    format!("{:?}", config.upstreams.iter().map(|it| (&it.url, it.protocol, &it.own)).collect::<Vec<_>>())
}

fn with_upstream(body: &str) -> String {
    format!("upstreams:\n  a:\n    url: http://host\n    {body}\n")
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let utf16 = |text: String, to: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(to).collect::<Vec<u8>>();
    let saved = [
        format!("\u{FEFF}{CLEAN}").into_bytes(),
        utf16(format!("\u{FEFF}{CLEAN}"), u16::to_le_bytes),
        utf16(format!("\u{FEFF}{CLEAN}"), u16::to_be_bytes),
        utf16(CLEAN.to_owned(), u16::to_le_bytes),
        CLEAN.replace('\n', "\r\n").into_bytes(),
        [b"# caf\xE9\n", CLEAN.as_bytes()].concat(),
        format!("---\n{CLEAN}...\n---\n").into_bytes(),
    ];
    for bytes in saved {
        assert_eq!(meaning(&bytes), meaning(CLEAN), "{}", bytes.escape_ascii());
    }
}

#[test]
fn a_value_means_the_same_however_it_is_spelled() {
    let spellings = [
        ("30s", "30"),
        ("30s", "30 s"),
        ("30s", "'0.5m'"),
        ("30s", "29s 1000MS"),
        ("3,", "\"3\","),
        ("3,", "3.0,"),
        ("true", "Yes"),
        ("off", "OFF"),
        ("off", "false"),
        ("protocol: mcp", "protocol: MCP"),
        ("http://host", "HTTP://Host"),
        ("upstreams:", "listen:\nreadiness: ~\nupstreams:"),
        ("defaults:\n  timeouts: {request: 30s}", "x-base: &base {timeouts: {request: 30s}}\ndefaults:\n  <<: *base"),
    ];
    for (clean, other) in spellings {
        assert!(CLEAN.contains(clean));
        assert_eq!(meaning(CLEAN.replace(clean, other)), meaning(CLEAN), "{other}");
    }
    assert_eq!(meaning(r#"{"upstreams":{"a":{"url":"http://host"}}}"#), meaning(with_upstream("")));
}

#[test]
fn an_error_gives_the_line_the_path_and_the_cause() {
    let cases = [
        ("breaker: {failure_treshold: 1}", "breaker.failure_treshold: unknown key; did you mean `failure_threshold`?"),
        ("url: http://other", "url: duplicate key, first on line 3"),
        ("protocol: opnai", "protocol: unknown value; did you mean `openai`?"),
        ("timeouts: {request: 0}", "timeouts.request: must be at least 1ms"),
        ("timeouts: {request: soon}", "timeouts.request: expected a duration"),
        ("timeouts: {request: '1,5'}", "timeouts.request: a comma in a number is ambiguous"),
        ("timeouts: {request: .nan}", "timeouts.request: expected a duration"),
        ("breaker: {failure_threshold: 010}", "breaker.failure_threshold: a leading zero"),
        ("breaker: {failure_threshold: 2.5}", "breaker.failure_threshold: expected a whole number"),
        ("breaker: {failure_rate: {above: 50}}", "breaker.failure_rate.above: must be above 0 and at most 1"),
        ("breaker: {recovery_timeout: 9m, max_recovery_timeout: 1m}", "breaker.recovery_timeout: is longer"),
        ("headers: {a: '${MISSING}'}", "headers.a: the environment variable MISSING is unset"),
        ("tls: {ca_file: ca.pem}", "tls: has no effect"),
        ("tools: {'a*': {match: GET /x}}", "tools.a*: a route needs an exact name"),
    ];
    for (body, expected) in cases {
        let error = read(with_upstream(body)).unwrap_err().to_string();
        assert!(error.starts_with(&format!("line 4: upstreams.a.{expected}")), "{error}");
    }
}

#[test]
fn no_error_repeats_a_secret() {
    for body in ["protocol: ${KEY}", "critical: ${KEY}", "timeouts:\n      max: ${KEY}", "tls: ${KEY}"] {
        assert!(!read(with_upstream(body)).unwrap_err().to_string().contains("s3cret"));
    }
    let config = read(with_upstream("headers: {a: 'x ${KEY} $${KEY} ${NONE:-y}'}")).unwrap();
    assert_eq!(config.upstreams[0].headers[0].1, "x s3cret ${KEY} y");
}

#[test]
fn settings_inherit_key_by_key() {
    let config = read(
        "defaults: {timeouts: {request: 1, connect: 2}}
upstreams:
  a:
    url: http://host
    breaker: {failure_threshold: 9}
    tools:
      '*': {timeouts: {request: 3}}
      'look*': {timeouts: {request: 4}, breaker: {mode: observe}}
      lookup: {timeouts: {request: 5}}",
    );
    let upstream = &config.unwrap().upstreams[0];
    let seconds = |kind, name| upstream.settings(kind, name).timeouts.request.unwrap().as_secs();
    assert_eq!(
        [("other", 3), ("looking", 4), ("lookup", 5)].map(|(name, want)| seconds(Kind::Tool, name) == want),
        [true; 3]
    );
    assert_eq!(seconds(Kind::Model, "lookup"), 1);
    let exact = upstream.settings(Kind::Tool, "lookup");
    assert_eq!((exact.rules.mode, exact.rules.failure_threshold), (Mode::Observe, 9));
    assert_eq!((exact.timeouts.connect, exact.rules.window), (Duration::from_secs(2), Duration::from_secs(7)));
    assert_eq!(upstream.own.rules.window, Duration::from_secs(300));
}

#[test]
fn a_file_cannot_use_up_the_memory_or_the_stack() {
    let level = |n: usize| format!("x-{}: &a{} [{}]\n", n + 1, n + 1, format!("*a{n},").repeat(10));
    let bomb: String = ["x-0: &a0 [x]\n".to_owned()].into_iter().chain((0..12).map(level)).collect();
    assert!(read(bomb).unwrap_err().message.contains("aliases expand too far"));
    assert!(read("[".repeat(100_000)).is_err());
    assert!(read("#".repeat(text::MAX_FILE - CLEAN.len() - 1) + "\n" + CLEAN).is_ok());
    assert!(read("#".repeat(text::MAX_FILE - CLEAN.len()) + "\n" + CLEAN).unwrap_err().message.contains("1 MiB"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(7470), ..ProptestConfig::default() })]

    #[test]
    fn damage_gives_a_message_and_never_a_panic(edits in prop::collection::vec((0..CLEAN.len(), any::<u8>()), 1..4)) {
        let mut bytes = CLEAN.as_bytes().to_vec();
        edits.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        prop_assert!(read(bytes).err().is_none_or(|error| !error.message.is_empty()));
    }
}
