//! Why an attempt did not run to its end.
//!
//! An error has three readers. The log gets all of it. The circuits get a [`Finding`], with a few
//! fixed words of its cause. The caller gets a [`Trouble`], which has no detail at all.

use std::time::Duration;

use crate::breaker::Reason;
use crate::http::SendError;
use crate::policy::Pending;
use crate::protocol::{Finding, StatusReport, Trouble};
use crate::upstream::ConnectError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the caller left")]
    CallerLeft,
    #[error("the caller did not read its answer within timeouts.max")]
    CallerStalled,
    #[error("the caller's body broke off: {0}")]
    CallersBody(#[source] crate::http::Error),
    #[error("the deadline passed while waiting for {0}")]
    Deadline(Stage),
    #[error("the proxy shut down")]
    ShuttingDown,
    #[error("no endpoint takes the call")]
    NoEndpoint,
    #[error("the session's endpoint is gone")]
    SessionGone,
    #[error(transparent)]
    Connect(Box<ConnectError>),
    /// The one server that has the caller's session cannot be reached.
    #[error(transparent)]
    SessionUnreachable(Box<ConnectError>),
    #[error("no answer came: {0}")]
    NoAnswer(#[source] SendError),
    /// The connection was closing already, or the server says that it did not run the request.
    #[error("the connection was stale: {0}")]
    Stale(#[source] SendError),
    #[error("the answer broke off: {0}")]
    Cut(#[from] crate::http::Error),
    #[error("the answer is unusable: {0}")]
    Unusable(&'static str),
    /// An error that the caller is not to see as it came.
    #[error("the upstream answered with status {}", .0.status)]
    Replaced(StatusReport),
}

/// Who was being waited for when a deadline passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum Stage {
    #[strum(to_string = "a connection")]
    Connecting,
    #[strum(to_string = "the caller's body")]
    CallersBody,
    #[strum(to_string = "the upstream")]
    Upstream,
}

impl Error {
    /// Whether it is the caller's doing, so that there is nobody to tell.
    pub fn is_callers(&self) -> bool {
        matches!(self, Self::CallerLeft | Self::CallerStalled | Self::CallersBody(_))
    }

    pub fn finding(&self) -> Finding {
        match self {
            Self::CallerLeft | Self::CallerStalled | Self::CallersBody(_) => Finding::Nothing("the caller left"),
            Self::Deadline(Stage::Connecting) => Finding::Unreachable(Reason::Connect, "timed out"),
            Self::Deadline(Stage::CallersBody) => Finding::Nothing("the caller had not sent all of its body"),
            Self::Deadline(Stage::Upstream) => Finding::Timeout,
            Self::ShuttingDown => Finding::Nothing("the proxy shut down"),
            Self::NoEndpoint => Finding::Nothing("no endpoint takes the call"),
            Self::SessionGone => Finding::Nothing("the session's endpoint is gone"),
            Self::Connect(error) | Self::SessionUnreachable(error) => {
                Finding::Unreachable(error.reason(), error.summary())
            }
            Self::NoAnswer(error) => Finding::Unreachable(Reason::Reset, error.cause().summary()),
            Self::Stale(SendError::Closed(_)) => Finding::Stale,
            Self::Stale(_) => Finding::Nothing("the server did not run it"),
            Self::Cut(error) => Finding::Cut(Some(error.summary())),
            Self::Unusable(why) => Finding::Cut(Some(why)),
            Self::Replaced(report) => Finding::Status(*report),
        }
    }

    pub fn trouble(&self, call: &Pending) -> Trouble {
        match self {
            Self::Deadline(_) => Trouble::Timeout { limit: call.deadline.limit() },
            Self::ShuttingDown => Trouble::ShuttingDown,
            Self::NoEndpoint => {
                Trouble::CircuitOpen { retry_after: Duration::from_secs(1), failure_count: 0, last_failure: None }
            }
            Self::SessionGone | Self::SessionUnreachable(_) => Trouble::SessionGone,
            Self::Connect(_) | Self::NoAnswer(_) | Self::Stale(_) => Trouble::Unreachable,
            Self::Cut(_) | Self::Unusable(_) => Trouble::Cut,
            Self::CallerLeft | Self::CallerStalled | Self::CallersBody(_) => Trouble::Cut,
            Self::Replaced(report) => Trouble::UpstreamStatus(report.status),
        }
    }

    pub fn log(&self, upstream: &str) {
        match self {
            Self::Connect(error) | Self::SessionUnreachable(error) => error.log(upstream),
            _ => tracing::debug!(upstream, error = %self, "attempt failed"),
        }
    }
}
