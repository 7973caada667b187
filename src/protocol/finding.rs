//! What the protocols report of a call, before any rule is applied.

use std::fmt;
use std::time::Duration;

use super::{Clue, mcp};
use crate::breaker::{Failure, Reason};

/// What became of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Answered,
    Status(StatusReport),
    /// An error inside a 200, with the status that it stands for.
    StreamError(StatusReport),
    RpcError(i32, Option<Clue>),
    ToolError,
    /// A 200 that is no answer, and what it is instead.
    NoAnswer(&'static str),
    /// No answer began: the step that failed, and its cause in a few words.
    Unreachable(Reason, &'static str),
    /// A pooled connection closed as the request went out.
    Stale,
    /// The answer ended early, with the cause if it did not end cleanly.
    Cut(Option<&'static str>),
    Timeout,
    /// The caller left a call that had been silent for far longer than usual.
    Abandoned,
    /// Nothing was learned about the upstream, and why.
    Nothing(&'static str),
}

/// An HTTP status, with what else the upstream said.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StatusReport {
    pub status: u16,
    pub retry_after: Option<Duration>,
    pub clue: Option<Clue>,
}

impl StatusReport {
    pub fn of(head: &http::response::Parts) -> Self {
        let status = head.status.as_u16();
        let retry_after = if status >= 400 { super::retry_after(&head.headers) } else { None };
        Self { status, retry_after, clue: None }
    }
}

impl From<u16> for StatusReport {
    fn from(status: u16) -> Self {
        Self { status, retry_after: None, clue: None }
    }
}

/// What one event of a stream means.
#[derive(Clone, Debug, PartialEq)]
pub enum Signal {
    /// An event of the provider's that is not a token.
    Preamble,
    /// An event of the provider's that says nothing of the answer.
    Filler,
    /// A block has opened in which the model may think for long with nothing to show.
    Thinking,
    /// Data in a format that is not the provider's.
    Unknown,
    Token,
    /// A block has closed, so a clean end here cuts nothing short.
    BlockEnd,
    /// The count of tokens, which comes after the answer.
    Usage,
    /// The answer is whole, though more events may follow.
    Finished,
    /// A terminal marker that says nothing of the answer.
    Done,
    End(Finding),
    Response(mcp::Id, Finding),
    /// The response that follows only says that this task will bring the result.
    TaskCreated(mcp::Id, mcp::TaskId),
    TaskEnded(mcp::TaskId, Finding),
    Progress(mcp::Id),
    /// The server asks the user or the model, and waits.
    Question(mcp::Id),
    /// The server no longer waits for the answer to a question.
    Withdrawn(mcp::Id),
}

/// Finds the two things that no API answers with, whatever their `Content-Type` says.
pub fn blank_or_page(body: &[u8]) -> Option<Finding> {
    const PAGE_TAGS: [&str; 9] = ["<!doctype", "<!--", "<html", "<head", "<body", "<title", "<h1", "<p>", "<div"];
    let body = super::json::Json::new(body).raw();
    let begins_with =
        |tag: &&str| body.get(..tag.len()).is_some_and(|start| start.eq_ignore_ascii_case(tag.as_bytes()));
    if body.is_empty() {
        Some(Finding::NoAnswer("an empty body"))
    } else if PAGE_TAGS.iter().any(begins_with) {
        Some(Finding::NoAnswer("a web page"))
    } else {
        None
    }
}

/// For the log. None of the upstream's own text is in it.
impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let clue = match self {
            Self::Status(StatusReport { clue, .. })
            | Self::StreamError(StatusReport { clue, .. })
            | Self::RpcError(_, clue) => *clue,
            _ => None,
        };
        match self {
            Self::Answered => f.write_str("a whole answer"),
            Self::Status(report) => write!(f, "status {}", report.status),
            Self::StreamError(report) => write!(f, "an error inside a 200, like status {}", report.status),
            Self::RpcError(code, _) => write!(f, "JSON-RPC error {code}"),
            Self::ToolError => f.write_str("a result with isError"),
            Self::NoAnswer(instead) => write!(f, "a 200 with {instead}"),
            Self::Unreachable(reason, cause) => write!(f, "{} ({cause})", Failure::from(*reason)),
            Self::Stale => f.write_str("a pooled connection closed as the request went out"),
            Self::Cut(None) => f.write_str("the answer ended before it was whole"),
            Self::Cut(Some(cause)) => write!(f, "the answer ended before it was whole ({cause})"),
            Self::Timeout => f.write_str("the deadline passed"),
            Self::Abandoned => f.write_str("the caller left after a silence far longer than usual"),
            Self::Nothing(why) => f.write_str(why),
        }?;
        match clue {
            Some(clue) => write!(f, ", which says `{}`", clue.words),
            None => Ok(()),
        }
    }
}
