//! A call's leave from each circuit above it. Dropping it frees its slots, so no path can leak one.

use std::sync::Arc;
use std::time::Duration;

use super::{Blame, Ruling};
use crate::breaker::{Circuit, Circuits, Event, Kind, Outcome, Reason, Refusal, Stats, Ticket, Time, Verdict};
use crate::clock;
use crate::protocol::Subject;

pub struct Permit {
    circuits: Arc<Circuits>,
    subject: Option<Slot>,
    own: Option<Ticket>,
    quota: Option<Slot>,
    endpoint: Option<Slot>,
    started: Time,
    answered: Option<Time>,
    settled: bool,
}

struct Slot {
    circuit: Arc<Circuit>,
    ticket: Option<Ticket>,
}

impl Permit {
    /// Asks the narrowest circuit first. The call is counted there alone, so that sums over
    /// circuits count it once.
    pub fn take(
        circuits: &Arc<Circuits>,
        subject: Option<&Subject>,
        quota: Option<Arc<Circuit>>,
        now: Time,
    ) -> Result<Self, Refusal> {
        let count = |stats: &mut Stats, admitted| match admitted {
            true => stats.in_flight += 1,
            false => stats.count_outcome(Outcome::Rejected),
        };
        let named = subject.and_then(|subject| circuits.named(subject.kind, &subject.name, now));
        let ticket = Some(named.as_ref().unwrap_or(&circuits.own).admit(now, count)?);
        let own = ticket.filter(|_| named.is_none());
        let subject = named.map(|circuit| Slot { circuit, ticket });
        let mut permit = Self {
            circuits: circuits.clone(),
            subject,
            own,
            quota: None,
            endpoint: None,
            started: now,
            answered: None,
            settled: false,
        };
        if let Err(refusal) = permit.widen(quota, now) {
            permit.reject(now);
            if refusal.circuit.kind == Kind::Quota {
                permit.circuit().stats(|stats| stats.rejected += 1);
            }
            return Err(refusal);
        }
        Ok(permit)
    }

    fn widen(&mut self, quota: Option<Arc<Circuit>>, now: Time) -> Result<(), Refusal> {
        if self.own.is_none() {
            self.own = Some(self.circuits.own.admit(now, |_, _| {})?);
        }
        if let Some(circuit) = quota {
            self.quota = Some(Slot { ticket: Some(circuit.admit(now, |_, _| {})?), circuit });
        }
        Ok(())
    }

    /// The narrowest circuit.
    pub fn circuit(&self) -> &Arc<Circuit> {
        self.subject.as_ref().map_or(&self.circuits.own, |slot| &slot.circuit)
    }

    /// From here on the endpoint takes the upstream's failures. `failure` is why the call left
    /// its previous one.
    pub fn use_endpoint(&mut self, circuit: &Arc<Circuit>, ticket: Option<Ticket>, failure: Option<Reason>, now: Time) {
        if let Some(left) = self.endpoint.replace(Slot { circuit: circuit.clone(), ticket }) {
            left.circuit.record(
                left.ticket,
                failure.map_or(Verdict::Neutral, |reason| Verdict::Failure(reason.into())),
                now,
                |_| {},
            );
        }
    }

    pub fn is_settled(&self) -> bool {
        self.settled
    }

    pub fn count(&self, event: Event) {
        self.circuit().stats(|stats| stats.count(event));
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
        let (latency, has_subject) = (now.since(self.started), self.subject.is_some());
        self.circuit().stats(|stats| stats.first_token.observe(latency));
        let named = self
            .subject
            .iter_mut()
            .chain(&mut self.quota)
            .chain(&mut self.endpoint)
            .map(|slot| (&slot.circuit, &mut slot.ticket));
        for (circuit, ticket) in named.chain([(&self.circuits.own, &mut self.own)]) {
            if let Some(probe) = ticket.take_if(|ticket| ticket.is_probe()) {
                let is_timed = !has_subject || matches!(circuit.kind, Kind::Tool | Kind::Model);
                circuit.judge(
                    probe,
                    Verdict::Success { latency: if is_timed { latency } else { Duration::ZERO } },
                    now,
                );
            }
        }
    }

    /// `quota_key` is needed only if a credential is to blame. Only the first ruling counts.
    pub fn settle(&mut self, ruling: Ruling, quota_key: impl FnOnce() -> u64, now: Time) {
        use Verdict::Neutral;
        if self.settled {
            return;
        }
        let (failure, blame) = match ruling {
            Ruling::Success => {
                self.circuits.note_success();
                let success = Verdict::Success { latency: self.answered.unwrap_or(now).since(self.started) };
                // Tools differ in speed, so only the narrowest circuit times a call.
                let own = if self.subject.is_some() { Verdict::Success { latency: Duration::ZERO } } else { success };
                return self.record([success, own, own], Outcome::Success, now);
            }
            Ruling::Neutral => return self.record([Neutral; 3], Outcome::Neutral, now),
            Ruling::Failure(failure, blame) => (failure, blame),
        };
        let failed = Verdict::Failure(failure);
        let if_probed = |ticket: Option<Ticket>| {
            let reopens = failure.reason == Reason::Timeout && ticket.is_some_and(|ticket| ticket.is_probe());
            if reopens { failed } else { Neutral }
        };
        let verdicts = match (blame, &self.subject) {
            (Blame::Credential, _) => {
                self.ensure_quota(quota_key, now);
                [Neutral, Neutral, failed]
            }
            (Blame::Upstream, slot) => [if_probed(slot.as_ref().and_then(|slot| slot.ticket)), failed, Neutral],
            (Blame::Subject, Some(slot)) if !self.circuits.escalates(&slot.circuit) => {
                [failed, if_probed(self.own), Neutral]
            }
            (Blame::Subject, _) => [failed, failed, Neutral],
        };
        if let Some(endpoint) = self.endpoint.take() {
            // A tool that works elsewhere points at this endpoint; one that fails everywhere does not.
            let works_elsewhere =
                |slot: &Slot| slot.circuit.stats(|stats| stats.last_success > stats.last_failure.map(|(at, _)| at));
            let [_, upstream, _] = verdicts;
            let at_fault =
                upstream == failed || (blame == Blame::Subject && self.subject.as_ref().is_some_and(works_elsewhere));
            endpoint.circuit.record(
                endpoint.ticket,
                if at_fault { failed } else { if_probed(endpoint.ticket) },
                now,
                |_| {},
            );
            self.own.take().inspect(|ticket| self.circuits.own.judge(*ticket, Neutral, now));
        }
        self.record(verdicts, Outcome::Failure, now);
    }

    /// For a call that something further on has refused.
    pub fn reject(&mut self, now: Time) {
        self.record([Verdict::Neutral; 3], Outcome::Rejected, now);
    }

    fn ensure_quota(&mut self, key: impl FnOnce() -> u64, now: Time) {
        if self.quota.is_none() {
            let circuit = self.circuits.add_quota(key(), self.circuit().subject());
            self.quota = circuit.map(|circuit| Slot { ticket: circuit.late_ticket(now), circuit });
        }
    }

    fn record(&mut self, [subject, own, quota]: [Verdict; 3], outcome: Outcome, now: Time) {
        self.settled = true;
        let count = |stats: &mut Stats| {
            stats.in_flight = stats.in_flight.saturating_sub(1);
            stats.count_outcome(outcome);
            if outcome != Outcome::Rejected {
                stats.duration.observe(now.since(self.started));
            }
            // A credential's circuit comes and goes, so its totals are kept with its model's.
            if let Verdict::Failure(failure) = quota {
                stats.count_failure(failure.reason);
            }
        };
        match &self.subject {
            Some(slot) => {
                slot.circuit.record(slot.ticket, subject, now, count);
                self.circuits.own.record(self.own, own, now, |_| {});
            }
            None => self.circuits.own.record(self.own, own, now, count),
        }
        for (slot, verdict) in [(self.quota.take(), quota), (self.endpoint.take(), own)] {
            slot.inspect(|slot| slot.circuit.record(slot.ticket, verdict, now, |_| {}));
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if !self.settled {
            self.record([Verdict::Neutral; 3], Outcome::Neutral, clock::now());
        }
    }
}
