//! Retries and fallbacks: runs one or more attempts for a call.
//!
//! Each attempt's reply is held back until it shows life. If every attempt fails, the caller gets
//! what the call's own upstream last said.

mod cache;
mod cached;
mod continuation;
mod fallback;
mod retry;
mod target;

use std::ops::ControlFlow;
use std::time::Duration;

pub use cache::Cache;

use self::target::Target;
use crate::breaker::{Event, Time};
use crate::clock;
use crate::config::{Protocol, Settings};
use crate::exchange::{self, Attempt, AttemptEnd, Downstream, Held, Hold, Payload, Terms};
use crate::http::{Busy, Reply, RequestBody, asks_to_upgrade};
use crate::policy::Summary;
use crate::protocol::{Call, Trouble, mcp};

/// The caller gets at least this long to take a reply that has been held.
const LEAST_DELIVERY_TIME: Duration = Duration::from_secs(5);

/// The parts of a request that each attempt borrows in turn.
pub struct Request<'a> {
    pub payload: &'a mut Payload,
    pub body: &'a mut RequestBody,
    pub reply: &'a mut Reply,
    pub busy: &'a mut Busy,
}

/// One call, through all its attempts.
struct Recovery<'a> {
    /// The request as the caller made it.
    original: &'a Attempt<'a>,
    call: &'a Call,
    request: Request<'a>,
    cache: &'a Cache,
    hold: Hold,
    /// No attempt begins after this.
    ceiling: Time,
    /// No attempt so far may have done what must not be done twice.
    may_repeat: bool,
}

/// The call that is to be recovered, if the request is of a kind that can be and its settings ask for it.
pub fn recoverable<'a>(attempt: &Attempt<'a>) -> Option<&'a Call> {
    let Attempt { route, head, description, .. } = attempt;
    let [call] = description.calls.as_slice() else { return None };
    if !route.upstream.config.recovers || !route.upstream.settings(call.subject.as_ref()).recovery.is_on() {
        return None;
    }
    let why = if description.envelope.is_batch {
        "it is in a batch"
    } else if route.alias.is_some() {
        "its answer comes on another stream"
    } else if asks_to_upgrade(head) {
        "it asks to switch protocols"
    } else if mcp::resumed_from(&head.headers).is_some() {
        "it resumes a stream"
    } else {
        return Some(call);
    };
    tracing::debug!(upstream = attempt.upstream_name(), why, "a call gets no retry or fallback");
    None
}

pub async fn run<'a>(original: &'a Attempt<'a>, call: &'a Call, request: Request<'a>, cache: &'a Cache) {
    let now = clock::now();
    let ceiling = now + original.route.upstream.settings(call.subject.as_ref()).timeouts.max;
    let mut recovery = Recovery { original, call, request, cache, hold: Hold::new(now), ceiling, may_repeat: true };

    let home = Target::new(original, call, recovery.request.payload, None);
    let retry::Tried::Failed(failure) = retry::run(&mut recovery, &home).await else { return };
    if fallback::run(&mut recovery, &home).await.is_continue() {
        recovery.deliver(*failure).await;
    }
}

impl Recovery<'_> {
    /// Also gives the reply, unless it has shown life and gone to the caller.
    async fn attempt(&mut self, target: &Target<'_>, terms: Terms) -> (AttemptEnd, Option<Held>) {
        self.hold.begin(Held::new(target.served_by(), self.original.limits()), terms);
        let Request { payload, body, reply, busy } = &mut self.request;
        let downstream = Downstream::new(reply, busy, Some(&mut self.hold));
        let end = exchange::run(target.attempt, payload, body, downstream).await;
        (end, self.hold.held.take())
    }

    /// A call runs at most once, unless it is known or configured to be safe to repeat.
    fn may_repeat_after(&self, summary: &Summary) -> bool {
        if summary.trouble == Some(Trouble::ShuttingDown) {
            return false;
        }
        if !summary.was_sent {
            return true;
        }
        let payload = &self.request.payload;
        let was_turned_away = self.call.operation.is_some() && summary.was_turned_away();
        payload.is_whole
            && (was_turned_away
                || self.call.is_repeatable(self.original.description.dialect, payload.body())
                || self.is_idempotent())
    }

    /// A body that could not be read may be for any tool.
    fn is_idempotent(&self) -> bool {
        let upstream = &self.original.route.upstream.config;
        let is_known = self.call.subject.is_some() || self.call.rpc.is_some() || upstream.protocol == Protocol::Http;
        self.settings().recovery.idempotent && (is_known || upstream.tools.all().all(|tool| tool.recovery.idempotent))
    }

    fn settings(&self) -> &Settings {
        self.original.route.upstream.settings(self.call.subject.as_ref())
    }

    /// Counts a fallback on the call's own circuit.
    fn count(&self, event: Event) {
        let circuit = self.original.route.upstream.narrowest_circuit(self.call.subject.as_ref());
        circuit.stats(|stats| stats.count(event));
    }

    /// Breaks if the caller leaves meanwhile.
    async fn pause(&mut self, wait: Duration) -> ControlFlow<()> {
        let Request { payload, body, reply, busy } = &mut self.request;
        let mut downstream = Downstream::new(reply, busy, None);
        tokio::select! {
            () = tokio::time::sleep(wait) => ControlFlow::Continue(()),
            () = downstream.caller_left(body, payload.is_whole) => ControlFlow::Break(()),
        }
    }

    async fn deliver(&mut self, mut held: Held) {
        if let Some(media_type) = self.hold.conflicts_with(&held) {
            let Some(body) = continuation::of(&held, media_type, self.original, self.call).await else {
                tracing::debug!("the last reply cannot follow the head that has gone out, so the response is aborted");
                return;
            };
            held.replace_body(body);
        }
        self.hold.begin(held, Terms::default());
        let limit = clock::instant(self.ceiling.max(clock::now() + LEAST_DELIVERY_TIME));
        let released = tokio::time::timeout_at(limit, self.hold.release(self.request.reply)).await;
        if let Err(error) = released.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            tracing::debug!(%error, "cannot write to a caller");
        }
    }
}
