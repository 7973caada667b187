//! The life of a call: read it, describe it, take permits, send it, watch the answer, conclude.
//!
//! One request may carry several calls (a batch) or none (a notification), and a stream may
//! answer calls that other requests made. So an exchange keeps a list of pending calls.

use bytes::Bytes;
use http::Method;
use smallvec::SmallVec;

use super::admit::Refused;
use super::balance::{SessionKey, session_key};
use super::payload::{Payload, Progress};
use super::pending::{Pending, Sender};
use super::recover::{self, Stake};
use super::route::Route;
use super::sessions::Mail;
use super::tasks::task_key;
use super::{Proxy, Table, tunnel};
use crate::breaker::{Outcome, Time};
use crate::clock;
use crate::http::{Broken, Busy, Caller, Length, Reply, RequestBody, RequestHeader, Socket};
use crate::policy::Allowance;
use crate::policy::report;
use crate::protocol::mcp::{self, Envelope, Id};
use crate::protocol::{self, Buffering, Call, Description, Dialect, Finding, Trouble};

pub struct Exchange<'a> {
    pub proxy: &'a Proxy,
    pub table: &'a Table,
    pub route: Route<'a>,
    pub request: &'a RequestHeader,
    pub payload: &'a mut Payload,
    pub upload: &'a Progress,
    pub reply: &'a mut Reply,
    pub busy: &'a mut Busy,
    pub dialect: Dialect,
    pub envelope: Envelope,
    pub calls: SmallVec<[Pending; 1]>,
    /// The calls that were handed to the session's stream.
    pub handed_over: Vec<Call>,
    /// The proxy's own messages, which go out with the upstream's.
    pub outbox: Vec<Bytes>,
    /// The proxy's own reply to the first call that it failed.
    pub failure: Option<Box<http::Response<Bytes>>>,
    /// What the server has asked and the client has not answered.
    pub questions: Vec<Id>,
    /// The calls that the proxy has answered in the stream, and the server has not.
    pub given_up: Vec<Id>,
    pub notes_read: u64,
    /// Whether the request may have reached the upstream.
    pub sent: bool,
    /// Whether the caller has been sent a head, and the spaces that came before a JSON answer.
    pub sent_spaces: bool,
    /// Set if a retry or a fallback may follow.
    pub stake: Option<&'a mut Stake>,
}

/// The caller's side of a request, which outlasts each try.
pub struct Conversation<'a> {
    pub proxy: &'a Proxy,
    pub table: &'a Table,
    pub body: &'a mut RequestBody,
    pub reply: &'a mut Reply,
    pub payload: Payload,
    busy: &'a mut Busy,
}

/// Why an exchange did not run to its end.
#[derive(Clone, Debug)]
pub enum Stop {
    CallerGone,
    Deadline,
    ShuttingDown,
    /// Every call has been refused.
    Refused,
    Fault(Finding, Trouble),
    /// A pooled connection turned out closed, or the server says that it did not run the request.
    Stale {
        unprocessed: bool,
    },
    /// An MCP server answered 5xx, with this body.
    ServerError(Finding, u16, Bytes),
}

impl From<Broken> for Stop {
    fn from(_: Broken) -> Self {
        Self::Fault(Finding::Cut, Trouble::Cut)
    }
}

pub async fn carry(proxy: &Proxy, table: &Table, route: Route<'_>, caller: &mut Caller, mut busy: Busy) {
    if let Some(upstream) = converse(proxy, table, route, caller, &mut busy).await
        && let Some(caller) = caller.take_socket()
    {
        drop(busy);
        Box::pin(tunnel::splice(caller, upstream, &proxy.drain, false)).await;
    }
}

/// Gives the upstream's connection if it switched protocols.
async fn converse(
    proxy: &Proxy,
    table: &Table,
    route: Route<'_>,
    caller: &mut Caller,
    busy: &mut Busy,
) -> Option<Socket> {
    let Caller { head: request, body, reply } = caller;
    let diverted = to_owner(table, &route, request, || session_key(mcp::session(&request.headers)));
    let (route, request) = diverted.as_deref().map_or((route, &*request), |(route, request)| (route.clone(), request));
    let upstream = &route.upstream.config;

    let mut payload = Payload::unread(body, Allowance::new(&table.config.limits));
    let may_repeat = upstream.recovers && matches!(body.length, Length::Known(1..));
    let buffering = if may_repeat {
        Buffering::Whole
    } else {
        protocol::buffering(request, route.path(), body.length, upstream.protocol)
    };
    if buffering != Buffering::Nothing {
        reply.proceed().await.ok()?;
        payload.read(body, buffering, &request.headers).await.ok()?;
    }
    let description = route.describe(request, payload.body());
    if buffering == Buffering::Nothing && upstream.own.rules.early_probes && !reply.owes_continue() {
        payload.read_if_small(body).await.ok()?;
    }

    let asked_about = || task_key(b"", description.calls.first()?.rpc.as_ref()?.task.as_ref()?);
    let diverted = to_owner(table, &route, request, asked_about);
    let (route, request) = diverted.as_deref().map_or((route, request), |(route, request)| (route.clone(), request));

    let mut conversation = Conversation { proxy, table, body, reply, payload, busy };
    match route.upstream.config.recovers.then(|| recover::settings(&route, request, &description)).flatten() {
        Some(settings) => {
            Box::pin(recover::run(&mut conversation, &route, request, description, settings)).await.and(None)
        }
        None => conversation.attempt(route, request, description, None).await,
    }
}

/// A session or task that a fallback upstream made stays there.
fn to_owner<'a>(
    table: &'a Table,
    route: &Route<'a>,
    request: &RequestHeader,
    key: impl FnOnce() -> Option<SessionKey>,
) -> Option<Box<(Route<'a>, RequestHeader)>> {
    if !route.upstream.config.recovers {
        return None;
    }
    let owner = table.upstreams.get(&*route.upstream.sessions.owners.get(&key()?)?)?;
    route.divert(owner, request, true).map(Box::new)
}

impl Conversation<'_> {
    pub async fn attempt(
        &mut self,
        route: Route<'_>,
        request: &RequestHeader,
        description: Description,
        stake: Option<&mut Stake>,
    ) -> Option<Socket> {
        let mut exchange = Exchange {
            notes_read: route.upstream.sessions.notes_posted(),
            proxy: self.proxy,
            table: self.table,
            route,
            request,
            payload: &mut self.payload,
            upload: &Progress::default(),
            reply: self.reply,
            busy: self.busy,
            dialect: description.dialect,
            envelope: description.envelope,
            calls: SmallVec::new(),
            handed_over: Vec::new(),
            outbox: Vec::new(),
            failure: None,
            questions: Vec::new(),
            given_up: Vec::new(),
            sent: false,
            sent_spaces: false,
            stake,
        };
        let may_queue = exchange.route.upstream.config.is_limited && exchange.payload.is_whole;
        let admitted = match may_queue {
            true => Box::pin(exchange.admit_while_present(description.calls, self.body)).await,
            false => exchange.admit(description.calls).await,
        };
        let ended = match admitted {
            Ok(()) => exchange.send(self.body).await,
            Err(stop) => Err(stop),
        };
        if let Some(stake) = &mut exchange.stake {
            (stake.sent, stake.caller_gone) = (exchange.sent, matches!(ended, Err(Stop::CallerGone)));
        }
        if let Err(stop) = &ended {
            Box::pin(exchange.conclude(stop)).await;
        }
        if exchange.route.endpoint.is_some() {
            exchange.route.upstream.mirror_endpoints(clock::now());
        }
        ended.ok()?
    }
}

impl Exchange<'_> {
    /// A caller that leaves gives up its place in a queue.
    async fn admit_while_present(&mut self, calls: SmallVec<[Call; 1]>, body: &mut RequestBody) -> Result<(), Stop> {
        tokio::select! {
            biased;
            admitted = self.admit(calls) => admitted,
            () = body.hung_up() => Err(Stop::CallerGone),
        }
    }

    async fn admit(&mut self, calls: SmallVec<[Call; 1]>) -> Result<(), Stop> {
        let now = clock::now();
        for note in std::mem::take(&mut self.envelope.notes) {
            self.route.upstream.sessions.post(self.session(), note, now);
        }
        if !self.resume() {
            self.take_permits(calls, now).await?;
        }
        let longest = self.route.mailbox.as_ref().and(self.calls.iter().max_by_key(|call| call.deadline.at()));
        let longest = longest.map(|call| call.deadline.clone());
        self.hand_over();
        // What is left of the request needs a deadline too.
        if self.calls.is_empty()
            || self.request.method == Method::GET && self.calls.iter().all(|call| call.id().is_some())
        {
            let read_only = self.request.method.is_safe()
                || (!self.handed_over.is_empty() && self.handed_over.iter().all(|call| call.read_only));
            let mut rest = Pending::new(Call::plain(read_only), self.dialect, self.route.upstream, now);
            // A 2024 server may answer the POST only when its tool ends.
            if let Some(longer) = longest.filter(|longest| longest.at() > rest.deadline.at()) {
                rest.deadline = longer;
            }
            self.calls.push(rest);
        }
        Ok(())
    }

    /// A batch goes on without the members that are refused.
    async fn take_permits(&mut self, calls: SmallVec<[Call; 1]>, now: Time) -> Result<(), Stop> {
        let mut refused = Vec::new();
        for call in calls {
            let mut pending = Pending::new(call, self.dialect, self.route.upstream, now);
            if let Some(body) = self.payload.decoded() {
                pending.keep_body(body);
            }
            pending.trace = report::begin_span(self.request, &pending.call);
            if let Some(stake) = &self.stake {
                pending.report = Some(stake.ruling.clone());
                pending.deadline.cap(stake.due);
            }
            let admitted = match !self.route.upstream.config.is_limited {
                true => pending.admit(self.route.upstream, Some(self.request), now).map_err(Refused::from),
                false => Box::pin(self.admit_limited(&mut pending)).await,
            };
            match admitted {
                Ok(()) => self.calls.push(pending),
                Err(Refused(trouble, circuit)) => {
                    report::log_refusal(&circuit, trouble);
                    if let Some(trace) = pending.trace.take() {
                        report::end_span(*trace, &circuit, Outcome::Rejected, Some(trouble.reason()));
                    }
                    self.tell(&pending, trouble, Some(&circuit));
                    refused.extend(pending.call.rpc.map(|rpc| rpc.span));
                }
            }
        }
        if self.failure.is_some() && self.calls.is_empty() && !self.envelope.has_one_way {
            return Err(Stop::Refused);
        } else if let Some(batch) = self.payload.decoded().filter(|_| !refused.is_empty()) {
            self.payload.replace(mcp::without(batch, &refused));
        }
        Ok(())
    }

    /// Takes over the calls of a stream that the server closed on purpose. They hold their permits.
    fn resume(&mut self) -> bool {
        let last_event =
            (self.request.method == Method::GET).then(|| mcp::resumed_from(&self.request.headers)).flatten();
        let Some(parked) = last_event.and_then(|last| self.route.upstream.sessions.resume(self.session(), last)) else {
            return false;
        };
        (self.calls, self.questions, self.notes_read) = (parked.calls.into(), parked.questions, parked.notes_read);
        self.calls.iter_mut().for_each(|call| call.deadline.allow_a_look(clock::now()));
        (self.dialect, self.sent) = (Dialect::Mcp, true);
        true
    }

    /// On the 2024 transport the stream must know of a call before the server can answer it.
    fn hand_over(&mut self) {
        let Some(mailbox) = self.route.mailbox.as_ref().filter(|_| self.calls.iter().all(|call| call.id().is_some()))
        else {
            return;
        };
        if let Ok(slot) = mailbox.sender.try_reserve() {
            self.handed_over = self.calls.iter().map(|pending| pending.call.clone()).collect();
            self.calls.iter_mut().for_each(Pending::drop_large_body);
            slot.send(Mail::Calls(self.calls.drain(..).collect()));
        }
        self.mail_outbox();
    }

    pub fn mail_outbox(&mut self) {
        if let Some(mailbox) = &self.route.mailbox {
            self.outbox.retain(|message| mailbox.sender.try_send(Mail::Message(message.clone())).is_err());
        }
    }

    pub fn session(&self) -> &[u8] {
        self.route
            .mailbox
            .as_ref()
            .map_or_else(|| mcp::session(&self.request.headers), |mailbox| mailbox.visible.as_bytes())
    }
}

impl<'a> Exchange<'a> {
    pub fn sender(&self) -> Sender<'a> {
        Sender { head: self.request, upstream: self.route.upstream }
    }

    /// The caller is getting the upstream's answer to every call that is left.
    pub fn settle_all(&mut self, finding: Finding) {
        let (sender, now) = (self.sender(), clock::now());
        for call in &mut self.calls {
            call.settle(finding, sender, now);
            call.owed = false;
        }
    }

    /// Frees the request's body, unless another try may need it.
    pub fn release_payload(&mut self) {
        if self.reply.held().is_none() {
            self.payload.release();
            self.calls.iter_mut().for_each(Pending::drop_large_body);
        }
    }
}
