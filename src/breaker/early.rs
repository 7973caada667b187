//! Early probes: the ways out of an open circuit before `recovery_timeout` is over.
//!
//! Most outages are blips, and a failure that comes quickly costs its caller little. So an open
//! circuit tries one call after 0.5, 1, 2, 4, ... seconds. A failed try changes nothing else,
//! which keeps readiness and alerts steady through a lasting outage.

use std::time::Duration;

use super::machine::{Breaker, Cause, Phase, Role, Transition};
use super::probing::Probing;
use super::{Culprits, Failure, Reason, Rules, State, Time};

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
}

fn is_quick(failure: Failure, took: Duration) -> bool {
    took <= QUICK && !matches!(failure.reason, Reason::Timeout | Reason::Slow)
}

impl Breaker {
    /// The next early probe. It never comes if the circuit turns half-open first.
    pub fn early_probe(&self, rules: &Rules) -> Option<EarlyProbe> {
        let Phase::Open { since, .. } = self.phase else { return None };
        let after_opening = self.early.next_probe.filter(|_| self.probes_early(rules))?;
        Some(EarlyProbe { after_opening, due: since + after_opening })
    }

    /// The step of connecting that an open circuit waits for.
    pub fn awaited_step(&self, rules: &Rules) -> Option<Reason> {
        self.early.unreachable.filter(|_| self.state() == State::Open && self.probes_early(rules))
    }

    /// The only requests that the circuit refuses, if there are just one or two.
    pub fn refuses_only(&self, rules: &Rules) -> Option<Culprits> {
        let applies = self.state() != State::Closed && self.culprits.are_few() && self.probes_early(rules);
        applies.then_some(self.culprits)
    }

    /// The sidecar has connected to the upstream. Only a call can show that it works.
    pub fn reached(&mut self, now: Time, rules: &Rules) -> Option<Transition> {
        self.awaited_step(rules)?;
        Some(self.enter(Phase::HalfOpen(Probing::after_redial()), Cause::Reachable, now))
    }

    /// Another pod has used the early probes before this one.
    pub fn skip_early_probes(&mut self, next_probe: Duration) {
        self.early.next_probe = self.early.next_probe.map(|own| own.max(next_probe));
    }

    fn probes_early(&self, rules: &Rules) -> bool {
        rules.early_probes && self.is_free()
    }

    pub(super) fn take_early_probe(&mut self, now: Time, rules: &Rules) -> Option<Role> {
        let probe = self.early_probe(rules).filter(|probe| probe.due <= now)?;
        if self.lease.is_some_and(|until| until <= now) {
            return None;
        }
        self.postpone_early_probe(now, rules);
        Some(Role::EarlyProbe { taken: probe.after_opening, next: self.early.next_probe? })
    }

    /// A probe that taught nothing gives its turn to the next call, unless a later one has gone.
    pub(super) fn return_early_probe(&mut self, taken: Duration, next: Duration) {
        if self.early.next_probe == Some(next) {
            self.early.next_probe = Some(taken);
        }
    }

    pub(super) fn fail_early_probe(&mut self, failure: Failure, took: Duration, now: Time, rules: &Rules) {
        let usual = self.recovery_in(now, rules).unwrap_or_default();
        let mut pause = failure.retry_after.unwrap_or_default().min(rules.max_recovery_timeout);
        if let Phase::Open { since, asked } = &mut self.phase
            && pause > usual
        {
            *asked = Some(now.since(*since) + pause);
        }
        if !is_quick(failure, took) {
            pause = pause.max(usual);
        }
        self.postpone_early_probe(now + pause, rules);
    }

    /// Moves the next early probe to the schedule's first time after `until`. The gaps stop growing
    /// at `recovery_timeout`, since an unreachable upstream's circuit is not opened by the clock.
    fn postpone_early_probe(&mut self, until: Time, rules: &Rules) {
        let (Phase::Open { since, .. }, Some(next)) = (&self.phase, &mut self.early.next_probe) else { return };
        let (elapsed, longest_gap) = (until.since(*since), rules.recovery_timeout.max(FIRST_PROBE));
        while *next <= elapsed && *next < longest_gap {
            *next = (*next * 2).max(FIRST_PROBE);
        }
        if *next <= elapsed {
            let gaps = (elapsed - *next).div_duration_f64(longest_gap) as u32;
            *next = next.saturating_add(longest_gap.saturating_mul(gaps.saturating_add(1)));
        }
    }

    /// A request that was no culprit has failed too, so the outage is everyone's and starts now.
    pub(super) fn end_exception(&mut self, failure: Failure, took: Duration, now: Time) -> Transition {
        self.culprits = Culprits::Anyone;
        self.early = Early::after(failure, took);
        self.reopenings = 0;
        let phase = Phase::Open { since: now, asked: failure.retry_after };
        if self.state() != State::Open {
            return self.enter(phase, Cause::OthersFailed, now);
        }
        // The generation stays, so that a call in flight can still show that the upstream works.
        self.phase = phase;
        Transition { from: State::Open, to: State::Open, cause: Cause::OthersFailed, outage: None }
    }

    /// Takes from `self.early` what this cause of opening does not allow. Call it before the state changes.
    pub(super) fn limit_early_probes(&mut self, cause: Cause, rules: &Rules) {
        match (&self.phase, cause) {
            (Phase::Closed(_), Cause::FailureThreshold) => {}
            // A server that has just come back often answers with errors while it starts.
            (Phase::HalfOpen(probing), Cause::ProbeFailed) if probing.found_a_starting_server() => {}
            (Phase::HalfOpen(_), Cause::ProbeFailed) if self.early.unreachable.is_some() => {
                self.early.next_probe = Some(rules.wait(self.reopenings.saturating_add(1), None));
            }
            (Phase::HalfOpen(_), Cause::ProbeFailed) => self.early = Early::default(),
            _ => {
                self.early = Early::default();
                self.culprits = Culprits::Anyone;
            }
        }
    }
}
