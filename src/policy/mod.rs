//! The rules that a call lives by: its permit, its deadline, and how its end is judged.

mod allowance;
mod blame;
pub mod cache;
mod deadline;
mod judge;
mod limiter;
mod permit;
pub mod report;
mod retry;

pub use allowance::Allowance;
pub use blame::Share;
pub use deadline::{Deadline, Spans};
pub use judge::{Blame, Judgement, Recent, Ruling, Traffic, judge};
pub use limiter::{Limiter, Seat};
pub use permit::{Permit, Slot};
pub use retry::{RetryBudget, backoff};
