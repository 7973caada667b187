//! Admits a call that has limits on its concurrency or its rate.
//!
//! The order matters. A call that an open circuit will refuse neither queues nor spends quota, and
//! a call that waits in a queue holds no probe slot.

use std::sync::Arc;
use std::time::Duration;

use super::Attempt;
use crate::breaker::{Event, Kind, Outcome, Time};
use crate::clock;
use crate::config::{Budget, RateLimit};
use crate::policy::{Limiter, Pending, Refused, Sender};
use crate::protocol::Trouble;
use crate::routing::directory::shared_budget_name;

/// What a caller is told to wait for a seat.
const SEAT_WAIT: Duration = Duration::from_secs(1);

/// One of the rate limits above a call.
struct Rate<'a> {
    budget: &'a Budget,
    limit: RateLimit,
    limiter: &'a Limiter,
}

pub async fn admit(attempt: &Attempt<'_>, call: &mut Pending, sender: Sender<'_>) -> Result<(), Refused> {
    let upstream = attempt.route.upstream;
    let budgets = match &call.call.subject {
        Some(subject) => upstream.config.budgets(subject.kind, &subject.name),
        None => upstream.config.budgets(Kind::Upstream, ""),
    };
    let arrived = clock::now();
    if !upstream.statuses(&call.call, arrived).any(|status| status.would_refuse()) {
        for budget in &budgets {
            take_seat(attempt, call, budget).await?;
        }
    }

    let now = clock::now();
    call.deadline.extend(now.since(arrived));
    call.admit(&upstream.circuits, Some(sender), now)?;

    if let Err(retry_after) = spend(attempt, &budgets, now).await {
        call.count(Event::OverRate);
        call.reject(clock::now());
        let circuit = upstream.narrowest_circuit(call.call.subject.as_ref());
        return Err(Refused { trouble: Trouble::RateLimited { retry_after }, circuit });
    }
    Ok(())
}

async fn take_seat(attempt: &Attempt<'_>, call: &mut Pending, budget: &Budget) -> Result<(), Refused> {
    let Some(most) = budget.max_concurrent else { return Ok(()) };
    let Some(limiter) = attempt.context.table.limiter(budget) else { return Ok(()) };
    let mut seat = limiter.seat(most);
    // A batch's member could be waiting for a seat that its own batch holds.
    if seat.is_none() && !attempt.description.envelope.is_batch {
        tracing::debug!(upstream = attempt.upstream_name(), budget = budget.name, "no seat is free");
        seat = limiter.queue(budget, call.settings.timeouts.queue).await;
    }
    if let Some(seat) = seat {
        call.seats.push(seat);
        return Ok(());
    }
    let circuit = attempt.route.upstream.narrowest_circuit(call.call.subject.as_ref());
    circuit.stats(|stats| {
        stats.count(Event::OverConcurrency);
        stats.count_outcome(Outcome::Rejected);
    });
    Err(Refused { trouble: Trouble::Overloaded { retry_after: SEAT_WAIT }, circuit })
}

/// Counts the call against every rate or none, and otherwise says how long to wait.
///
/// This pod's own windows come first. They are what holds while Redis is away, and a call that they
/// refuse needs no round trip.
async fn spend(attempt: &Attempt<'_>, budgets: &[&Arc<Budget>], now: Time) -> Result<(), Duration> {
    let mut spent = Vec::new();
    for budget in budgets {
        let (Some(limit), Some(limiter)) = (budget.rate, attempt.context.table.limiter(budget)) else { continue };
        if let Err(wait) = limiter.spend(limit, now) {
            refund(&spent);
            return Err(wait);
        }
        spent.push(Rate { budget, limit, limiter });
    }
    if spent.is_empty() {
        return Ok(());
    }

    let Some(fleet) = attempt.context.router.fleet() else { return Ok(()) };
    let upstream = &attempt.route.upstream.config;
    let shared: Vec<_> = spent.iter().map(|rate| (shared_budget_name(upstream, rate.budget), rate.limit)).collect();
    let Some((refused_by, wait)) = fleet.spend(&shared).await else { return Ok(()) };
    refund(&spent);
    if let Some(rate) = spent.get(refused_by) {
        tracing::debug!(upstream = upstream.name, budget = rate.budget.name, "the fleet has used up a rate limit");
        rate.limiter.block(rate.limit, now + wait);
    }
    Err(wait)
}

fn refund(spent: &[Rate]) {
    for rate in spent {
        rate.limiter.refund(rate.limit);
    }
}
