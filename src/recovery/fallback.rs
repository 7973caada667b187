//! Goes through a call's fallback steps, in order, until one answers.
//!
//! Each kind of step is one arm of the `match` in [`take_steps`].

use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Response};

use super::retry::{self, Tried};
use super::target::Target;
use super::{Recovery, cached};
use crate::breaker::{Event, Kind};
use crate::clock;
use crate::config::Fallback;
use crate::exchange::{Attempt, Held};
use crate::protocol::{self, Subject, llm};
use crate::routing::SessionId;
use crate::upstream::Upstream;

/// The upstreams, with their tool or model, that the call has been to. Steps may lead in a circle.
type Visited = Vec<(u64, Option<Subject>)>;

/// Breaks once the caller has its answer, or has gone.
pub async fn run(recovery: &mut Recovery<'_>, home: &Target<'_>) -> ControlFlow<()> {
    let mut visited = vec![(home.attempt.route.upstream.id, home.call.subject.clone())];
    take_steps(recovery, home, &mut visited).await
}

async fn take_steps(recovery: &mut Recovery<'_>, from: &Target<'_>, visited: &mut Visited) -> ControlFlow<()> {
    for step in &from.settings.recovery.fallback {
        match step {
            Fallback::Cached(max_age) => {
                let response = cached::serve(recovery, from, *max_age);
                respond(recovery, from, response, "cached", Event::FellBackToCache).await?;
            }
            Fallback::Respond(fixed) => {
                let original = recovery.original;
                let response =
                    protocol::respond(fixed, original.description.dialect, recovery.call, original.route.path());
                respond(recovery, from, response, "respond", Event::FellBackToFixed).await?;
            }
            Fallback::Elsewhere { upstream, model } => {
                Box::pin(go_elsewhere(recovery, from, upstream.as_deref(), model.as_deref(), visited)).await?;
            }
        }
    }
    ControlFlow::Continue(())
}

/// For a step that needs no upstream. It has no `response` if it cannot answer this call.
async fn respond(
    recovery: &mut Recovery<'_>,
    from: &Target<'_>,
    response: Option<Response<Bytes>>,
    step: &'static str,
    event: Event,
) -> ControlFlow<()> {
    let Some(response) = response else { return skip(from, step, "it has no answer for this call") };
    tracing::debug!(circuit = &*from.circuit.name, step, "falling back");
    recovery.count(event);
    let mut held = Held::new(Some(HeaderValue::from_static(step)), recovery.original.limits());
    held.set_whole(response);
    recovery.deliver(held).await;
    ControlFlow::Break(())
}

/// Tries another upstream or model, and then that one's own fallbacks.
async fn go_elsewhere(
    recovery: &mut Recovery<'_>,
    from: &Target<'_>,
    upstream: Option<&str>,
    model: Option<&str>,
    visited: &mut Visited,
) -> ControlFlow<()> {
    let step = model.or(upstream).unwrap_or_default();
    let original = recovery.original;
    let upstream = upstream.and_then(|name| original.context.table.upstreams.get(name));
    let upstream = upstream.unwrap_or(from.attempt.route.upstream);
    let subject = match (&from.call.subject, model) {
        (same, None) => same.clone(),
        (Some(Subject { kind: Kind::Model, .. }), Some(model)) => {
            Some(Subject { kind: Kind::Model, name: model.into() })
        }
        (_, Some(_)) => return skip(from, step, "the call names no model"),
    };
    if let Some(why) = objection(recovery, upstream, &subject, visited) {
        return skip(from, step, why);
    }
    let Some((mut route, head)) = original.route.divert(upstream, original.head, SessionId::Remove) else {
        return skip(from, step, "the call's path has no place under that upstream");
    };
    visited.push((upstream.id, subject.clone()));

    let payload = &mut *recovery.request.payload;
    if let Some(model) = subject.as_ref().filter(|subject| subject.kind == Kind::Model && payload.decoded().is_some()) {
        // For the same model, a name in the path is the target upstream's own.
        if recovery.call.subject.as_ref() != Some(model) {
            llm::rename_in_path(&mut route.target, &model.name);
        }
        payload.rewrite(|body| llm::rename_in_body(&route.target, &head.headers, body, &model.name));
    }
    let description = route.describe(&head, payload.body());
    let Some(call) = description.calls.first() else { return skip(from, step, "it is no call to that upstream") };
    let attempt = Attempt { context: original.context, route: &route, head: &head, description: &description };
    let is_same_upstream = Arc::ptr_eq(upstream, original.route.upstream);
    let event = if is_same_upstream { Event::FellBackToModel } else { Event::FellBackToUpstream };
    let target = Target::new(&attempt, call, payload, Some(event));

    tracing::debug!(circuit = &*from.circuit.name, step, to = &*target.circuit.name, "falling back");
    if let Tried::Over = retry::run(recovery, &target).await {
        return ControlFlow::Break(());
    }
    // Steps that it has only inherited are being taken already.
    if target.settings.recovery.fallback == from.settings.recovery.fallback {
        return ControlFlow::Continue(());
    }
    take_steps(recovery, &target, visited).await
}

fn objection(
    recovery: &Recovery,
    upstream: &Upstream,
    subject: &Option<Subject>,
    visited: &Visited,
) -> Option<&'static str> {
    if !recovery.may_repeat {
        Some("the call may have run, and is not safe to repeat")
    } else if recovery.call.rpc.as_ref().is_some_and(|rpc| rpc.task.is_some()) {
        Some("no other server has the task")
    } else if clock::now() >= recovery.ceiling {
        Some("timeouts.max has passed")
    } else if visited.iter().any(|(id, tried)| *id == upstream.id && tried == subject) {
        Some("it has been tried")
    } else {
        None
    }
}

fn skip(from: &Target, step: &str, why: &str) -> ControlFlow<()> {
    tracing::debug!(circuit = &*from.circuit.name, step, why, "skipping a fallback step");
    ControlFlow::Continue(())
}
