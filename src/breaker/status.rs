//! A circuit's state at one moment, and the questions that the rest of the proxy asks of it.

use std::time::Duration;

use super::{Breaker, Cause};
use super::{EarlyProbe, Failure, Hold, Mode, Reason, Rules, State, Stats, Time};

#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub state: State,
    pub mode: Mode,
    pub failure_count: u32,
    /// The time to the next probe, of whichever kind.
    pub retry_after: Option<Duration>,
    /// What is left of the usual wait.
    pub recovery_in: Option<Duration>,
    pub early_probe: Option<EarlyProbe>,
    /// The step of connecting that must work before the circuit turns half-open.
    pub awaited_step: Option<Reason>,
    /// How many particular requests the circuit refuses, if it lets all others through.
    pub refuses_only: Option<usize>,
    pub last_failure: Option<(Time, Failure)>,
    pub hold: Option<(Hold, Time)>,
    pub pinned: Option<Cause>,
    pub is_probing: bool,
    pub slow_threshold: Option<Duration>,
    pub last_used: Option<Time>,
    /// Whether a call came within the window.
    pub recently_used: bool,
    /// This pod's own calls have failed, and none has ever succeeded.
    never_worked: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NextProbe {
    Early,
    /// The sidecar's own attempt to connect.
    Connection,
    Recovery,
}

impl Status {
    pub(super) fn of(breaker: &Breaker, rules: &Rules, stats: &Stats, now: Time) -> Self {
        Self {
            state: breaker.state(),
            mode: rules.mode,
            failure_count: breaker.failure_count(now, rules),
            retry_after: breaker.retry_after(now, rules),
            recovery_in: breaker.recovery_in(now, rules),
            early_probe: breaker.early_probe(rules),
            awaited_step: breaker.awaited_step(rules),
            refuses_only: breaker.refuses_only(rules).map(|culprits| culprits.requests().count()),
            last_failure: stats.last_failure.into_iter().chain(stats.fleet_failure).max_by_key(|(at, _)| *at),
            hold: breaker.hold,
            pinned: breaker.pinned,
            is_probing: breaker.is_probing(),
            slow_threshold: breaker.slow_threshold(),
            last_used: stats.last_used,
            recently_used: stats.last_used.is_some_and(|used| now.since(used) <= rules.window),
            never_worked: stats.last_success.is_none() && stats.last_failure.is_some(),
        }
    }

    /// An operator's hold is obeyed in any mode.
    pub fn enforces(&self) -> bool {
        self.mode == Mode::Enforce || self.hold.is_some()
    }

    /// Whether the circuit is open in earnest, and not only observing.
    pub fn is_open(&self) -> bool {
        self.state == State::Open && self.enforces()
    }

    /// Whether it is open to every request, but for its early probes.
    pub fn refuses_all(&self) -> bool {
        self.is_open() && self.refuses_only.is_none()
    }

    /// Whether a call that came now would be refused, whatever it asked.
    pub fn would_refuse(&self) -> bool {
        self.refuses_all() && self.retry_after != Some(Duration::ZERO)
    }

    /// For readiness. One caller's bad request must not take a working pod from all the others.
    pub fn is_down(&self) -> bool {
        self.refuses_all() || (self.is_open() && self.never_worked)
    }

    pub fn has_had_trouble(&self) -> bool {
        self.last_failure.is_some() || self.state != State::Closed || self.hold.is_some()
    }

    pub fn next_probe(&self) -> Option<NextProbe> {
        if self.state != State::Open {
            None
        } else if self.awaited_step.is_some() {
            Some(NextProbe::Connection)
        } else if self.retry_after < self.recovery_in {
            Some(NextProbe::Early)
        } else {
            Some(NextProbe::Recovery)
        }
    }
}
