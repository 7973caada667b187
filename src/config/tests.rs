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

fn responding(value: &str) -> String {
    meaning(with_upstream(&format!("fallback:\n      respond: {value}")))
}

fn header(value: &str) -> Result<String, Error> {
    let config = read(with_upstream(&format!("headers:\n      x: {value}")))?;
    Ok(String::from_utf8_lossy(config.upstreams[0].headers[0].1.as_bytes()).into_owned())
}

#[test]
fn text_keeps_its_spelling_whatever_yaml_would_make_of_it() {
    for text in ["yes", "Off", "010", "1e3", "1.10", "0x1F", "1_000", "+1", "-0", ".inf", "1e999", "2024-01-01"] {
        assert_eq!(header(text).unwrap(), text);
        assert_eq!(responding(text), responding(&format!("'{text}'")));
    }
    assert_ne!(responding("1.10"), responding("1.1"));
}

#[test]
fn a_standard_tag_changes_nothing_and_another_is_refused() {
    for (tagged, text) in [("!!str 010", "010"), ("!!int ${NONE:-7}", "7"), ("!!binary aGk=", "aGk=")] {
        assert_eq!(header(tagged).unwrap(), text);
    }
    assert_eq!(meaning(CLEAN.replace("defaults:", "defaults: !mine")), meaning(CLEAN));
    for tagged in ["!s3cret", "!env s3cret", "!int s3cret", "! s3cret"] {
        let error = header(tagged).unwrap_err().to_string();
        assert!(error.starts_with("line 5: upstreams.a.headers.x: YAML tags are not supported"), "{error}");
        assert!(!error.contains("s3cret"));
    }
}

#[test]
fn typography_is_refused_only_where_it_is_not_quoted() {
    for (text, problem) in [("“a”", "curly quotes"), ("a\u{A0}b", "a no-break or invisible space")] {
        assert!(header(text).unwrap_err().message.starts_with(problem));
        assert_eq!(responding(&format!("|-\n        {text}")), responding(&format!("'{text}'")));
        assert!(read(with_upstream(&format!("x-note: |-\n      {text}")).trim_end()).is_ok());
    }
}

#[test]
fn stray_control_characters_and_byte_order_marks_do_no_harm() {
    // The first comment is an apostrophe that was decoded as Latin-1 and saved again.
    for tail in ["# itâ\u{80}\u{99}s", "# page\u{C}", "\u{FEFF}", "\u{FEFF}# a second file", "\u{FEFF}---"] {
        assert_eq!(meaning(format!("{CLEAN}{tail}\n")), meaning(CLEAN), "{tail:?}");
    }
    assert_eq!(responding("'\u{1B}[1m\u{7F}'"), responding(r#""\e[1m\x7F""#));
}

#[test]
fn a_merge_prefers_own_keys_and_then_the_earlier_source() {
    let anchors = "x-a: &a {request: 1, connect: 2}\nx-b: &b {connect: 3, idle: 4}\n";
    let with = |timeouts: &str| meaning(format!("{anchors}{}", with_upstream(&format!("timeouts: {timeouts}"))));
    for key in ["<<", "'<<'", "!!merge <<"] {
        assert_eq!(with(&format!("{{{key}: [*a, *b], request: 9}}")), with("{request: 9, connect: 2, idle: 4}"));
    }
}

#[test]
fn keys_are_compared_as_text() {
    assert!(read(with_upstream("tools: {1: , 01: , 0x1: }")).is_ok());
    let error = read(with_upstream("tools: {1: , '1': }")).unwrap_err();
    assert_eq!(error.to_string(), "line 4: upstreams.a.tools.1: duplicate key, first on line 4");
}

#[test]
fn one_anchor_may_serve_a_large_file() {
    let tools: String = (0..2000).map(|number| format!("\n      t{number}: {{<<: *tool}}")).collect();
    let file = format!("x-tool: &tool {{timeouts: {{request: 1}}}}\n{}", with_upstream(&format!("tools:{tools}")));
    assert!(read(file).is_ok());
    let nested = |depth: usize| read(format!("x-deep: {}{}", "[".repeat(depth), "]".repeat(depth)));
    assert!(nested(32).is_ok());
    assert_eq!(nested(33).unwrap_err().message, "nested too deeply");
}

#[test]
fn a_mistake_behind_an_alias_has_the_line_of_the_anchor() {
    let with = |anchored: &str| read(format!("x-t: &t\n  {anchored}\n{}", with_upstream("timeouts: *t")));
    let error = with("requst: 1").unwrap_err().to_string();
    assert_eq!(error, "line 2: upstreams.a.timeouts.requst: unknown key; did you mean `request`?");
    assert_eq!(with("request: 2h").unwrap().warnings[0].line, Some(2));
}

#[test]
fn a_syntax_error_has_its_line_and_a_hint() {
    for (body, hint) in [
        ("headers: {a: ${KEY}}", "put quotes around ${NAME}"),
        ("tools:\n      *: {}", "quote a name that begins with `*`"),
        ("critical: true\n\theadless: true", "indent with spaces, not tabs"),
    ] {
        let error = read(with_upstream(body)).unwrap_err();
        assert!(error.message.starts_with("not valid YAML") && error.message.ends_with(hint), "{error}");
        assert_eq!(error.line, Some(3 + body.lines().count()), "{error}");
    }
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
