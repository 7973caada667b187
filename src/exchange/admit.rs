//! Lets a request's calls through their limits and circuits. A batch goes on without the members that are refused.

use super::{Attempt, Downstream, Payload, limits};
use crate::adapter::Adapter;
use crate::breaker::{Outcome, Time};
use crate::clock;
use crate::http::RequestBody;
use crate::policy::{Calls, Pending, Refused, Sender, Summary, report};
use crate::protocol::{Call, Finding};

/// Why nothing is to be sent.
pub enum Rejection {
    /// Every call has been refused, and the adapter has the reply.
    Refused(Summary),
    /// The caller gave up its place in a queue.
    CallerLeft,
}

pub async fn admit<'a>(
    attempt: &Attempt<'a>,
    adapter: &mut dyn Adapter,
    payload: &mut Payload,
    body: &mut RequestBody,
    downstream: &mut Downstream<'_>,
) -> Result<Calls<'a>, Rejection> {
    let upstream = attempt.route.upstream;
    let now = clock::now();
    let sender = Sender { head: attempt.head, upstream: &upstream.config };
    let mut calls = Calls::new(sender, downstream.terms().map(|terms| terms.summary()).unwrap_or_default());
    let is_resumed = adapter.begin(&mut calls, now);
    let new_calls = if is_resumed { &[] } else { attempt.description.calls.as_slice() };

    for call in new_calls {
        let mut pending = prepare(call, attempt, &calls, payload, now);
        pending.deadline.cap(downstream.terms().and_then(|terms| terms.due));
        let admitted = if upstream.config.is_limited {
            tokio::select! {
                biased;
                admitted = Box::pin(limits::admit(attempt, &mut pending, sender)) => admitted,
                () = downstream.caller_left(body, payload.is_whole) => return Err(Rejection::CallerLeft),
            }
        } else {
            pending.admit(&upstream.circuits, Some(sender), now).map_err(Refused::from)
        };
        match admitted {
            Ok(()) => calls.push(pending),
            Err(refused) => refuse(pending, &refused, &mut calls, adapter),
        }
    }

    // A notification is never held back, whatever became of the calls beside it.
    if calls.summary.trouble.is_some() && calls.is_empty() && !attempt.description.envelope.has_one_way {
        return Err(Rejection::Refused(calls.summary));
    }
    if let Some(without_refused) = adapter.admitted(&mut calls, payload.decoded(), now) {
        payload.replace(without_refused);
    }
    Ok(calls)
}

fn prepare(call: &Call, attempt: &Attempt, calls: &Calls, payload: &Payload, now: Time) -> Pending {
    let mut pending = Pending::new(call.clone(), attempt.description.dialect, &attempt.route.upstream.config, now);
    if let Some(body) = payload.decoded() {
        pending.keep_body(body);
    }
    pending.span = report::begin_span(attempt.head, call);
    pending.ruling.clone_from(&calls.summary.shared_ruling);
    pending
}

fn refuse(mut call: Pending, refused: &Refused, calls: &mut Calls, adapter: &mut dyn Adapter) {
    let Refused { trouble, circuit } = refused;
    report::log_refusal(refused);
    if let Some(span) = call.span.take() {
        report::end_span(*span, circuit, Outcome::Rejected, Some(trouble.reason()));
    }
    calls.summary.trouble = Some(*trouble);
    adapter.fail(calls, &call, &call.problem(*trouble, circuit), Finding::Nothing("it was refused"));
}
