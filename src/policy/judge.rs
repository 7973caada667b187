//! Decides whether a finding is a failure, and whose.

use crate::breaker::{Failure, Outcome, Reason};
use crate::config::Judging;
use crate::protocol::Finding;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruling {
    Success,
    Neutral,
    Failure(Failure, Blame),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    Upstream,
    /// The tool or model; the upstream if the call names neither.
    Subject,
    /// One credential's use of the model.
    Credential,
}

impl Ruling {
    pub fn outcome(self) -> Outcome {
        match self {
            Self::Success => Outcome::Success,
            Self::Neutral => Outcome::Neutral,
            Self::Failure(..) => Outcome::Failure,
        }
    }

    pub fn failure(self) -> Option<Failure> {
        if let Self::Failure(failure, _) = self { Some(failure) } else { None }
    }
}

pub fn judge(finding: Finding, is_llm: bool, judging: &Judging) -> Ruling {
    let failure = |reason, code, blame| Ruling::Failure(Failure { reason, code, retry_after: None }, blame);
    let by_status = |status: u16, reason, retry_after| {
        let (reason, blame) = match status {
            _ if judging.ignored_statuses.contains(&status) => return Ruling::Neutral,
            502 | 503 if !is_llm => (reason, Blame::Upstream),
            _ if status >= 500 || judging.failure_statuses.contains(&status) => (reason, Blame::Subject),
            429 if is_llm => (Reason::RateLimited, Blame::Credential),
            400.. => return Ruling::Neutral,
            _ => return Ruling::Success,
        };
        Ruling::Failure(Failure { reason, code: Some(status.into()), retry_after }, blame)
    };
    match finding {
        Finding::Answered => Ruling::Success,
        Finding::Status { code, retry_after } => by_status(code, Reason::Status, retry_after),
        Finding::StreamError(status) => by_status(status, Reason::StreamError, None),
        Finding::RpcError(code) if is_failure_code(code, judging) => {
            failure(Reason::RpcError, Some(code), Blame::Subject)
        }
        Finding::ToolError if judging.count_tool_errors => failure(Reason::ToolError, None, Blame::Subject),
        Finding::Unreachable(reason) => failure(reason, None, Blame::Upstream),
        Finding::Cut => failure(Reason::CutStream, None, Blame::Subject),
        Finding::Timeout => failure(Reason::Timeout, None, Blame::Subject),
        Finding::RpcError(_) | Finding::ToolError | Finding::Nothing => Ruling::Neutral,
    }
}

/// -32002 is "resource not found", which is the caller's mistake.
fn is_failure_code(code: i32, judging: &Judging) -> bool {
    let usually = code == -32603 || ((-32019..=-32000).contains(&code) && code != -32002);
    (usually || judging.failure_codes.contains(&code)) && !judging.ignored_codes.contains(&code)
}
