//! Circuits: when to refuse calls, and when to try again. Nothing here knows of HTTP, a
//! runtime or a clock.

mod circuit;
mod history;
pub mod journal;
mod machine;
mod overrides;
mod registry;
mod rules;
#[cfg(test)]
mod simulation;
mod stats;
#[cfg(test)]
mod tests;
mod time;
mod usual;
mod verdict;

pub use circuit::{Circuit, Kind, Refusal, Status};
#[allow(unused_imports, reason = "bench/breaker.rs weighs it")]
pub use machine::Breaker;
pub use machine::{Cause, Opening, State, Ticket};
pub use overrides::Hold;
pub use registry::{Circuits, MAX_NAME, Rulebook};
pub use rules::{Mode, Rate, Rules, SlowCalls};
pub use stats::{BOUNDS, Event, Histogram, Outcome, Stats};
pub use time::Time;
pub use verdict::{Failure, Reason, Verdict};
