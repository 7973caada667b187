//! A call's leave from each circuit above it. Dropping it frees its slots, so no path can leak one.

use std::sync::Arc;
use std::time::Duration;

use super::blame::{Path, Share};
use super::{Blame, Recent, Ruling};
use crate::breaker::{
    Circuit, Circuits, Event, Failure, Fingerprint, Kind, Outcome, Reason, Refusal, State, Stats, Ticket, Time, Verdict,
};
use crate::clock;
use crate::protocol::{Answer, Call, Trouble};

pub struct Permit {
    circuits: Arc<Circuits>,
    /// The tool's, model's or route's.
    subject: Option<Slot>,
    own: Option<Ticket>,
    quota: Option<Slot>,
    endpoint: Option<Slot>,
    started: Time,
    answered: Option<Time>,
    /// The kind of circuit that the call would have, had there been room for one.
    missing: Option<Kind>,
    is_plain: bool,
    streams: bool,
    settled: bool,
}

pub struct Slot {
    pub circuit: Arc<Circuit>,
    pub ticket: Option<Ticket>,
}

/// Why a circuit or a limit does not let a call through, and the circuit to name.
pub struct Refused {
    pub trouble: Trouble,
    pub circuit: Arc<Circuit>,
}

impl From<Refusal> for Refused {
    fn from(Refusal { circuit, retry_after, failure_count, last_failure }: Refusal) -> Self {
        let trouble = match circuit.kind {
            Kind::Quota => Trouble::RateLimited { retry_after },
            _ => Trouble::CircuitOpen { retry_after, failure_count, last_failure: last_failure.map(clock::wall) },
        };
        Self { trouble, circuit }
    }
}

/// What each of a call's circuits is told.
#[derive(Clone, Copy)]
struct Verdicts {
    subject: Verdict,
    own: Verdict,
    endpoint: Verdict,
    quota: Verdict,
}

const NEUTRAL: Verdicts =
    Verdicts { subject: Verdict::Neutral, own: Verdict::Neutral, endpoint: Verdict::Neutral, quota: Verdict::Neutral };

impl Permit {
    pub fn take(
        circuits: &Arc<Circuits>,
        call: &Call,
        quota: Option<Arc<Circuit>>,
        fingerprint: impl Fn() -> Option<Fingerprint>,
        now: Time,
    ) -> Result<Self, Refusal> {
        let named = call.circuit().and_then(|(kind, name)| circuits.named(kind, name, now));
        let mut permit = Self {
            circuits: circuits.clone(),
            missing: if named.is_none() { call.circuit().map(|(kind, _)| kind) } else { None },
            subject: named.map(|circuit| Slot { circuit, ticket: None }),
            own: None,
            quota: None,
            endpoint: None,
            started: now,
            answered: None,
            is_plain: call.is_plain,
            streams: call.answer == Answer::FirstToken,
            settled: false,
        };
        if let Err(refusal) = permit.take_tickets(quota, fingerprint, now) {
            permit.reject(now);
            if refusal.circuit.kind == Kind::Quota {
                permit.circuit().stats(|stats| stats.rejected += 1);
            }
            return Err(refusal);
        }
        Ok(permit)
    }

    /// The circuit that counts the call is asked first, and counts it as in flight.
    fn take_tickets(
        &mut self,
        quota: Option<Arc<Circuit>>,
        fingerprint: impl Fn() -> Option<Fingerprint>,
        now: Time,
    ) -> Result<(), Refusal> {
        let enter = |stats: &mut Stats| stats.in_flight += 1;
        match &mut self.subject {
            Some(slot) if slot.circuit.kind != Kind::Route => {
                slot.ticket = Some(slot.circuit.admit(now, &fingerprint, enter)?);
                self.own = Some(self.circuits.own.admit(now, &fingerprint, |_| {})?);
            }
            route_or_none => {
                self.own = Some(self.circuits.own.admit(now, &fingerprint, enter)?);
                if let Some(slot) = route_or_none {
                    slot.ticket = Some(slot.circuit.admit(now, &fingerprint, |_| {})?);
                }
            }
        }
        if let Some(circuit) = quota {
            self.quota = Some(Slot { ticket: Some(circuit.admit(now, || None, |_| {})?), circuit });
        }
        Ok(())
    }

    /// The narrowest circuit.
    pub fn circuit(&self) -> &Arc<Circuit> {
        self.subject.as_ref().map_or(&self.circuits.own, |slot| &slot.circuit)
    }

    /// The one circuit that counts the call, so that sums over circuits count it once. A route's
    /// calls are counted on its upstream.
    pub fn counter(&self) -> &Arc<Circuit> {
        if self.circuit().kind == Kind::Route { &self.circuits.own } else { self.circuit() }
    }

    /// From here on the endpoint takes the upstream's failures. `failure` is why the call left
    /// its previous one.
    pub fn use_endpoint(
        &mut self,
        circuit: &Arc<Circuit>,
        ticket: Option<Ticket>,
        failure: Option<Failure>,
        now: Time,
    ) {
        if let Some(left) = self.endpoint.replace(Slot { circuit: circuit.clone(), ticket }) {
            let verdict = failure.map_or(Verdict::Neutral, Verdict::Failure);
            left.circuit.record(left.ticket, verdict, now, |_| {});
        }
    }

    /// Takes out the tool's ticket, for a task whose result comes later.
    pub fn defer(&mut self) -> Option<Slot> {
        if self.settled {
            return None;
        }
        let slot = self.subject.as_mut()?;
        Some(Slot { circuit: slot.circuit.clone(), ticket: slot.ticket.take() })
    }

    pub fn is_settled(&self) -> bool {
        self.settled
    }

    pub fn count(&self, event: Event) {
        self.counter().stats(|stats| stats.count(event));
    }

    pub fn recent(&self, now: Time) -> Recent {
        let Some(Slot { circuit, .. }) = &self.subject else { return Recent::default() };
        let status = circuit.status(now);
        let window = circuit.rules().window;
        circuit.stats(|stats| {
            // An outage that has begun does not turn into a mistake by lasting.
            let is_failing = status.state != State::Closed || status.failure_count > 0;
            let has_worked = stats.last_success.is_some_and(|at| is_failing || now.since(at) <= window);
            Recent { name_exists: has_worked && circuit.kind != Kind::Route, is_suspect: stats.is_suspect }
        })
    }

    /// The call has lost its connection, which may be chance.
    pub fn suspect(&self) {
        self.circuit().stats(|stats| stats.is_suspect = true);
    }

    /// The longest that such a call has lately been silent for, and then succeeded.
    pub fn usual_silence(&self) -> Option<Duration> {
        if self.is_plain {
            return None;
        }
        self.circuit().stats(|stats| if self.streams { stats.slowest_token.get() } else { stats.slowest_answer.get() })
    }

    /// Whether the same tool or model, on the same server, has answered another call since this one began.
    pub fn was_overtaken(&self) -> bool {
        let has_answered = |circuit: &Arc<Circuit>| circuit.stats(|stats| stats.last_success > Some(self.started));
        !self.is_plain && has_answered(self.circuit()) && self.endpoint.iter().all(|slot| has_answered(&slot.circuit))
    }

    /// Fixes the call's latency: what follows is the length of the answer, not slowness.
    pub fn answered(&mut self, now: Time) {
        self.answered.get_or_insert(now);
    }

    /// A streamed probe succeeds here, or a long answer would hold up the recovery.
    pub fn token(&mut self, now: Time) {
        if self.answered.is_some() || self.settled {
            return;
        }
        self.answered = Some(now);
        self.counter().stats(|stats| stats.first_token.observe(now.since(self.started)));
        let success = self.success(now);
        let pass = |circuit: &Circuit, ticket: &mut Option<Ticket>, verdict| {
            if let Some(probe) = ticket.take_if(|ticket| ticket.is_probe()) {
                circuit.judge(probe, verdict, now);
            }
        };
        pass(&self.circuits.own, &mut self.own, success.own);
        for (slot, verdict) in [
            (&mut self.subject, success.subject),
            (&mut self.quota, success.quota),
            (&mut self.endpoint, success.endpoint),
        ] {
            if let Some(slot) = slot {
                pass(&slot.circuit, &mut slot.ticket, verdict);
            }
        }
    }

    /// Says whom a failure counted against. `quota_key` is needed only if that is a credential.
    /// Only the first ruling counts.
    pub fn settle(&mut self, ruling: Ruling, quota_key: impl FnOnce() -> u64, now: Time) -> Option<Share> {
        if self.settled {
            return None;
        }
        let mut blamed = None;
        let verdicts = match ruling {
            Ruling::Success => {
                self.circuits.note_success();
                self.success(now)
            }
            Ruling::Neutral | Ruling::Excused => NEUTRAL,
            Ruling::Failure(failure, blame) => {
                if blame == Blame::Credential {
                    self.ensure_quota(quota_key, now);
                }
                let share = self.assign(failure.reason, blame);
                blamed = Some(share);
                self.failure(failure, share, now)
            }
        };
        self.record(verdicts, ruling.outcome(), now);
        blamed
    }

    /// For a call that something further on has refused.
    pub fn reject(&mut self, now: Time) {
        if !self.settled {
            self.record(NEUTRAL, Outcome::Rejected, now);
        }
    }

    /// Tools differ in speed, so only the narrowest circuit times a call.
    fn success(&self, now: Time) -> Verdicts {
        let timed = Verdict::Success { latency: self.answered.unwrap_or(now).since(self.started) };
        let wider = if self.subject.is_some() { Verdict::Success { latency: Duration::ZERO } } else { timed };
        Verdicts { subject: timed, own: wider, endpoint: wider, quota: wider }
    }

    fn assign(&self, reason: Reason, blame: Blame) -> Share {
        let path = Path {
            circuits: &self.circuits,
            subject: self.subject.as_ref().map(|slot| &slot.circuit),
            missing: self.missing,
            is_plain: self.is_plain,
            has_endpoint: self.endpoint.is_some(),
        };
        let share = path.assign(reason, blame);
        Share { endpoint: share.endpoint && path.has_endpoint, ..share }
    }

    fn failure(&mut self, failure: Failure, share: Share, now: Time) -> Verdicts {
        let Share { subject, upstream, endpoint, credential } = share;
        let is_side_traffic = self.circuit().kind == Kind::Route;
        // A probe that times out is too costly to repeat, whichever circuit it was for.
        let fails_probes = failure.reason == Reason::Timeout && !is_side_traffic;
        let verdict = |is_blamed: bool, ticket: Option<Ticket>| {
            let is_probe = ticket.is_some_and(|ticket| ticket.is_probe());
            if is_blamed || (fails_probes && is_probe) { Verdict::Failure(failure) } else { Verdict::Neutral }
        };
        let verdicts = Verdicts {
            subject: verdict(subject, self.subject.as_ref().and_then(|slot| slot.ticket)),
            own: verdict(upstream, self.own),
            endpoint: verdict(endpoint, self.endpoint.as_ref().and_then(|slot| slot.ticket)),
            quota: verdict(credential, None),
        };
        // An upstream with endpoints follows them, so its own circuit only counts the failure.
        if let Some(ticket) = self.own.take_if(|_| self.endpoint.is_some()) {
            self.circuits.own.judge(ticket, Verdict::Neutral, now);
        }
        verdicts
    }

    fn ensure_quota(&mut self, key: impl FnOnce() -> u64, now: Time) {
        if self.quota.is_none() {
            let model = if self.circuit().kind == Kind::Route { "" } else { self.circuit().subject() };
            let circuit = self.circuits.add_quota(key(), model);
            self.quota = circuit.map(|circuit| Slot { ticket: circuit.late_ticket(now), circuit });
        }
    }

    fn record(&mut self, verdicts: Verdicts, outcome: Outcome, now: Time) {
        self.settled = true;
        let told = [
            self.subject.as_ref().map(|slot| (&slot.circuit, slot.ticket, verdicts.subject)),
            Some((&self.circuits.own, self.own, verdicts.own)),
            self.quota.as_ref().map(|slot| (&slot.circuit, slot.ticket, verdicts.quota)),
            self.endpoint.as_ref().map(|slot| (&slot.circuit, slot.ticket, verdicts.endpoint)),
        ];
        for (circuit, mut ticket, verdict) in told.into_iter().flatten() {
            // A neutral verdict gives an early probe's turn back, which a call that failed must not.
            if verdict == Verdict::Neutral && outcome == Outcome::Failure {
                ticket.take_if(|ticket| ticket.is_early_probe());
            }
            circuit.record(ticket, verdict, now, |stats| {
                if Arc::ptr_eq(circuit, self.counter()) {
                    self.count_end(stats, outcome, verdicts.quota, now);
                }
                if Arc::ptr_eq(circuit, self.circuit()) {
                    self.learn_latency(stats, verdict);
                }
            });
        }
        self.quota = None;
    }

    fn count_end(&self, stats: &mut Stats, outcome: Outcome, quota: Verdict, now: Time) {
        stats.in_flight = stats.in_flight.saturating_sub(1);
        stats.count_outcome(outcome);
        if outcome != Outcome::Rejected {
            stats.duration.observe(now.since(self.started));
        }
        // A credential's circuit comes and goes, so its totals are kept with its model's.
        if let Verdict::Failure(failure) = quota {
            stats.count_failure(failure.reason);
            stats.credential_failure = Some((now, failure));
        }
    }

    fn learn_latency(&self, stats: &mut Stats, verdict: Verdict) {
        let Verdict::Success { latency } = verdict else { return };
        let slowest = if self.streams { &mut stats.slowest_token } else { &mut stats.slowest_answer };
        slowest.observe(latency);
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if !self.settled {
            self.record(NEUTRAL, Outcome::Neutral, clock::now());
        }
    }
}
