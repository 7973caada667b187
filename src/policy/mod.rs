//! The rules that a call lives by: its permit, its deadline, and how its end is judged.

mod allowance;
mod deadline;
mod judge;
mod permit;

pub use allowance::{Allowance, Buffers};
pub use deadline::{Deadline, Spans};
pub use judge::{Blame, Ruling, judge};
pub use permit::Permit;
