//! The state machine of one circuit. It has no clock and no I/O: `now` is an argument.
//!
//! Admission hands out a [`Ticket`] that carries the generation, which every transition
//! advances. A result from before a transition therefore changes nothing.

use std::time::Duration;

use super::early::is_quick;
use super::history::{History, Sample};
use super::probing::Probing;
use super::ticket::Role;
use super::usual::Usual;
use super::{Cause, Culprits, Early, EarlyProbe, Failure, Fingerprint, Hold, Mode, Opening, REDIAL_EVERY};
use super::{Reason, Rules, State, Ticket, Time, Transition, Verdict};

/// What a caller is told to wait while the probes' results are not in.
const PROBE_WAIT: Duration = Duration::from_secs(1);

#[derive(Debug)]
enum Phase {
    Closed(History),
    Open { since: Time, asked: Option<Duration> },
    HalfOpen(Probing),
}

#[derive(Debug)]
pub struct Breaker {
    phase: Phase,
    generation: u32,
    pub(super) reopenings: u16,
    /// Failures since the circuit was last healthy; kept while it is not closed.
    failures: u32,
    culprits: Culprits,
    early: Early,
    outage_began: Time,
    /// What keeps the circuit open, whatever the clock says.
    pub(super) pinned: Option<Cause>,
    pub(super) hold: Option<(Hold, Time)>,
    /// Set while the fleet decides who probes: this pod may, one call at a time, until then.
    pub(super) lease: Option<Time>,
    usual: Option<Box<Usual>>,
}

impl Default for Breaker {
    fn default() -> Self {
        let phase = Phase::Closed(History::default());
        Self {
            phase,
            generation: 0,
            reopenings: 0,
            failures: 0,
            culprits: Culprits::Nobody,
            early: Early::default(),
            outage_began: Time::ZERO,
            pinned: None,
            hold: None,
            lease: None,
            usual: None,
        }
    }
}

impl Breaker {
    pub fn state(&self) -> State {
        match self.phase {
            Phase::Closed(_) => State::Closed,
            Phase::Open { .. } => State::Open,
            Phase::HalfOpen(_) => State::HalfOpen,
        }
    }

    pub fn failure_count(&self, now: Time, rules: &Rules) -> u32 {
        match &self.phase {
            Phase::Closed(history) => history.run(now, rules),
            _ => self.failures,
        }
    }

    /// The time left until an open circuit's next probe, of whichever kind.
    pub fn retry_after(&self, now: Time, rules: &Rules) -> Option<Duration> {
        let latest = match self.awaited_step(rules) {
            Some(_) => REDIAL_EVERY,
            None => self.recovery_in(now, rules)?,
        };
        Some(self.early_probe(rules).map_or(latest, |probe| probe.due.since(now).min(latest)))
    }

    /// The time left of an open circuit's usual wait.
    pub fn recovery_in(&self, now: Time, rules: &Rules) -> Option<Duration> {
        match (&self.phase, self.hold) {
            (_, Some((Hold::Open, Time::NEVER))) => Some(rules.recovery_timeout),
            (_, Some((Hold::Open, until))) => Some(until.since(now)),
            (Phase::Open { since, asked }, _) => Some((*since + rules.wait(self.reopenings, *asked)).since(now)),
            _ => None,
        }
    }

    /// Makes the transition that needs no call. Call it before any other step, and after `record`.
    pub fn tick(&mut self, now: Time, rules: &Rules) -> Option<Transition> {
        if self.hold.is_some() {
            return self.end_hold(now, rules);
        }
        if let Phase::HalfOpen(_) = self.phase {
            // The early probe that made it half-open may be all the success that it needs.
            return self.weigh(None, now, rules);
        }
        if !self.recovery_in(now, rules)?.is_zero() || self.pinned.is_some() || self.awaited_step(rules).is_some() {
            return None;
        }
        Some(self.enter(Phase::HalfOpen(Probing::default()), Cause::RecoveryTimeout, now))
    }

    /// Lets a call through, or says how long to wait. `request` is needed only while
    /// [`Self::refuses_only`] names some.
    pub fn admit(&mut self, request: Option<Fingerprint>, now: Time, rules: &Rules) -> Result<Ticket, Duration> {
        let unjudged = Ticket { generation: None, role: Role::Ordinary, started: now };
        let admitted = match self.choose_role(request, now, rules) {
            Some(role) => Ok(Ticket { generation: Some(self.generation), role, started: now }),
            None => match self.retry_after(now, rules).filter(|wait| !wait.is_zero()) {
                Some(wait) => Err(wait),
                // An endpoint's early probe is due, and this call may be it.
                None if self.pinned == Some(Cause::Endpoints) && rules.early_probes => Ok(unjudged),
                None => Err(PROBE_WAIT),
            },
        };
        match rules.mode {
            _ if self.hold.is_some() => admitted.and(Ok(unjudged)),
            Mode::Enforce => admitted,
            Mode::Observe => admitted.or(Ok(unjudged)),
            Mode::Off => Ok(unjudged),
        }
    }

    fn choose_role(&mut self, request: Option<Fingerprint>, now: Time, rules: &Rules) -> Option<Role> {
        if let Some(culprits) = self.refuses_only(rules)
            && !request.is_some_and(|request| culprits.includes(request))
        {
            return Some(Role::Bystander);
        }
        match &mut self.phase {
            Phase::Closed(_) => Some(Role::Ordinary),
            Phase::Open { .. } => self.take_early_probe(now, rules),
            Phase::HalfOpen(probing) => {
                let most = self.lease.map_or(rules.half_open_max_calls, |until| (now < until).into());
                Some(Role::Probe { slot: probing.take_slot(now, most)? })
            }
        }
    }

    pub fn record(&mut self, ticket: Ticket, verdict: Verdict, now: Time, rules: &Rules) -> Option<Transition> {
        if ticket.generation != Some(self.generation) {
            return None;
        }
        if let (Phase::HalfOpen(probing), Role::Probe { slot }) = (&mut self.phase, ticket.role) {
            probing.free_slot(slot);
        }
        match verdict {
            Verdict::Success { latency } if self.is_slow(latency, ticket, now, rules) => {
                self.record_failure(ticket, Reason::Slow.into(), now, rules)
            }
            Verdict::Success { .. } => self.record_success(ticket, now, rules),
            Verdict::Failure(failure) => self.record_failure(ticket, failure, now, rules),
            Verdict::Neutral => {
                if let Role::EarlyProbe { taken, next } = ticket.role {
                    self.early.give_back(taken, next);
                }
                None
            }
        }
    }

    fn record_success(&mut self, ticket: Ticket, now: Time, rules: &Rules) -> Option<Transition> {
        let is_free = self.is_free();
        match &mut self.phase {
            Phase::Closed(history) => {
                history.add(Sample::Good, ticket.started, now, rules);
                self.culprits = Culprits::Nobody;
            }
            // A health check has pinned the circuit since the call began.
            _ if !is_free => return None,
            _ if ticket.role == Role::Bystander => return Some(self.close(Cause::ProbesSucceeded, now)),
            Phase::HalfOpen(probing) => probing.count_success(),
            Phase::Open { .. } => {
                return Some(self.enter(Phase::HalfOpen(Probing::after_success()), Cause::EarlyProbe, now));
            }
        }
        self.weigh(None, now, rules)
    }

    fn record_failure(&mut self, ticket: Ticket, failure: Failure, now: Time, rules: &Rules) -> Option<Transition> {
        let took = now.since(ticket.started);
        if self.refuses_only(rules).is_some() && (ticket.role == Role::Bystander || failure.culprit().is_none()) {
            return Some(self.end_exception(failure, took, now));
        }
        match &mut self.phase {
            Phase::Closed(history) => {
                let sample = if failure.reason == Reason::Slow { Sample::Slow } else { Sample::Failed };
                history.add(sample, ticket.started, now, rules);
                if history.run(now, rules) <= 1 {
                    self.culprits = Culprits::Nobody;
                }
                if sample == Sample::Failed {
                    self.culprits.add(failure.culprit());
                }
            }
            Phase::HalfOpen(probing) => {
                probing.count_failure(failure);
                self.failures = self.failures.saturating_add(1);
            }
            Phase::Open { .. } => {
                self.fail_early_probe(failure, took, now, rules);
                return None;
            }
        }
        self.early = Early::after(failure, took);
        self.weigh(failure.retry_after, now, rules)
    }

    /// Applies changed rules to the counts so far.
    pub fn reconsider(&mut self, now: Time, rules: &Rules) -> Option<Transition> {
        if rules.mode != Mode::Off || self.hold.is_some() {
            return self.weigh(None, now, rules);
        }
        let transition = self.close(Cause::TurnedOff, now);
        (transition.from != State::Closed).then_some(transition)
    }

    pub fn opening(&self, rules: &Rules) -> Option<Opening> {
        let Phase::Open { since, asked } = self.phase else { return None };
        let mut opening = Opening { since, asked, reopenings: self.reopenings, ..Opening::default() };
        opening.culprits = self.refuses_only(rules).unwrap_or(Culprits::Anyone);
        if rules.early_probes {
            opening.early = self.early;
        }
        Some(opening)
    }

    pub fn is_probing(&self) -> bool {
        matches!(&self.phase, Phase::HalfOpen(probing) if probing.is_busy())
    }

    /// What `longer_than: auto` has learned.
    pub fn slow_threshold(&self) -> Option<Duration> {
        self.usual.as_ref()?.threshold()
    }

    fn is_slow(&mut self, latency: Duration, ticket: Ticket, now: Time, rules: &Rules) -> bool {
        match rules.slow_calls.map(|slow| slow.longer_than).filter(|_| !latency.is_zero()) {
            None => false,
            Some(Some(limit)) => latency > limit,
            Some(None) => self.usual.get_or_insert_default().observe(latency, ticket.is_probe(), now, rules.window * 2),
        }
    }

    fn weigh(&mut self, asked: Option<Duration>, now: Time, rules: &Rules) -> Option<Transition> {
        let cause = match &self.phase {
            Phase::Closed(history) => reason_to_open(history, self.usual.as_deref(), now, rules)?,
            Phase::HalfOpen(probing) if probing.failures > rules.tolerated_probe_failures() => Cause::ProbeFailed,
            Phase::HalfOpen(probing) if probing.successes >= rules.success_threshold => {
                return Some(self.close(Cause::ProbesSucceeded, now));
            }
            _ => return None,
        };
        Some(self.open(cause, asked, now, rules))
    }

    // Early probes.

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
        if applies { Some(self.culprits) } else { None }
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

    fn take_early_probe(&mut self, now: Time, rules: &Rules) -> Option<Role> {
        let Phase::Open { since, .. } = self.phase else { return None };
        let probe = self.early_probe(rules).filter(|probe| probe.due <= now)?;
        if self.lease.is_some_and(|until| until <= now) {
            return None;
        }
        self.early.postpone(now.since(since), rules);
        Some(Role::EarlyProbe { taken: probe.after_opening, next: self.early.next_probe? })
    }

    fn fail_early_probe(&mut self, failure: Failure, took: Duration, now: Time, rules: &Rules) {
        let usual = self.recovery_in(now, rules).unwrap_or_default();
        let mut pause = failure.retry_after.unwrap_or_default().min(rules.max_recovery_timeout);
        let Phase::Open { since, asked } = &mut self.phase else { return };
        if pause > usual {
            *asked = Some(now.since(*since) + pause);
        }
        if !is_quick(failure, took) {
            pause = pause.max(usual);
        }
        self.early.postpone((now + pause).since(*since), rules);
    }

    /// A request that was no culprit has failed too, so the outage is everyone's and starts now.
    fn end_exception(&mut self, failure: Failure, took: Duration, now: Time) -> Transition {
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
    fn limit_early_probes(&mut self, cause: Cause, rules: &Rules) {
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

    // What moves a circuit besides its own calls. From the strongest: an operator's hold, a pin by a
    // health check or the endpoints, and the fleet.

    /// `None` returns the circuit to automatic, and closed.
    pub fn hold(&mut self, hold: Option<(Hold, Time)>, now: Time, rules: &Rules) -> Option<Transition> {
        self.hold = hold;
        self.pinned = None;
        let transition = match hold {
            Some((Hold::Open, _)) => self.open(Cause::Manual, None, now, rules),
            _ => self.close(Cause::Manual, now),
        };
        (transition.from != transition.to).then_some(transition)
    }

    /// A circuit that was held open has yet to show that it works.
    fn end_hold(&mut self, now: Time, rules: &Rules) -> Option<Transition> {
        let (hold, _) = self.hold.take_if(|(_, until)| now >= *until)?;
        if hold != Hold::Open {
            return None;
        }
        Some(match rules.mode {
            Mode::Off => self.close(Cause::HoldEnded, now),
            _ => self.enter(Phase::HalfOpen(Probing::default()), Cause::HoldEnded, now),
        })
    }

    /// Opens the circuit until [`Self::unpin`], and tells callers to wait for `wait`.
    pub fn pin(&mut self, cause: Cause, wait: Duration, now: Time, rules: &Rules) -> Option<Transition> {
        if rules.mode == Mode::Off || self.hold.is_some() {
            return None;
        }
        self.pinned = Some(cause);
        let opening = Opening { since: now, asked: Some(wait), reopenings: self.reopenings, ..Opening::default() };
        self.open_as(Opening { culprits: Culprits::Anyone, ..opening }, cause, now, rules)
    }

    pub fn unpin(&mut self, cause: Cause, now: Time) -> Option<Transition> {
        if self.pinned == Some(cause) { Some(self.close(cause, now)) } else { None }
    }

    /// Takes on the fleet's opening. From here on a probe needs a lease.
    pub fn join(&mut self, mut opening: Opening, now: Time, rules: &Rules) -> Option<Transition> {
        if !self.is_free() || rules.mode != Mode::Enforce {
            return None;
        }
        self.lease = Some(Time::ZERO);
        self.reopenings = opening.reopenings;
        let is_due = opening.since + rules.wait(opening.reopenings, opening.asked) <= now;
        if is_due && self.state() == State::HalfOpen && opening.early.unreachable.is_none() {
            return None;
        }
        if self.state() != State::Closed {
            opening.culprits.merge(self.culprits);
        }
        self.open_as(opening, Cause::Fleet, now, rules)
    }

    /// Drops what this pod's own calls have shown, since they belonged to another circuit.
    pub fn forget(&mut self, now: Time) -> Option<Transition> {
        if !self.is_free() {
            return None;
        }
        Some(self.close(Cause::SideTraffic, now)).filter(|transition| transition.from != State::Closed)
    }

    pub fn close_with_fleet(&mut self, now: Time, rules: &Rules) -> Option<Transition> {
        if !self.is_free() || rules.mode != Mode::Enforce || self.state() == State::Closed {
            return None;
        }
        Some(self.close(Cause::Fleet, now))
    }

    fn is_free(&self) -> bool {
        self.hold.is_none() && self.pinned.is_none()
    }

    fn open_as(&mut self, opening: Opening, cause: Cause, now: Time, rules: &Rules) -> Option<Transition> {
        let transition = if self.state() == State::Open { None } else { Some(self.open(cause, None, now, rules)) };
        self.phase = Phase::Open { since: opening.since, asked: opening.asked };
        self.reopenings = opening.reopenings;
        self.early = opening.early;
        self.culprits = opening.culprits;
        transition
    }

    // Transitions.

    fn open(&mut self, cause: Cause, asked: Option<Duration>, now: Time, rules: &Rules) -> Transition {
        self.limit_early_probes(cause, rules);
        match &self.phase {
            Phase::Closed(history) => {
                self.failures = history.run(now, rules).max(history.totals(now, rules).failed);
                self.outage_began = now;
            }
            Phase::HalfOpen(_) => self.reopenings = self.reopenings.saturating_add(1),
            Phase::Open { .. } => {}
        }
        self.enter(Phase::Open { since: now, asked }, cause, now)
    }

    fn close(&mut self, cause: Cause, now: Time) -> Transition {
        self.reopenings = 0;
        self.failures = 0;
        self.culprits = Culprits::Nobody;
        self.early = Early::default();
        self.pinned = None;
        self.lease = None;
        if let Some(usual) = &mut self.usual {
            usual.forget_recent();
        }
        self.enter(Phase::Closed(History::default()), cause, now)
    }

    /// The only place where the state changes.
    fn enter(&mut self, phase: Phase, cause: Cause, now: Time) -> Transition {
        let from = self.state();
        self.phase = phase;
        self.generation = self.generation.wrapping_add(1);
        let to = self.state();
        let recovered = from != State::Closed && to == State::Closed;
        Transition { from, to, cause, outage: recovered.then(|| now.since(self.outage_began)) }
    }
}

fn reason_to_open(history: &History, usual: Option<&Usual>, now: Time, rules: &Rules) -> Option<Cause> {
    if history.run(now, rules) >= rules.failure_threshold {
        return Some(Cause::FailureThreshold);
    }
    let totals = history.totals(now, rules);
    if rules.failure_rate.is_some_and(|rate| rate.exceeded(totals.failed, totals.calls)) {
        return Some(Cause::FailureRate);
    }
    let too_slow = rules.slow_calls.is_some_and(|slow| match slow.longer_than {
        Some(_) => slow.rate.exceeded(totals.slow, totals.calls),
        None => usual.is_some_and(|usual| usual.exceeds(slow.rate)),
    });
    too_slow.then_some(Cause::SlowCalls)
}
