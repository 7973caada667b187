//! Early probes: the ways out of an open circuit before `recovery_timeout` is over.
//!
//! Most outages are blips, and a failure that comes quickly costs its caller little. So an open
//! circuit tries one call after 0.5, 1, 2, 4, ... seconds. A failed try changes nothing else,
//! which keeps readiness and alerts steady through a lasting outage.

use std::time::Duration;

use super::{Failure, Reason, Rules, Time};

const FIRST_PROBE: Duration = Duration::from_millis(500);
/// A failure that takes longer makes every probe costly, as a timeout does.
const QUICK: Duration = Duration::from_secs(10);
/// How often the sidecar itself tries an upstream that cannot be reached.
pub const REDIAL_EVERY: Duration = Duration::from_secs(4);

/// What the failure that opened a circuit allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Early {
    /// How long after the opening the next early probe may go.
    pub next_probe: Option<Duration>,
    /// The step of connecting that failed. The circuit stays open until that step works.
    pub unreachable: Option<Reason>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EarlyProbe {
    /// Its place in the schedule, which is the same in every pod.
    pub after_opening: Duration,
    pub due: Time,
}

impl Early {
    /// `took` is how long the call took to fail.
    pub(super) fn after(failure: Failure, took: Duration) -> Self {
        let mut early = Self::default();
        if failure.reason.is_unreachable() {
            early.unreachable = Some(failure.reason);
        }
        // One user who stops several calls at once looks like a frozen server, until a probe tells them apart.
        if early.unreachable.is_some()
            || failure.caller_left
            || (is_quick(failure, took) && failure.retry_after.is_none())
        {
            early.next_probe = Some(FIRST_PROBE);
        }
        early
    }

    /// Moves the next probe to the schedule's first time after `elapsed`. The gaps stop growing at
    /// `recovery_timeout`, since an unreachable upstream's circuit is not opened by the clock.
    pub(super) fn postpone(&mut self, elapsed: Duration, rules: &Rules) {
        let Some(next) = &mut self.next_probe else { return };
        let longest_gap = rules.recovery_timeout.max(FIRST_PROBE);
        while *next <= elapsed && *next < longest_gap {
            *next = (*next * 2).max(FIRST_PROBE);
        }
        if *next <= elapsed {
            let gaps = (elapsed - *next).div_duration_f64(longest_gap) as u32;
            *next = next.saturating_add(longest_gap.saturating_mul(gaps.saturating_add(1)));
        }
    }

    /// A probe that taught nothing gives its turn to the next call, unless a later one has gone.
    pub(super) fn give_back(&mut self, taken: Duration, next: Duration) {
        if self.next_probe == Some(next) {
            self.next_probe = Some(taken);
        }
    }
}

pub(super) fn is_quick(failure: Failure, took: Duration) -> bool {
    took <= QUICK && !matches!(failure.reason, Reason::Timeout | Reason::Slow)
}
