//! Ends calls that did not run their course: gives each its verdict, and tells the caller.

use super::admit::Rejection;
use super::{Attempt, AttemptEnd, Downstream, Error, InFlight};
use crate::adapter::Adapter;
use crate::breaker::Time;
use crate::clock;
use crate::policy::{Pending, Summary};
use crate::protocol::{Finding, Trouble};

pub async fn rejected(
    attempt: &Attempt<'_>,
    rejection: Rejection,
    adapter: &mut dyn Adapter,
    mut downstream: Downstream<'_>,
) -> AttemptEnd {
    let Rejection::Refused(summary) = rejection else {
        tracing::debug!(upstream = attempt.upstream_name(), "a caller left while it waited for a seat");
        return AttemptEnd { summary: Summary::default(), caller_left: true, upgraded: None };
    };
    if let Some(reply) = adapter.outbox().take_reply(&attempt.head.method) {
        let _ = downstream.send(reply).await;
    }
    AttemptEnd { summary, caller_left: false, upgraded: None }
}

pub async fn failed(attempt: &Attempt<'_>, error: Error, mut flight: InFlight<'_>) -> AttemptEnd {
    error.log(attempt.upstream_name());
    let now = clock::now();
    let caller_left = error.is_callers();
    flight.adapter.catch_up(&mut flight.calls);
    flight.discount_upload(now);
    for mut call in flight.calls.take_all() {
        if caller_left {
            call.abandon(now, now);
        } else {
            let trouble = error.trouble(&call);
            fail(call, error.finding(), trouble, attempt, &mut flight, now);
        }
    }

    // A caller that has stalled would not take this either.
    if !caller_left && let Err(error) = tell_caller(attempt, &mut flight).await {
        error.log(attempt.upstream_name());
    }
    AttemptEnd { summary: flight.into_summary(), caller_left, upgraded: None }
}

async fn tell_caller(attempt: &Attempt<'_>, flight: &mut InFlight<'_>) -> Result<(), Error> {
    let outbox = flight.adapter.outbox();
    if flight.downstream.has_only_spaces() && outbox.has_messages() {
        let errors = outbox.take_joined(b"");
        return flight.finish(errors, None).await;
    }
    if flight.downstream.has_started() {
        // What was relayed still goes out. The reply is left unfinished, which aborts it.
        return flight.flush().await;
    }
    match outbox.take_reply(&attempt.head.method) {
        Some(reply) => flight.send(reply).await,
        None => Ok(()),
    }
}

/// Gives one call its verdict, and leaves what its caller is to be told in the outbox.
pub fn fail(
    mut call: Pending,
    finding: Finding,
    trouble: Trouble,
    attempt: &Attempt,
    flight: &mut InFlight,
    now: Time,
) {
    call.settle(finding, flight.calls.sender, now);
    flight.calls.summary.trouble = Some(trouble);
    let circuit = call.circuit(trouble, &attempt.route.upstream.circuits);
    flight.adapter.fail(&flight.calls, &call, &call.problem(trouble, circuit), finding);
}
