//! What a half-open circuit remembers: the probes in flight, and how the finished ones went.

use std::time::Duration;

use super::{Failure, Reason, Time};

/// A probe that runs longer gives up its slot, so one long call cannot block recovery.
pub const PROBE_SLOT: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub(super) struct Probing {
    slots: Vec<(u32, Time)>,
    issued: u32,
    pub successes: u32,
    pub failures: u32,
    /// The sidecar's own connection, and not the clock, made the circuit half-open.
    follows_redial: bool,
    last_failure: Option<Reason>,
}

impl Probing {
    pub fn after_redial() -> Self {
        Self { follows_redial: true, ..Self::default() }
    }

    pub fn after_success() -> Self {
        Self { successes: 1, ..Self::default() }
    }

    pub fn take_slot(&mut self, now: Time, most: u32) -> Option<u32> {
        self.slots.retain(|(_, taken)| now.since(*taken) < PROBE_SLOT);
        if self.slots.len() >= most as usize {
            return None;
        }
        self.issued = self.issued.wrapping_add(1);
        self.slots.push((self.issued, now));
        Some(self.issued)
    }

    pub fn free_slot(&mut self, slot: u32) {
        self.slots.retain(|(taken, _)| *taken != slot);
    }

    pub fn is_busy(&self) -> bool {
        !self.slots.is_empty()
    }

    pub fn count_success(&mut self) {
        self.successes = self.successes.saturating_add(1);
    }

    pub fn count_failure(&mut self, failure: Failure) {
        self.last_failure = Some(failure.reason);
        // A hung upstream makes every probe costly, so one timeout is enough.
        self.failures = if failure.reason == Reason::Timeout { u32::MAX } else { self.failures.saturating_add(1) };
    }

    pub fn found_a_starting_server(&self) -> bool {
        self.follows_redial && self.last_failure.is_some_and(Reason::is_an_answer)
    }
}
