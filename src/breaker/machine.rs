//! The state machine of one circuit. It has no clock and no I/O: `now` is an argument.
//!
//! Admission hands out a [`Ticket`] that carries the generation, which every transition
//! advances. A result from before a transition therefore changes nothing.

use std::time::Duration;

use super::history::{History, Sample};
use super::usual::Usual;
use super::{Failure, Hold, Mode, Reason, Rules, Time, Verdict};

/// A probe that runs longer gives up its slot, so one long call cannot block recovery.
pub const PROBE_SLOT: Duration = Duration::from_secs(30);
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
    ProbesSucceeded,
    TurnedOff,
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
    probe: Option<u32>,
    started: Time,
}

impl Ticket {
    pub fn is_probe(&self) -> bool {
        self.probe.is_some()
    }
}

/// All that decides when an open circuit turns half-open.
#[derive(Clone, Copy, Debug)]
pub struct Opening {
    pub since: Time,
    pub asked: Option<Duration>,
    pub reopenings: u16,
}

#[derive(Debug)]
pub(super) enum Phase {
    Closed(History),
    Open { since: Time, asked: Option<Duration> },
    HalfOpen(Probing),
}

#[derive(Debug, Default)]
pub(super) struct Probing {
    slots: Vec<(u32, Time)>,
    issued: u32,
    successes: u32,
    failures: u32,
}

#[derive(Debug)]
pub struct Breaker {
    pub(super) phase: Phase,
    generation: u32,
    pub(super) reopenings: u16,
    /// Failures since the circuit was last healthy; kept while it is not closed.
    failures: u32,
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

    /// The time left until an open circuit lets a probe through.
    pub fn retry_after(&self, now: Time, rules: &Rules) -> Option<Duration> {
        match (&self.phase, self.hold) {
            (_, Some((Hold::Open, Time::NEVER))) => Some(rules.recovery_timeout),
            (_, Some((Hold::Open, until))) => Some(until.since(now)),
            (Phase::Open { since, asked }, _) => Some((*since + rules.wait(self.reopenings, *asked)).since(now)),
            _ => None,
        }
    }

    /// Makes the transition that time alone brings about. Call it before any other step.
    pub fn tick(&mut self, now: Time, rules: &Rules) -> Option<Transition> {
        if self.hold.is_some() {
            return self.end_hold(now, rules);
        }
        let due = self.retry_after(now, rules)?.is_zero() && self.pinned.is_none();
        due.then(|| self.enter(Phase::HalfOpen(Probing::default()), Cause::RecoveryTimeout, now))
    }

    /// Lets a call through, or says how long to wait.
    pub fn admit(&mut self, now: Time, rules: &Rules) -> Result<Ticket, Duration> {
        let unjudged = Ticket { generation: None, probe: None, started: now };
        let ticket = Ticket { generation: Some(self.generation), ..unjudged };
        let admitted = match &mut self.phase {
            Phase::Closed(_) => Ok(ticket),
            Phase::HalfOpen(probing) => match probing
                .take_slot(now, self.lease.map_or(rules.half_open_max_calls, |until| (now < until).into()))
            {
                Some(slot) => Ok(Ticket { probe: Some(slot), ..ticket }),
                None => Err(PROBE_WAIT),
            },
            Phase::Open { .. } => Err(self.retry_after(now, rules).unwrap_or_default()),
        };
        match rules.mode {
            _ if self.hold.is_some() => admitted.and(Ok(unjudged)),
            Mode::Enforce => admitted,
            Mode::Observe => admitted.or(Ok(unjudged)),
            Mode::Off => Ok(unjudged),
        }
    }

    pub fn record(&mut self, ticket: Ticket, verdict: Verdict, now: Time, rules: &Rules) -> Option<Transition> {
        if ticket.generation != Some(self.generation) {
            return None;
        }
        if let Phase::HalfOpen(probing) = &mut self.phase {
            probing.slots.retain(|(slot, _)| Some(*slot) != ticket.probe);
        }
        let (sample, failure) = match verdict {
            Verdict::Neutral => return None,
            Verdict::Success { latency } if self.is_slow(latency, ticket, now, rules) => {
                (Sample::Slow, Some(Reason::Slow.into()))
            }
            Verdict::Success { .. } => (Sample::Good, None),
            Verdict::Failure(failure) => (Sample::Failed, Some(failure)),
        };
        match &mut self.phase {
            Phase::Closed(history) => history.add(sample, ticket.started, now, rules),
            Phase::HalfOpen(probing) => {
                probing.count(failure);
                self.failures = self.failures.saturating_add(failure.is_some().into());
            }
            Phase::Open { .. } => {}
        }
        self.weigh(failure.and_then(|failure| failure.retry_after), now, rules)
    }

    /// Applies changed rules to the counts so far.
    pub fn reconsider(&mut self, now: Time, rules: &Rules) -> Option<Transition> {
        if rules.mode != Mode::Off || self.hold.is_some() {
            return self.weigh(None, now, rules);
        }
        let transition = self.close(Cause::TurnedOff, now);
        (transition.from != State::Closed).then_some(transition)
    }

    pub fn opening(&self) -> Option<Opening> {
        let Phase::Open { since, asked } = self.phase else { return None };
        Some(Opening { since, asked, reopenings: self.reopenings })
    }

    pub fn is_probing(&self) -> bool {
        matches!(&self.phase, Phase::HalfOpen(probing) if !probing.slots.is_empty())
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

impl Probing {
    fn take_slot(&mut self, now: Time, most: u32) -> Option<u32> {
        self.slots.retain(|(_, taken)| now.since(*taken) < PROBE_SLOT);
        if self.slots.len() >= most as usize {
            return None;
        }
        self.issued = self.issued.wrapping_add(1);
        self.slots.push((self.issued, now));
        Some(self.issued)
    }

    fn count(&mut self, failure: Option<Failure>) {
        match failure {
            None => self.successes = self.successes.saturating_add(1),
            // A hung upstream makes every probe costly, so one timeout is enough.
            Some(Failure { reason: Reason::Timeout, .. }) => self.failures = u32::MAX,
            Some(_) => self.failures = self.failures.saturating_add(1),
        }
    }
}
