//! Lets a call through its limits and its circuits.
//!
//! The order matters. A call that an open circuit will refuse neither queues nor spends quota, and
//! a call that waits in a queue holds no probe slot.

use std::sync::Arc;
use std::time::Duration;

use super::exchange::Exchange;
use super::pending::Pending;
use crate::breaker::{Circuit, Event, Kind, Outcome, Refusal, Time};
use crate::clock;
use crate::config::Budget;
use crate::protocol::Trouble;

/// What a caller is told to wait for a seat.
const SEAT_WAIT: Duration = Duration::from_secs(1);

pub struct Refused(pub Trouble, pub Arc<Circuit>);

impl From<Refusal> for Refused {
    fn from(Refusal { circuit, retry_after, failure_count, last_failure }: Refusal) -> Self {
        let last_failure = last_failure.map(clock::wall);
        let open = Trouble::CircuitOpen { retry_after, failure_count, last_failure };
        Self(if circuit.kind == Kind::Quota { Trouble::RateLimited { retry_after } } else { open }, circuit)
    }
}

impl Exchange<'_> {
    pub async fn admit_limited(&mut self, call: &mut Pending) -> Result<(), Refused> {
        let upstream = self.route.upstream;
        let (kind, name) =
            call.call.subject.as_ref().map_or((Kind::Upstream, ""), |subject| (subject.kind, &subject.name));
        let budgets = upstream.config.budgets(kind, name);
        let queued = clock::now();
        if !upstream.statuses(&call.call, queued).any(|status| status.would_refuse()) {
            for budget in &budgets {
                self.take_seat(call, budget).await?;
            }
        }
        let now = clock::now();
        call.deadline.extend(now.since(queued));
        call.admit(upstream, Some(self.request), now)?;

        self.spend(&budgets, now).await.map_err(|retry_after| {
            call.count(Event::OverRate);
            call.reject();
            Refused(Trouble::RateLimited { retry_after }, upstream.narrowest(call.call.subject.as_ref()))
        })
    }

    /// This pod's own windows come first. They are what holds while Redis is away, and a call that
    /// they refuse needs no round trip.
    async fn spend(&self, budgets: &[&Arc<Budget>], now: Time) -> Result<(), Duration> {
        let limits: Vec<_> =
            budgets.iter().filter_map(|budget| Some((budget, budget.rate?, self.table.limiter(budget)?))).collect();
        let refund = |spent| limits.iter().take(spent).for_each(|(_, rate, limiter)| limiter.refund(*rate));
        for (spent, (_, rate, limiter)) in limits.iter().enumerate() {
            limiter.spend(*rate, now).inspect_err(|_| refund(spent))?;
        }
        let Some(fleet) = self.proxy.fleet().filter(|_| !limits.is_empty()) else { return Ok(()) };
        let shared: Vec<_> =
            limits.iter().map(|(budget, rate, _)| (self.route.upstream.shared_budget(budget), *rate)).collect();
        let Some((refused_by, wait)) = fleet.spend(&shared).await else { return Ok(()) };
        refund(limits.len());
        limits.get(refused_by).inspect(|(_, rate, limiter)| limiter.block(*rate, now + wait));
        Err(wait)
    }

    async fn take_seat(&mut self, call: &mut Pending, budget: &Budget) -> Result<(), Refused> {
        let Some((limiter, most)) = self.table.limiter(budget).zip(budget.max_concurrent) else { return Ok(()) };
        let seat = match limiter.seat(most) {
            // A batch's member could be waiting for a seat that its own batch holds.
            None if !self.envelope.is_batch => tokio::select! {
                seat = limiter.queue(budget, call.settings.timeouts.queue) => seat,
                () = self.reply.reset_by_caller() => None,
            },
            seat => seat,
        };
        seat.map(|seat| call.seats.push(seat)).ok_or_else(|| {
            let circuit = self.route.upstream.narrowest(call.call.subject.as_ref());
            circuit.stats(|stats| {
                stats.count(Event::OverConcurrency);
                stats.count_outcome(Outcome::Rejected);
            });
            Refused(Trouble::Overloaded { retry_after: SEAT_WAIT }, circuit)
        })
    }
}
