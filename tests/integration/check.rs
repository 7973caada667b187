//! `fuseline check`, and the files that it accepts and refuses.

use std::fs;

use crate::support::{Launch, Proxy, Upstream, fuseline, noise, output_of};

const SMALLEST: &str = "upstreams:\n  api:\n    url: http://127.0.0.1:8080/mcp\n";

async fn check(content: impl AsRef<[u8]>) -> (Option<i32>, String) {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("test.yaml"), content).unwrap();
    let mut command = fuseline();
    command.current_dir(directory.path()).args(["check", "test.yaml"]);
    output_of(command).await
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(to_bytes).collect()
}

#[tokio::test]
async fn files_as_people_save_them_are_accepted() {
    let with = |lines: &str| format!("{SMALLEST}{lines}\n").into_bytes();
    let mut refused = Vec::new();
    for (name, content) in [
        ("smallest", with("")),
        ("BOM", format!("\u{feff}{SMALLEST}").into_bytes()),
        ("UTF-16 LE", utf16(SMALLEST, u16::to_le_bytes)),
        ("UTF-16 BE", utf16(SMALLEST, u16::to_be_bytes)),
        ("CRLF", SMALLEST.replace('\n', "\r\n").into_bytes()),
        ("Latin-1 comment", [b"# caf\xe9\n", SMALLEST.as_bytes()].concat()),
        ("document markers", format!("---\n{SMALLEST}...\n").into_bytes()),
        ("JSON", br#"{"upstreams": {"api": {"url": "http://127.0.0.1:8080"}}}"#.to_vec()),
        ("merge key", with("  one: &one {url: \"http://127.0.0.1:1\"}\n  two: {<<: *one, critical: true}")),
        ("quoted numbers", with("    breaker: {failure_threshold: \"3\", success_ratio: '0.5'}")),
        ("yes and no", with("    critical: yes\nreadiness: {fail_when_all_open: no}")),
        ("bare off", with("    breaker:\n      mode: off")),
        ("empty sections", with("    breaker:\n    tools:\ndefaults:\nlisten:")),
        ("durations", with("    timeouts: {connect: 1.5s, request: 30 s, idle: 1m30s, first_token: 500ms, max: 600}")),
        ("letter case", with("    protocol: MCP\n  loud: {url: \"HTTP://LOCALHOST\", breaker: {mode: Observe}}")),
    ] {
        let (code, output) = check(content).await;
        if code != Some(0) {
            refused.push(format!("{name}: {output}"));
        }
    }
    assert!(refused.is_empty(), "{}", refused.join("\n"));
}

#[tokio::test]
async fn an_untidy_file_means_the_same_as_a_clean_one() {
    let upstream = Upstream::obedient();
    let file = [
        "\u{feff}---",
        "upstreams:",
        "  first: &base",
        &format!("    url: HTTP://{}", upstream.address),
        "    critical: Yes",
        "    breaker: {failure_threshold: \"1\", recovery_timeout: 200 s}",
        "  api:",
        "    <<: *base",
        "    tools:",
    ]
    .join("\r\n");
    let proxy = Proxy::start(file).await;
    proxy.draw("api", &[500]).await;
    assert!((180..=200).contains(&proxy.get("/api").await.retry_after()));
    assert!(!proxy.is_ready().await);
}

#[tokio::test]
async fn a_mistake_is_reported_with_its_line_its_path_and_the_nearest_spelling() {
    let mut wrong = Vec::new();
    for (fourth_line, path, hint) in [
        ("    critcal: true", "upstreams.api.critcal", "critical"),
        ("    breaker: {failure_treshold: 3}", "upstreams.api.breaker.failure_treshold", "failure_threshold"),
        ("default: {}", "default", "defaults"),
        ("    protocol: opnai", "upstreams.api.protocol", "openai"),
        ("    url: http://127.0.0.1:1", "upstreams.api.url", ""),
        ("    critical: perhaps", "upstreams.api.critical", ""),
        ("    breaker: {failure_threshold: 0}", "upstreams.api.breaker.failure_threshold", ""),
        ("    breaker: {half_open_max_calls: -1}", "upstreams.api.breaker.half_open_max_calls", ""),
        ("    breaker: {success_ratio: 1.5}", "upstreams.api.breaker.success_ratio", ""),
        ("    breaker: {backoff_multiplier: 0.5}", "upstreams.api.breaker.backoff_multiplier", ""),
        ("    breaker: {failure_statuses: [42]}", "upstreams.api.breaker.failure_statuses", ""),
        ("    breaker: {recovery_timeout: 2m, max_recovery_timeout: 1m}", "upstreams.api.breaker", ""),
        ("    timeouts: {request: soon}", "upstreams.api.timeouts.request", ""),
        ("    timeouts: {request: -5}", "upstreams.api.timeouts.request", ""),
        ("    timeouts: {request: 1e300}", "upstreams.api.timeouts.request", ""),
        ("    headers: {x-key: \"${FUSELINE_TEST_UNSET}\"}", "upstreams.api.headers", "FUSELINE_TEST_UNSET"),
        ("    headers: {\"x key\": value}", "upstreams.api.headers", ""),
        ("  other: {url: \"https://127.0.0.1\", tls: {ca_file: missing.pem}}", "upstreams.other.tls", ""),
        ("  other: {url: \"ftp://127.0.0.1\"}", "upstreams.other.url", ""),
        ("  other: {critical: true}", "upstreams.other", "url"),
        ("listen: {proxy: nowhere}", "listen.proxy", ""),
        ("\tcritical: true", "", ""),
    ] {
        let (code, output) = check(format!("{SMALLEST}{fourth_line}\n")).await;
        let problem = output.split_once(&format!("test.yaml:4: {path}")).map(|(_, problem)| problem);
        if code != Some(1) || !problem.is_some_and(|problem| problem.contains(hint)) {
            wrong.push(format!("{fourth_line:?}: exit {code:?}, {output:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[tokio::test]
async fn a_file_that_is_no_configuration_is_refused_without_a_crash() {
    let doubling: String = (1..40).map(|level| format!("k{level}: &k{level} [*k{0}, *k{0}]\n", level - 1)).collect();
    for (name, content) in [
        ("empty", Vec::new()),
        ("a list", b"- one\n- two\n".to_vec()),
        ("noise", noise(4096)),
        ("half a UTF-16 unit", b"\xff\xfeu".to_vec()),
        ("two documents", format!("{SMALLEST}---\n{SMALLEST}").into_bytes()),
        ("deep nesting", format!("upstreams: {}", "[".repeat(50_000)).into_bytes()),
        ("an alias to itself", b"upstreams: &all {api: *all}".to_vec()),
        ("aliases that double", format!("k0: &k0 x\n{doubling}").into_bytes()),
    ] {
        let (code, output) = check(content).await;
        assert!(code == Some(1) && output.contains("test.yaml"), "{name}: exit {code:?}, {output}");
    }
}

#[tokio::test]
async fn run_refuses_what_check_refuses() {
    let (code, output) = Launch::new(format!("{SMALLEST}    critcal: true\n")).output().await;
    assert!(code == Some(1) && output.contains("fuseline.yaml:4: upstreams.api.critcal"), "exit {code:?}, {output}");
}
