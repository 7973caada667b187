//! Retries and fallbacks.
//!
//! Each try is an ordinary exchange whose reply is held back until it shows life. If every try
//! fails, the caller gets what the call's own upstream last said.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, StatusCode};

use super::exchange::Conversation;
use super::keep_alive::HEAD_AFTER;
use super::route::Route;
use crate::breaker::{Circuit, Event, Kind, Reason, Time};
use crate::clock;
use crate::config::{Fallback, Protocol, Settings};
use crate::http::{Held, RequestHeader, asks_to_upgrade};
use crate::policy::{Ruling, Spans, backoff, cache};
use crate::protocol::{self, Answer, Call, Description, Dialect, Subject, Trouble, llm, mcp};

/// What one try and its exchange tell each other.
#[derive(Default)]
pub struct Stake {
    /// Hold even a good reply to its end, in order to keep or to judge it.
    pub holds_all: bool,
    /// A good reply of unknown length that is still going on then is a stream, and must not be held.
    pub holds_until: Option<Time>,
    pub wants_result: bool,
    /// The answer's headers say that no other call may have it.
    pub forbids_keeping: bool,
    /// A retry's answer is due when the first try's was.
    pub due: Option<(Time, Duration)>,
    /// When the caller must next hear of a stream that is held.
    pub keep_alive_due: Option<Time>,
    pub ruling: Arc<OnceLock<Ruling>>,
    pub trouble: Option<Trouble>,
    /// The server has said something that the caller must see now.
    pub spoke: bool,
    pub sent: bool,
    /// The upstream's own status.
    pub status: Option<StatusCode>,
    pub caller_gone: bool,
    pub result: Option<Bytes>,
}

impl Stake {
    pub fn failed(&self) -> bool {
        // A fallback would hide the 404 that makes the client start a new session.
        self.trouble != Some(Trouble::SessionGone)
            && (self.trouble.is_some() || matches!(self.ruling.get(), Some(Ruling::Failure(..) | Ruling::Excused)))
    }

    /// The same call would meet the same mistake, or the same empty account.
    fn is_worth_a_retry(&self) -> bool {
        match self.ruling.get() {
            Some(Ruling::Excused) => false,
            Some(Ruling::Failure(failure, _)) => failure.reason != Reason::Account && self.failed(),
            _ => self.failed(),
        }
    }

    /// Whether a provider's status says that it turned the call away before it ran any of it.
    fn was_turned_away(&self) -> bool {
        let status = self.status.map_or(0, |status| status.as_u16());
        // Bedrock reports a model that ran and failed with 408 and 424.
        matches!(status, 400..500 | 529) && !matches!(status, 408 | 424)
    }
}

pub struct Recovery<'a, 'c> {
    pub conversation: &'a mut Conversation<'c>,
    pub home: &'a Route<'c>,
    request: &'a RequestHeader,
    pub dialect: Dialect,
    pub call: Call,
    pub circuit: Arc<Circuit>,
    /// No fallback begins after this.
    ceiling: Time,
    keep_alive_due: Option<Time>,
    may_repeat: bool,
    visited: Vec<String>,
}

/// The caller has its answer, or has gone.
struct Done;

/// The settings under which a request recovers, if it is of a kind that can.
pub fn settings<'a>(
    route: &Route<'a>,
    request: &RequestHeader,
    description: &Description,
) -> Option<&'a Arc<Settings>> {
    let [call] = description.calls.as_slice() else { return None };
    let stands_alone = !description.envelope.is_batch && route.mailbox.is_none() && !asks_to_upgrade(request);
    let settings = route.upstream.settings(call.subject.as_ref());
    (stands_alone && mcp::resumed_from(&request.headers).is_none() && settings.recovery.is_on()).then_some(settings)
}

pub async fn run<'c>(
    conversation: &mut Conversation<'c>,
    home: &Route<'c>,
    request: &RequestHeader,
    description: Description,
    settings: &Settings,
) -> Option<()> {
    let mut recovery = Recovery {
        call: description.calls.first()?.clone(),
        dialect: description.dialect,
        circuit: home.upstream.narrowest(description.calls.first()?.subject.as_ref()),
        ceiling: clock::now() + settings.timeouts.max,
        keep_alive_due: Some(clock::now() + HEAD_AFTER),
        may_repeat: true,
        visited: Vec::new(),
        conversation,
        home,
        request,
    };
    let key = recovery.cache_key(home, request, &recovery.call);
    let subject = recovery.call.subject.clone();
    recovery.visit(home, subject.as_ref());
    let failure = recovery.try_with_retries(home, request, description, key, None).await.ok()?;
    recovery.fall_back(home, subject, key, &settings.recovery.fallback).await.ok()?;
    recovery.deliver(failure).await;
    Some(())
}

impl<'c> Recovery<'_, 'c> {
    /// Gives the reply of the last try that ran, if none succeeded. `step` is set on a fallback.
    async fn try_with_retries(
        &mut self,
        route: &Route<'c>,
        request: &RequestHeader,
        description: Description,
        key: Option<cache::Key>,
        step: Option<Event>,
    ) -> Result<Held, Done> {
        let call = description.calls.first().ok_or(Done)?;
        let (upstream, subject) = (route.upstream, call.subject.as_ref());
        let (settings, circuit) = (upstream.settings(subject), upstream.narrowest(subject));
        let is_llm = call.operation.is_some();
        let limit = Spans::new(&settings.timeouts, Answer::Head, is_llm).answer;
        let due = clock::now() + limit;
        // Without its session, a stateful server's 4xx says nothing about the call.
        let lost_session = mcp::session(&request.headers) != mcp::session(&self.request.headers);
        settings.recovery.retry.inspect(|retry| upstream.retries.earn(retry));

        let (mut tries, mut earlier) = (0, None);
        loop {
            let keeps = key.is_some();
            let holds_all = lost_session || (keeps && call.rpc.is_none());
            let mut stake = Stake {
                holds_all,
                wants_result: keeps,
                due: (tries > 0).then_some((due, limit)),
                keep_alive_due: self.keep_alive_due,
                ..Stake::default()
            };
            let served_by = step.and_then(|_| protocol::circuit_header(&circuit.name));
            self.conversation.reply.hold(Held::by(served_by));
            self.conversation.attempt(route.clone(), request, description.clone(), Some(&mut stake)).await;
            tries += 1;
            self.keep_alive_due = stake.keep_alive_due;

            let held = self.conversation.reply.take_held();
            let is_4xx = |held: &Held| held.head.as_ref().is_some_and(|(head, _)| head.status.is_client_error());
            let missed = held.as_ref().is_some_and(|held| stake.failed() || (lost_session && is_4xx(held)));
            if stake.caller_gone || !missed {
                self.keep(key, &stake, held.as_ref());
                step.filter(|_| !stake.caller_gone).inspect(|step| self.circuit.stats(|stats| stats.count(*step)));
                if let Some(held) = held.filter(|_| !stake.caller_gone) {
                    self.deliver(held).await;
                }
                return Err(Done);
            }
            let held = held.unwrap_or_default();
            self.may_repeat &= self.may_repeat_after(&stake);
            let asked = match (stake.trouble.and_then(Trouble::retry_after), stake.ruling.get()) {
                // The proxy refused it.
                (Some(_), _) => return Ok(earlier.unwrap_or(held)),
                (_, Some(Ruling::Failure(failure, _))) => failure.retry_after,
                _ => None,
            };
            let is_open = upstream.statuses(call, clock::now()).any(|status| status.is_open());
            let may_retry = self.may_repeat && stake.is_worth_a_retry() && !is_open;
            let Some(retry) = settings.recovery.retry.filter(|retry| may_retry && tries < retry.attempts) else {
                return Ok(held);
            };
            let wait = backoff(&retry, tries, asked);
            if clock::now() + wait >= due.min(self.ceiling) {
                return Ok(held);
            } else if !upstream.retries.spend() {
                circuit.stats(|stats| stats.count(Event::RetryDenied));
                return Ok(held);
            }
            self.pause(wait).await?;
            circuit.stats(|stats| stats.count(Event::Retry));
            earlier = Some(held);
        }
    }

    /// A target's own fallbacks come before the next step.
    async fn fall_back(
        &mut self,
        from: &Route<'c>,
        subject: Option<Subject>,
        key: Option<cache::Key>,
        steps: &[Fallback],
    ) -> Result<(), Done> {
        for step in steps {
            let (response, name, event) = match step {
                Fallback::Cached(max_age) => (self.cached(key, *max_age), "cached", Event::FellBackToCache),
                Fallback::Respond(fixed) => (
                    protocol::respond(fixed, self.dialect, &self.call, self.home.path()),
                    "respond",
                    Event::FellBackToFixed,
                ),
                Fallback::Elsewhere { upstream, model } => {
                    Box::pin(self.go_elsewhere(from, subject.as_ref(), upstream.as_deref(), model.as_deref(), steps))
                        .await?;
                    continue;
                }
            };
            let Some(response) = response else { continue };
            self.circuit.stats(|stats| stats.count(event));
            self.deliver(Held::whole(response, HeaderValue::from_static(name))).await;
            return Err(Done);
        }
        Ok(())
    }

    async fn go_elsewhere(
        &mut self,
        from: &Route<'c>,
        subject: Option<&Subject>,
        upstream: Option<&str>,
        model: Option<&str>,
        steps: &[Fallback],
    ) -> Result<(), Done> {
        let table = self.conversation.table;
        let upstream = upstream.and_then(|name| table.upstreams.get(name)).unwrap_or(from.upstream);
        let subject = match (subject, model) {
            (Some(subject), Some(model)) if subject.kind == Kind::Model => {
                Some(Subject { kind: Kind::Model, name: model.into() })
            }
            (_, Some(_)) => return Ok(()),
            (same, None) => same.cloned(),
        };
        let Some((mut route, request)) = self.home.divert(upstream, self.request, false) else { return Ok(()) };
        // No other server has the task.
        let is_about_task = self.call.rpc.as_ref().is_some_and(|rpc| rpc.task.is_some());
        if !self.may_repeat || is_about_task || clock::now() >= self.ceiling || !self.visit(&route, subject.as_ref()) {
            return Ok(());
        }
        let payload = &mut self.conversation.payload;
        if let Some(model) = subject.as_ref().filter(|it| it.kind == Kind::Model && payload.decoded().is_some()) {
            // For the same model, a name in the path is the target upstream's own.
            if self.call.subject.as_ref() != Some(model) {
                llm::rename_in_path(&mut route.target, &model.name);
            }
            payload.rewrite(|body| llm::rename_in_body(&route.target, &request.headers, body, &model.name));
        }
        let description = route.describe(&request, payload.body());
        let event =
            if Arc::ptr_eq(upstream, self.home.upstream) { Event::FellBackToModel } else { Event::FellBackToUpstream };
        let key = description.calls.first().and_then(|call| self.cache_key(&route, &request, call));
        self.try_with_retries(&route, &request, description, key, Some(event)).await?;
        let further = &upstream.settings(subject.as_ref()).recovery.fallback;
        if further == steps { Ok(()) } else { self.fall_back(&route, subject, key, further).await }
    }

    fn may_repeat_after(&self, stake: &Stake) -> bool {
        let payload = &self.conversation.payload;
        let is_harmless = match (self.dialect, self.call.operation) {
            (Dialect::Llm(api), Some(operation)) => {
                stake.was_turned_away() || llm::is_repeatable(api, operation, payload.body())
            }
            _ => self.call.read_only,
        };
        let is_safe = !stake.sent || (payload.is_whole && (is_harmless || self.is_idempotent()));
        is_safe && stake.trouble != Some(Trouble::ShuttingDown)
    }

    /// A body that could not be read may be for any tool.
    fn is_idempotent(&self) -> bool {
        let (upstream, call) = (self.home.upstream, &self.call);
        let is_known = call.subject.is_some() || call.rpc.is_some() || upstream.config.protocol == Protocol::Http;
        upstream.settings(call.subject.as_ref()).recovery.idempotent
            && (is_known || upstream.config.tools.all().all(|tool| tool.recovery.idempotent))
    }

    /// Says whether this is the first visit.
    fn visit(&mut self, route: &Route, subject: Option<&Subject>) -> bool {
        let name = format!("{}/{}", route.upstream.config.name, subject.map_or("", |subject| &subject.name));
        (!self.visited.contains(&name)).then(|| self.visited.push(name)).is_some()
    }

    async fn pause(&mut self, wait: Duration) -> Result<(), Done> {
        let Conversation { body, reply, payload, .. } = &mut *self.conversation;
        tokio::select! {
            () = tokio::time::sleep(wait) => Ok(()),
            () = body.hung_up(), if payload.is_whole => Err(Done),
            () = reply.reset_by_caller() => Err(Done),
        }
    }

    async fn deliver(&mut self, held: Held) {
        let limit = clock::instant(self.ceiling.max(clock::now() + Duration::from_secs(5)));
        self.conversation.reply.hold(held);
        if !self.conversation.reply.fits_sent_head() {
            let Some(mut held) = self.conversation.reply.take_held() else { return };
            let media_type = self.conversation.reply.sent_ahead().unwrap_or_default();
            let Some(continuation) = self.as_continuation(&held, media_type) else { return };
            held.pieces = vec![continuation];
            held.end = Some(None);
            self.conversation.reply.hold(held);
        }
        let _ = tokio::time::timeout_at(limit, self.conversation.reply.release()).await;
    }
}
