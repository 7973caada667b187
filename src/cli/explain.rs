//! `fuseline check --explain`. URLs and header values are left out, since they may be secrets.

use std::fmt::Debug;
use std::time::Duration;

use super::remote::printable;
use crate::breaker::Kind;
use crate::config::{Budget, Config, Fallback, McpReplies, Probe, Protocol, ReplyAs, Settings, Upstream};
use crate::policy::CallTimeouts;
use crate::protocol::Answer;

pub fn explain(config: &Config) -> String {
    let mut lines = Vec::new();
    for upstream in &config.upstreams {
        lines.push(format!("\n{}", upstream.name));
        lines.push(line("upstream", connection(upstream)));
        lines.extend(settings(upstream, Kind::Upstream, "", &upstream.own));
        let has_tools = matches!(upstream.protocol, Protocol::Auto | Protocol::Mcp);
        if has_tools {
            lines.push(line("mcp", replies(&upstream.mcp)));
        }
        let has_models = !matches!(upstream.protocol, Protocol::Mcp | Protocol::Http);
        for (kind, subjects, has_others) in
            [(Kind::Tool, &upstream.tools, has_tools), (Kind::Model, &upstream.models, has_models)]
        {
            let exact = subjects.exact.iter().map(|(name, settings)| (name.clone(), settings));
            let globs = subjects.globs.iter().map(|(glob, settings)| (glob.to_string(), settings));
            for (name, given) in
                exact.chain(globs).chain(has_others.then(|| ("(any other)".to_owned(), &subjects.other)))
            {
                lines.push(format!("\n{}", printable(&kind.circuit_name(&upstream.name, &name))));
                lines.extend(settings(upstream, kind, &name, given));
            }
        }
    }
    lines.into_iter().filter(|line| !line.is_empty()).map(|line| line + "\n").collect()
}

/// Empty if there is nothing to say.
fn line(title: &str, parts: impl IntoIterator<Item = Option<String>>) -> String {
    let parts: Vec<_> = parts.into_iter().flatten().collect();
    if parts.is_empty() { String::new() } else { format!("  {title:<9} {}", printable(&parts.join(", "))) }
}

fn span(key: &str, span: Duration) -> Option<String> {
    Some(format!("{key} {}", humantime::format_duration(span).to_string().replace(' ', "")))
}

fn value(key: &str, value: impl Debug) -> Option<String> {
    Some(format!("{key} {value:?}").to_lowercase())
}

fn list(key: &str, values: &[impl Debug]) -> Option<String> {
    value(key, values).filter(|_| !values.is_empty())
}

fn connection(upstream: &Upstream) -> Vec<Option<String>> {
    let check = upstream.health_check.as_ref().and_then(|check| match check.probe {
        Probe::Http(_) => span("health_check http every", check.interval),
        Probe::Tcp => span("health_check tcp every", check.interval),
        Probe::Mcp => span("health_check mcp every", check.interval),
    });
    vec![
        value("protocol", upstream.protocol),
        value("http_version", upstream.http_version),
        value("critical", upstream.critical),
        upstream.intercept.then(|| "tls.intercept".to_owned()),
        upstream.headless.then(|| "headless".to_owned()),
        value("endpoints", upstream.endpoints.len()).filter(|_| !upstream.endpoints.is_empty()),
        list("headers", &upstream.headers.iter().map(|(name, _)| name).collect::<Vec<_>>()),
        check,
    ]
}

fn replies(mcp: &McpReplies) -> [Option<String>; 3] {
    let reply_as = match mcp.reply_as {
        ReplyAs::Error => "error",
        ReplyAs::ToolResult => "tool_result",
    };
    [
        Some(format!("reply_as {reply_as}")),
        value("error_codes.timeout", mcp.timeout_code),
        value("error_codes.circuit_open", mcp.circuit_open_code),
    ]
}

fn settings(upstream: &Upstream, kind: Kind, name: &str, settings: &Settings) -> Vec<String> {
    let Settings { timeouts, rules, judging, recovery, .. } = settings;
    let is_llm = kind == Kind::Model || !matches!(upstream.protocol, Protocol::Auto | Protocol::Mcp | Protocol::Http);
    let [whole, streamed] =
        [Answer::Head, Answer::FirstToken].map(|answer| CallTimeouts::new(timeouts, answer, is_llm));
    let slow = rules.slow_calls.map(|slow| {
        let limit =
            slow.longer_than.and_then(|limit| span("longer_than", limit)).unwrap_or("longer_than auto".to_owned());
        format!("slow_calls {limit} above {} of {} calls", slow.rate.above, slow.rate.min_calls)
    });
    let retry = recovery.retry.into_iter().flat_map(|retry| {
        [
            value("attempts", retry.attempts),
            value("budget", retry.budget),
            span("backoff", retry.backoff),
            span("max_backoff", retry.max_backoff),
        ]
    });
    vec![
        line(
            "timeouts",
            [
                span("connect", timeouts.connect),
                span("request", whole.answer),
                (kind == Kind::Upstream && upstream.protocol == Protocol::Auto && timeouts.request.is_none())
                    .then(|| "for LLM calls 10m".to_owned()),
                span("first_token", streamed.answer).filter(|_| kind == Kind::Model),
                span("idle", whole.idle),
                span("max", timeouts.max),
                timeouts.reset_on_progress.then(|| "reset_on_progress".to_owned()),
            ],
        ),
        line(
            "breaker",
            [
                value("mode", rules.mode),
                value("failure_threshold", rules.failure_threshold),
                span("window", rules.window),
                rules.failure_rate.map(|rate| format!("failure_rate above {} of {} calls", rate.above, rate.min_calls)),
                slow,
            ],
        ),
        line(
            "recovery",
            [
                span("recovery_timeout", rules.recovery_timeout),
                value("backoff_multiplier", rules.backoff_multiplier),
                span("max_recovery_timeout", rules.max_recovery_timeout),
            ],
        ),
        line(
            "probes",
            [
                value("early_probes", rules.early_probes),
                value("half_open_max_calls", rules.half_open_max_calls),
                value("success_threshold", rules.success_threshold),
                value("success_ratio", rules.success_ratio),
            ],
        ),
        line(
            "judging",
            [
                list("failure_statuses", &judging.failure_statuses),
                list("ignored_statuses", &judging.ignored_statuses),
                list("failure_codes", &judging.failure_codes),
                list("ignored_codes", &judging.ignored_codes),
                judging.count_tool_errors.then(|| "count_tool_errors".to_owned()),
            ],
        ),
        line("retry", retry.chain([recovery.idempotent.then(|| "idempotent".to_owned())])),
        line("fallback", recovery.fallback.iter().map(step)),
        line("limits", upstream.budgets(kind, name).into_iter().flat_map(|budget| limits(budget))),
    ]
}

fn step(step: &Fallback) -> Option<String> {
    match step {
        Fallback::Cached(age) => span("cached", *age),
        Fallback::Respond(_) => Some("respond".to_owned()),
        Fallback::Elsewhere { upstream, model } => {
            let parts =
                [("upstream", upstream), ("model", model)].map(|(key, name)| Some(format!("{key} {}", name.as_ref()?)));
            Some(parts.into_iter().flatten().collect::<Vec<_>>().join(" "))
        }
    }
}

fn limits(budget: &Budget) -> [Option<String>; 2] {
    let owner = if budget.name == "*" { "all upstreams" } else { &budget.name };
    let rate = budget.rate.and_then(|rate| {
        let burst = rate.burst.map(|burst| format!(" burst {burst}")).unwrap_or_default();
        Some(format!("{}{burst} for {owner}", span(&format!("rate_limit {} per", rate.requests), rate.per)?))
    });
    [budget.max_concurrent.map(|most| format!("max_concurrent {most} for {owner}")), rate]
}
