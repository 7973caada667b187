//! Decides whether a finding is a failure, and whose.
//!
//! A status alone misleads: real servers answer 500 to a prompt that is too long, and 400 to an
//! empty account. So what an error says of itself comes before its status, and only what the user
//! wrote comes before that.

use crate::breaker::{Failure, Outcome, Reason};
use crate::config::Judging;
use crate::protocol::{Clue, Finding, Meaning, StatusReport};

/// The kind of call that is judged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traffic {
    /// To an upstream that serves nothing but plain HTTP. Only its status is known.
    Plain,
    Inference,
    /// MCP, and side traffic.
    Other,
}

/// What the call's own circuit has seen lately.
#[derive(Clone, Copy, Debug, Default)]
pub struct Recent {
    /// The tool or model has worked, so its name is no mistake.
    pub name_exists: bool,
    /// A call has lost its connection since the last success.
    pub is_suspect: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Judgement {
    pub ruling: Ruling,
    /// Which rule decided, for the log.
    pub rule: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruling {
    Success,
    Neutral,
    /// A server's error that is the caller's own doing. No circuit counts it, but a fallback runs.
    Excused,
    Failure(Failure, Blame),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    Upstream,
    /// A 502 or 503, which is the upstream's unless its other tools work.
    Gateway,
    /// A connection that died, which is the tool's or model's if it happens there again.
    Connection,
    /// The tool, model or route; the upstream if the call has none.
    Subject,
    /// One credential's use of the model.
    Credential,
}

impl Ruling {
    pub fn outcome(self) -> Outcome {
        match self {
            Self::Success => Outcome::Success,
            Self::Neutral | Self::Excused => Outcome::Neutral,
            Self::Failure(..) => Outcome::Failure,
        }
    }

    pub fn failure(self) -> Option<Failure> {
        if let Self::Failure(failure, _) = self { Some(failure) } else { None }
    }

    fn by(self, rule: &'static str) -> Judgement {
        Judgement { ruling: self, rule }
    }
}

/// `recent` takes a lock, so it is asked only where it can change the ruling.
pub fn judge(finding: Finding, traffic: Traffic, judging: &Judging, recent: impl FnOnce() -> Recent) -> Judgement {
    let fails = |reason: Reason, blame| Ruling::Failure(reason.into(), blame);
    let fails_with = |reason: Reason, evidence, blame| Ruling::Failure(Failure { evidence, ..reason.into() }, blame);
    match finding {
        Finding::Answered => Ruling::Success.by("answered"),
        Finding::Nothing(_) => Ruling::Neutral.by("nothing_learned"),
        Finding::Status(report) => judge_status(report, Reason::Status, traffic, judging, recent),
        Finding::StreamError(report) => judge_status(report, Reason::StreamError, traffic, judging, recent),
        Finding::RpcError(code, clue) => judge_rpc_error(code, clue, judging, recent),
        Finding::ToolError if judging.count_tool_errors => {
            fails(Reason::ToolError, Blame::Subject).by("count_tool_errors")
        }
        Finding::ToolError => Ruling::Neutral.by("tool_error"),
        Finding::NoAnswer(instead) => fails_with(Reason::NoAnswer, Some(instead), Blame::Subject).by("no_answer"),
        Finding::Unreachable(Reason::Reset, cause) if traffic != Traffic::Plain => {
            fails_with(Reason::Reset, Some(cause), Blame::Connection).by("connection_lost")
        }
        Finding::Unreachable(reason, cause) => fails_with(reason, Some(cause), Blame::Upstream).by("unreachable"),
        Finding::Stale if traffic != Traffic::Plain && recent().is_suspect => {
            fails(Reason::Reset, Blame::Connection).by("connection_lost")
        }
        Finding::Stale => Ruling::Neutral.by("stale_connection"),
        Finding::Cut(cause) => fails_with(Reason::CutStream, cause, Blame::Subject).by("cut_stream"),
        Finding::Timeout => fails(Reason::Timeout, Blame::Subject).by("timeout"),
        Finding::Abandoned => {
            let failure = Failure { evidence: Some("the caller gave up"), caller_left: true, ..Reason::Timeout.into() };
            Ruling::Failure(failure, Blame::Subject).by("silent_upstream")
        }
    }
}

fn judge_status(
    report: StatusReport,
    reason: Reason,
    traffic: Traffic,
    judging: &Judging,
    recent: impl FnOnce() -> Recent,
) -> Judgement {
    let StatusReport { status, retry_after, clue } = report;
    let fails = |reason: Reason, blame| {
        let evidence = clue.map(|clue| clue.words);
        Ruling::Failure(Failure { code: Some(status.into()), retry_after, evidence, ..reason.into() }, blame)
    };
    let blame = match (status, traffic) {
        (502 | 503, Traffic::Plain) => Blame::Upstream,
        (502 | 503, Traffic::Other) => Blame::Gateway,
        _ => Blame::Subject,
    };
    if judging.ignored_statuses.contains(&status) {
        return Ruling::Neutral.by("ignored_statuses");
    }
    if judging.failure_statuses.contains(&status) {
        return fails(reason, blame).by("failure_statuses");
    }
    let is_inference = traffic == Traffic::Inference;
    let is_server_error = status >= 500;
    let is_about_account = matches!(status, 402 | 429) && is_inference;
    let excused = if is_server_error || is_about_account { Ruling::Excused } else { Ruling::Neutral };
    // An error inside a 200 is taken for a 500 only for want of a status.
    let is_guess = reason == Reason::StreamError && status == 500;
    match clue.map(|clue| clue.meaning) {
        _ if status < 400 => Ruling::Success.by("answered"),
        Some(Meaning::Mistake) => excused.by("callers_mistake"),
        _ if status == 402 && is_inference => fails(Reason::Account, Blame::Credential).by("account"),
        Some(Meaning::UnknownName) if is_server_error && recent().name_exists => {
            fails(reason, Blame::Subject).by("name_has_worked")
        }
        Some(Meaning::UnknownName) => excused.by("callers_mistake"),
        Some(Meaning::BadRequest) if status == 500 => excused.by("callers_mistake"),
        _ if status == 501 && traffic != Traffic::Plain => excused.by("not_implemented"),
        _ if status == 429 && is_inference => fails(Reason::RateLimited, Blame::Credential).by("rate_limited"),
        Some(Meaning::Account) if is_inference && (!is_server_error || is_guess) => {
            fails(Reason::Account, Blame::Credential).by("account")
        }
        Some(Meaning::Outage) if is_inference => fails(reason, blame).by("reported_outage"),
        _ if is_server_error => fails(reason, blame).by("server_error"),
        _ => Ruling::Neutral.by("client_error"),
    }
}

fn judge_rpc_error(code: i32, clue: Option<Clue>, judging: &Judging, recent: impl FnOnce() -> Recent) -> Judgement {
    let failure = Failure { code: Some(code), evidence: clue.map(|clue| clue.words), ..Reason::RpcError.into() };
    let fails = Ruling::Failure(failure, Blame::Subject);
    // -32002 is "resource not found".
    let is_server_error = code == -32603 || ((-32019..=-32000).contains(&code) && code != -32002);
    match clue.map(|clue| clue.meaning) {
        _ if judging.ignored_codes.contains(&code) => Ruling::Neutral.by("ignored_codes"),
        _ if judging.failure_codes.contains(&code) => fails.by("failure_codes"),
        _ if !is_server_error => Ruling::Neutral.by("client_error"),
        Some(Meaning::UnknownName) if recent().name_exists => fails.by("name_has_worked"),
        Some(Meaning::Mistake | Meaning::UnknownName) => Ruling::Excused.by("callers_mistake"),
        _ => fails.by("server_error"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(status: u16, meaning: Option<Meaning>) -> Finding {
        Finding::Status(StatusReport { clue: meaning.map(|meaning| Clue { meaning, words: "" }), ..status.into() })
    }

    fn blame(ruling: Ruling) -> Option<Blame> {
        if let Ruling::Failure(_, blame) = ruling { Some(blame) } else { None }
    }

    #[test]
    fn what_an_error_says_comes_before_its_status() {
        use Traffic::{Inference, Other, Plain};
        for (finding, traffic, rule, blamed) in [
            (status(500, Some(Meaning::Mistake)), Inference, "callers_mistake", None),
            (status(429, Some(Meaning::Mistake)), Inference, "callers_mistake", None),
            (status(402, Some(Meaning::Mistake)), Inference, "callers_mistake", None),
            (status(400, Some(Meaning::Account)), Inference, "account", Some(Blame::Credential)),
            (status(503, Some(Meaning::Account)), Inference, "server_error", Some(Blame::Subject)),
            (status(503, Some(Meaning::BadRequest)), Inference, "server_error", Some(Blame::Subject)),
            (status(424, Some(Meaning::Outage)), Inference, "reported_outage", Some(Blame::Subject)),
            (status(429, None), Other, "client_error", None),
            (status(501, None), Other, "not_implemented", None),
            (status(503, None), Other, "server_error", Some(Blame::Gateway)),
            (status(501, None), Plain, "server_error", Some(Blame::Subject)),
            (status(503, None), Plain, "server_error", Some(Blame::Upstream)),
        ] {
            let judgement = judge(finding, traffic, &Judging::default(), Recent::default);
            assert_eq!((judgement.rule, blame(judgement.ruling)), (rule, blamed), "{finding} to {traffic:?}");
        }
    }

    #[test]
    fn an_unknown_name_or_a_stale_connection_fails_only_in_the_light_of_earlier_calls() {
        let seen_before = Recent { name_exists: true, is_suspect: true };
        for finding in [status(503, Some(Meaning::UnknownName)), Finding::Stale] {
            let outcome = |recent| judge(finding, Traffic::Inference, &Judging::default(), || recent).ruling.outcome();
            assert_eq!((outcome(Recent::default()), outcome(seen_before)), (Outcome::Neutral, Outcome::Failure));
        }
    }
}
