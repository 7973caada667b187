//! Finds settings that are valid but can never take effect.

use super::file::{self, Protocol};
use super::{Config, Error, Settings, Upstream};
use crate::breaker::{Kind, Mode};

#[derive(Default)]
struct Warnings {
    found: Vec<Error>,
    /// The path of the section that is being looked at.
    section: Vec<String>,
}

pub(super) fn find(given: &file::File, config: &Config) -> Vec<Error> {
    let mut warnings = Warnings { section: vec!["defaults".to_owned()], ..Warnings::default() };
    warnings.timeouts(&given.defaults.layer(), &config.defaults);
    for (given, upstream) in given.upstreams.values().zip(&config.upstreams) {
        warnings.section = vec!["upstreams".to_owned(), upstream.name.clone()];
        warnings.upstream(given, upstream);
        for (key, kind, subjects) in [("tools", Kind::Tool, &given.tools), ("models", Kind::Model, &given.models)] {
            for (name, subject) in subjects {
                warnings.section = ["upstreams", &upstream.name, key, name].map(str::to_owned).into();
                warnings.subject(subject, kind, upstream, upstream.settings(kind, name));
            }
        }
    }
    warnings.found
}

impl Warnings {
    fn add(&mut self, applies: bool, key: &str, why: &str) {
        let path = self.section.iter().map(String::as_str).chain(key.split_terminator('.')).map(str::to_owned);
        self.found.extend(applies.then(|| Error {
            line: None,
            path: path.collect(),
            message: format!("has no effect: {why}"),
        }));
    }

    fn upstream(&mut self, given: &file::Upstream, upstream: &Upstream) {
        let enforces = |settings: &std::sync::Arc<Settings>| settings.rules.mode == Mode::Enforce;
        let can_be_down = upstream.tools.all().chain(upstream.models.all()).chain([&upstream.own]).any(enforces);
        self.add(upstream.critical && !can_be_down, "critical", "no circuit here is enforced");
        self.add(
            upstream.health_check.is_some() && upstream.own.rules.mode == Mode::Off,
            "health_check",
            "the breaker is off",
        );
        let (has_mcp, has_llm) = speaks(upstream.protocol);
        let file::Mcp { error_codes, reply_as } = &given.mcp;
        let sets_mcp = reply_as.is_some() || error_codes.timeout.or(error_codes.circuit_open).is_some();
        self.add(sets_mcp && !has_mcp, "mcp", "it is for MCP calls");
        self.protocol(&given.layer(), has_mcp, has_llm);
        self.timeouts(&given.layer(), &upstream.own);
        self.limits(given.max_concurrent.is_some(), &upstream.own);
    }

    fn subject(&mut self, given: &file::Subject, kind: Kind, upstream: &Upstream, settings: &Settings) {
        let (has_mcp, has_llm) = speaks(upstream.protocol);
        self.add(
            kind == Kind::Tool && !has_mcp && given.r#match.is_none(),
            "",
            "this upstream has no MCP calls, and the tool has no `match`",
        );
        self.add(kind == Kind::Model && !has_llm, "", "this upstream has no LLM calls");
        self.add(
            given.idempotent == Some(true) && !settings.recovery.is_on(),
            "idempotent",
            "there is no retry or fallback",
        );
        self.protocol(&given.layer(), kind == Kind::Tool && given.r#match.is_none(), kind == Kind::Model);
        self.timeouts(&given.layer(), settings);
        self.limits(given.max_concurrent.is_some(), settings);
    }

    fn protocol(&mut self, given: &file::Layer, has_mcp: bool, has_llm: bool) {
        let for_mcp = [
            ("timeouts.reset_on_progress", given.timeouts.reset_on_progress.is_some()),
            ("breaker.count_tool_errors", given.breaker.count_tool_errors.is_some()),
            ("breaker.failure_codes", given.breaker.failure_codes.is_some()),
            ("breaker.ignored_codes", given.breaker.ignored_codes.is_some()),
        ];
        for_mcp.into_iter().for_each(|(key, is_set)| self.add(is_set && !has_mcp, key, "it is for MCP calls"));
        self.add(given.timeouts.first_token.is_some() && !has_llm, "timeouts.first_token", "it is for LLM streams");
    }

    fn timeouts(&mut self, given: &file::Layer, settings: &Settings) {
        let (own, timeouts) = (&given.timeouts, &settings.timeouts);
        for (key, span) in
            [("timeouts.request", own.request), ("timeouts.first_token", own.first_token), ("timeouts.idle", own.idle)]
        {
            self.add(span.is_some_and(|span| span.0 > timeouts.max), key, "timeouts.max ends the call first");
        }
        let longest = timeouts.request.map(|request| request.max(timeouts.first_token.unwrap_or_default()));
        let slow =
            given.breaker.slow_calls.longer_than.and_then(|limit| limit.0).filter(|_| !timeouts.reset_on_progress);
        self.add(
            slow.zip(longest).is_some_and(|(slow, longest)| slow >= longest),
            "breaker.slow_calls.longer_than",
            "the call times out first",
        );
        let steps = given.fallback.as_deref().unwrap_or_default();
        let before_last = steps.split_last().map_or(steps, |(_, before)| before);
        self.add(
            before_last.iter().any(|step| step.respond.is_some()),
            "fallback",
            "no step after `respond` is reached",
        );
    }

    fn limits(&mut self, is_own: bool, settings: &Settings) {
        let mut limits = settings.budgets.iter().filter_map(|budget| budget.max_concurrent);
        let own = limits.next().filter(|_| is_own);
        self.add(own.is_some_and(|own| limits.any(|wider| wider < own)), "max_concurrent", "a limit above it is lower");
    }
}

/// Whether there can be MCP calls, and whether there can be LLM calls.
fn speaks(protocol: Protocol) -> (bool, bool) {
    (matches!(protocol, Protocol::Auto | Protocol::Mcp), !matches!(protocol, Protocol::Mcp | Protocol::Http))
}
