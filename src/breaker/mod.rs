//! Circuits: when to refuse calls, and when to try again. Nothing here knows of HTTP, a
//! runtime or a clock.

mod circuit;
mod culprits;
mod early;
mod history;
pub mod journal;
mod machine;
mod overrides;
mod probing;
mod registry;
mod rules;
#[cfg(test)]
mod simulation;
mod stats;
mod status;
#[cfg(test)]
mod tests;
mod time;
mod usual;
mod verdict;

pub use circuit::{Circuit, Kind, Refusal};
pub use culprits::{Culprits, Fingerprint};
pub use early::{Early, EarlyProbe, REDIAL_EVERY};
#[allow(unused_imports, reason = "bench/breaker.rs weighs it")]
pub use machine::Breaker;
pub use machine::{Cause, Opening, State, Ticket};
pub use overrides::Hold;
pub use registry::{Circuits, MAX_NAME, Rulebook};
pub use rules::{Mode, Rate, Rules, SlowCalls};
pub use stats::{BOUNDS, Event, Histogram, Outcome, Stats};
pub use status::{NextProbe, Status};
pub use time::Time;
pub use verdict::{Failure, Reason, Verdict};
