//! The rules that a call lives by: its permit, its limits, its deadline, and how its end is judged.

mod allowance;
mod blame;
mod calls;
mod deadline;
mod judge;
mod limiter;
mod pending;
mod permit;
pub mod report;
mod retry;
mod summary;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use allowance::Allowance;
pub use blame::Share;
pub use calls::Calls;
pub use deadline::{CallTimeouts, Deadline, Due};
pub use judge::{Blame, Judgement, Recent, Ruling, Traffic, judge};
pub use limiter::{Limiter, Seat};
pub use pending::{Pending, Sender};
pub use permit::{Permit, Refused, Slot};
pub use retry::{RetryBudget, backoff};
pub use summary::{Caching, MAX_CACHED_ANSWER, Summary};

use crate::config::{Settings, Upstream};
use crate::protocol::Subject;

/// The settings of a tool or model, or else the upstream's own.
pub fn settings<'a>(upstream: &'a Upstream, subject: Option<&Subject>) -> &'a Arc<Settings> {
    match subject {
        Some(subject) => upstream.settings(subject.kind, &subject.name),
        None => &upstream.own,
    }
}
