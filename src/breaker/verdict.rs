//! What a finished call means to a circuit. Logs, metrics and `/health` share these words.

use std::time::Duration;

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
    RateLimited,
    Slow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure {
    pub reason: Reason,
    /// The HTTP status or JSON-RPC code behind the reason.
    pub code: Option<i32>,
    /// The wait that the upstream asked for.
    pub retry_after: Option<Duration>,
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
        Self { reason, code: None, retry_after: None }
    }
}

impl Reason {
    pub fn name(self) -> &'static str {
        self.into()
    }
}
