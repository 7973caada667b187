//! What a finished call means to a circuit. Logs, metrics and `/health` share these words.

use std::time::Duration;

use super::Fingerprint;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::EnumString, strum::EnumIter, strum::EnumCount,
)]
#[strum(serialize_all = "snake_case")]
pub enum Reason {
    Dns,
    Connect,
    Tls,
    Reset,
    Timeout,
    Status,
    CutStream,
    RpcError,
    StreamError,
    ToolError,
    NoAnswer,
    RateLimited,
    Account,
    Slow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure {
    pub reason: Reason,
    /// The HTTP status or JSON-RPC code behind the reason.
    pub code: Option<i32>,
    /// The wait that the upstream asked for.
    pub retry_after: Option<Duration>,
    /// Words of the proxy's own for what it saw, if the reason and the code do not say it all.
    pub evidence: Option<&'static str>,
    /// The request that the server answered so.
    pub request: Option<Fingerprint>,
    /// A timeout that is only presumed, since the caller left before the deadline.
    pub caller_left: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Success {
        /// Zero for a call that this circuit does not time.
        latency: Duration,
    },
    /// Frees the permit and changes no count.
    Neutral,
    Failure(Failure),
}

impl From<Reason> for Failure {
    fn from(reason: Reason) -> Self {
        Self { reason, code: None, retry_after: None, evidence: None, request: None, caller_left: false }
    }
}

impl Failure {
    /// The request that may have caused it. An upstream that asks for a pause asks it of everyone.
    pub(super) fn culprit(&self) -> Option<Fingerprint> {
        self.request.filter(|_| self.retry_after.is_none())
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(match self.reason {
            Reason::Dns => "the name did not resolve",
            Reason::Connect => "could not connect",
            Reason::Tls => "the TLS handshake failed",
            Reason::Reset => "connection closed with no answer",
            Reason::Timeout => "timeout: no answer in time",
            Reason::Status => "answered with status",
            Reason::CutStream => "the answer was cut short",
            Reason::RpcError => "JSON-RPC error",
            Reason::StreamError => "error inside a 200, like status",
            Reason::ToolError => "the tool reported an error",
            Reason::NoAnswer => "a 200 that is no answer",
            Reason::RateLimited => "rate limited with status",
            Reason::Account => "account refused with status",
            Reason::Slow => "the answer was slow",
        })?;
        if let Some(code) = self.code {
            write!(f, " {code}")?;
        }
        if let Some(evidence) = self.evidence {
            write!(f, " ({evidence})")?;
        }
        Ok(())
    }
}

impl Reason {
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Whether no connection was made.
    pub fn is_unreachable(self) -> bool {
        matches!(self, Self::Dns | Self::Connect | Self::Tls)
    }

    /// Whether the server read the request and answered it badly, so that the request may be why.
    pub fn is_an_answer(self) -> bool {
        matches!(self, Self::Status | Self::RpcError | Self::StreamError | Self::ToolError | Self::NoAnswer)
    }
}
