//! Lets a call through its limits and its circuits.
//!
//! The order matters. A call that an open circuit will refuse neither queues nor spends quota, and
//! a call that waits in a queue holds no probe slot.

use std::sync::Arc;
use std::time::Duration;

use super::exchange::Exchange;
use super::pending::Pending;
use crate::breaker::{Circuit, Event, Kind, Outcome, Refusal};
use crate::clock;
use crate::config::Budget;
use crate::protocol::Trouble;

/// What a caller is told to wait for a seat.
const SEAT_WAIT: Duration = Duration::from_secs(1);

pub struct Refused(pub Trouble, pub Arc<Circuit>);

impl From<Refusal> for Refused {
    fn from(Refusal { circuit, retry_after, status }: Refusal) -> Self {
        let last_failure = status.last_failure.map(|(at, _)| clock::wall(at));
        let open = Trouble::CircuitOpen { retry_after, failure_count: status.failure_count, last_failure };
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
        if !upstream.would_refuse(call.call.subject.as_ref(), queued) {
            for budget in &budgets {
                self.take_seat(call, budget).await?;
            }
        }
        let now = clock::now();
        call.deadline.extend(now.since(queued));
        call.admit(upstream, self.quota_key(), now)?;

        let mut spent = Vec::new();
        for (budget, rate) in budgets.iter().filter_map(|budget| Some((budget, budget.rate?))) {
            let Some(limiter) = self.table.limiter(budget) else { continue };
            if let Err(retry_after) = limiter.spend(rate, now) {
                spent.into_iter().for_each(|(limiter, rate): (&Arc<crate::policy::Limiter>, _)| limiter.refund(rate));
                call.count(Event::OverRate);
                call.reject();
                return Err(Refused(
                    Trouble::RateLimited { retry_after },
                    upstream.narrowest(call.call.subject.as_ref()),
                ));
            }
            spent.push((limiter, rate));
        }
        Ok(())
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
