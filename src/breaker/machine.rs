//! The state machine of one circuit. It has no clock and no I/O: `now` is an argument.
//!
//! Admission hands out a [`Ticket`] that carries the generation, which every transition
//! advances. A result from before a transition therefore changes nothing.

use std::time::Duration;

use super::history::{History, Sample};
use super::probing::Probing;
use super::usual::Usual;
use super::{Culprits, Early, Failure, Fingerprint, Hold, Mode, REDIAL_EVERY, Reason, Rules, Time, Verdict};

/// What a caller is told to wait while the probes' results are not in.
const PROBE_WAIT: Duration = Duration::from_secs(1);

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::EnumIter, serde::Serialize, serde::Deserialize,
)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum State {
    Closed,
    Open,
    HalfOpen,
}

/// Why a circuit changed state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Cause {
    FailureThreshold,
    FailureRate,
    SlowCalls,
    ProbeFailed,
    RecoveryTimeout,
    EarlyProbe,
    /// The sidecar's own attempt to connect has worked.
    Reachable,
    /// The circuit refused only one or two requests, and another one has failed.
    OthersFailed,
    ProbesSucceeded,
    TurnedOff,
    /// The failures that opened an upstream's circuit have turned out to be side traffic's.
    SideTraffic,
    HealthCheck,
    Endpoints,
    Fleet,
    Manual,
    HoldEnded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transition {
    pub from: State,
    pub to: State,
    pub cause: Cause,
    /// On closing: how long since the circuit was last closed.
    pub outage: Option<Duration>,
}

#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    /// `None` for a call that only passes because the circuit does not enforce.
    generation: Option<u32>,
    role: Role,
    started: Time,
}

/// Why a call was let through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Ordinary,
    Probe {
        slot: u32,
    },
    /// The places in the schedule of this probe and of the one after it.
    EarlyProbe {
        taken: Duration,
        next: Duration,
    },
    /// It is not one of the requests that opened the circuit.
    Bystander,
}

impl Ticket {
    /// Whether the call's result can close the circuit.
    pub fn is_probe(&self) -> bool {
        self.role != Role::Ordinary
    }

    pub fn is_early_probe(&self) -> bool {
        matches!(self.role, Role::EarlyProbe { .. })
    }
}

/// All that decides what an open circuit lets through, and when it turns half-open.
#[derive(Clone, Copy, Debug, Default)]
pub struct Opening {
    pub since: Time,
    pub asked: Option<Duration>,
    pub reopenings: u16,
    pub early: Early,
    pub culprits: Culprits,
}

#[derive(Debug)]
pub(super) enum Phase {
    Closed(History),
    Open { since: Time, asked: Option<Duration> },
    HalfOpen(Probing),
}

#[derive(Debug)]
pub struct Breaker {
    pub(super) phase: Phase,
    generation: u32,
    pub(super) reopenings: u16,
    /// Failures since the circuit was last healthy; kept while it is not closed.
    failures: u32,
    pub(super) culprits: Culprits,
    pub(super) early: Early,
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
                    self.return_early_probe(taken, next);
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

    pub(super) fn open(&mut self, cause: Cause, asked: Option<Duration>, now: Time, rules: &Rules) -> Transition {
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

    pub(super) fn close(&mut self, cause: Cause, now: Time) -> Transition {
        self.reopenings = 0;
        self.failures = 0;
        self.culprits = Culprits::Nobody;
        self.early = Early::default();
        (self.pinned, self.lease) = (None, None);
        self.usual.iter_mut().for_each(|usual| usual.forget_recent());
        self.enter(Phase::Closed(History::default()), cause, now)
    }

    /// The only place where the state changes.
    pub(super) fn enter(&mut self, phase: Phase, cause: Cause, now: Time) -> Transition {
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
