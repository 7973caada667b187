//! One request's view of its session: what it tells the session's other requests, and what it hears from them.

use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::Method;

use super::cancel::Cancellation;
use super::given_up::GivenUp;
use super::mailbox::{FailedCall, Mail};
use super::owners::Key;
use super::parked::Parked;
use super::questions::Questions;
use super::transport::Transport;
use super::{Affinity, Sessions, Store};
use crate::breaker::Time;
use crate::clock;
use crate::http::RequestHeader;
use crate::policy::{Caching, Calls};
use crate::protocol::Finding;
use crate::protocol::mcp::{self, Id, Note, Rpc, TaskId};
use crate::routing::{Route, redirect};
use crate::upstream::{Endpoint, location};

pub struct Session<'a> {
    sessions: &'a Sessions,
    store: Arc<Store>,
    route: &'a Route<'a>,
    request: &'a RequestHeader,
    pub endpoint: Option<Arc<Endpoint>>,
    pub transport: Transport,
    pub given_up: GivenUp,
    questions: Questions,
    notes_read: u64,
}

impl<'a> Session<'a> {
    pub fn new(sessions: &'a Sessions, route: &'a Route<'a>, request: &'a RequestHeader) -> Self {
        let store = sessions.store(route.upstream);
        Self {
            notes_read: store.notes.count(),
            transport: Transport::new(sessions.mailbox(route)),
            endpoint: None,
            given_up: GivenUp::default(),
            questions: Questions::default(),
            sessions,
            store,
            route,
            request,
        }
    }

    /// Empty if the request has no session.
    fn id(&self) -> &[u8] {
        match self.transport.mailbox() {
            Some(mailbox) => mailbox.visible.as_bytes(),
            None => mcp::session(&self.request.headers),
        }
    }

    pub fn post(&self, note: Note, now: Time) {
        self.store.notes.post(self.id(), note, now);
    }

    /// What a server says on its listening stream concerns calls that other requests carry.
    pub fn hear(&mut self, note: Note, calls: &mut Calls, now: Time) {
        let only_listens = self.transport.mailbox().is_none() && calls.iter().all(|call| call.id().is_none());
        if only_listens && !self.id().is_empty() {
            self.post(note, now);
        } else {
            self.apply(note, calls, now);
        }
    }

    pub fn read_notes(&mut self, calls: &mut Calls) {
        if self.store.notes.count() == self.notes_read {
            return;
        }
        let mut read = self.notes_read;
        for (at, note) in self.store.notes.take_new(self.id(), &mut read) {
            self.apply(note, calls, at);
        }
        self.notes_read = read;
    }

    fn apply(&mut self, note: Note, calls: &mut Calls, at: Time) {
        match note {
            Note::Asked(question) => {
                // The result will depend on the reply, which is no part of the cache's key.
                if calls.summary.caching == Caching::Wanted {
                    calls.summary.caching = Caching::Unwanted;
                }
                self.questions.ask(question, calls, at);
            }
            Note::Replied(question) => self.questions.close(&question, calls, at),
            Note::Progress(token) => {
                for call in calls.iter_mut() {
                    call.progressed(&token, at);
                }
            }
            // Without a session, an id may be another client's.
            Note::Cancelled(_) | Note::Closed if self.id().is_empty() => {}
            // The server may refuse to close it, so the calls are still owed their answers.
            Note::Closed => {
                for call in calls.iter_mut() {
                    call.settle_without_request(Finding::Nothing("the client closed its session"), at);
                }
            }
            Note::Cancelled(id) => {
                if let Some(call) = calls.with_id(&id) {
                    call.abandon(at, clock::now());
                }
            }
        }
    }

    pub fn forget_answered(&mut self, calls: &mut Calls) {
        calls.forget_answered();
        if !calls.iter().any(|call| call.awaits_response()) {
            self.questions.clear();
        }
    }

    /// Leaves the calls that are owed to the request that resumes the stream from `last_event`.
    pub fn park(&mut self, calls: &mut Calls, last_event: &[u8]) {
        calls.retain(|call| call.owed);
        let questions = std::mem::take(&mut self.questions);
        let parked = Parked { calls: calls.take_all(), questions, notes_read: self.notes_read };
        self.store.parked.park(self.id(), last_event, parked);
    }

    /// Takes over the calls of the stream that this request resumes, and says whether there were any.
    pub fn resume(&mut self, calls: &mut Calls, now: Time) -> bool {
        if self.request.method != Method::GET {
            return false;
        }
        let Some(last_event) = mcp::resumed_from(&self.request.headers) else { return false };
        let Some(mut parked) = self.store.parked.resume(self.id(), last_event) else { return false };
        tracing::debug!(upstream = self.route.upstream.config.name, calls = parked.calls.len(), "calls are resumed");
        for call in &mut parked.calls {
            call.deadline.allow_a_look(now);
        }
        calls.extend(parked.calls);
        calls.summary.was_sent = true;
        self.questions = parked.questions;
        self.notes_read = parked.notes_read;
        true
    }

    /// Makes this request a 2024 session's stream. Gives the path that the caller is to post to, in
    /// place of `url`, unless that leads away from the upstream.
    pub fn open_mailbox(&mut self, url: &str) -> Option<&str> {
        let upstream = self.route.upstream;
        let target = location::resolve(upstream, &self.route.target, url)?;
        let visible = redirect::visible(self.route, &target);
        let inbox = self.sessions.mailboxes.open(upstream, visible, target, self.endpoint.clone());
        self.transport = Transport::LegacyStream(inbox);
        Some(&self.transport.mailbox()?.visible)
    }

    /// Reads the mail that has come. Messages for the caller are added to `messages`.
    pub fn read_mail(&mut self, calls: &mut Calls, messages: &mut Vec<Bytes>) {
        while let Transport::LegacyStream(inbox) = &mut self.transport
            && let Ok(mail) = inbox.receiver.try_recv()
        {
            self.open_mail(mail, calls, messages);
        }
    }

    pub fn poll_mail(&mut self, context: &mut Context, calls: &mut Calls, messages: &mut Vec<Bytes>) -> Poll<()> {
        let Transport::LegacyStream(inbox) = &mut self.transport else { return Poll::Pending };
        let Poll::Ready(Some(mail)) = inbox.receiver.poll_recv(context) else { return Poll::Pending };
        self.open_mail(mail, calls, messages);
        Poll::Ready(())
    }

    fn open_mail(&mut self, mail: Mail, calls: &mut Calls, messages: &mut Vec<Bytes>) {
        match mail {
            Mail::Calls(handed_over) => calls.extend(handed_over),
            Mail::Message(message) => messages.push(message),
            Mail::Failed(failed) => {
                let sender = calls.sender;
                for FailedCall { id, finding, message } in failed {
                    let Some(call) = calls.with_id(&id) else { continue };
                    call.settle(finding, sender, clock::now());
                    call.owed = false;
                    if let Some(message) = message {
                        messages.push(message);
                        self.given_up.add(id);
                    }
                }
                self.forget_answered(calls);
            }
        }
    }

    /// Stops the work upstream, where closing the stream does not.
    pub fn cancel(&self, rpc: &Rpc, reason: &str) {
        if !rpc.is_cancelled_by_message() {
            return;
        }
        let Some((head, body)) = mcp::cancellation(self.request, &rpc.id, reason) else { return };
        let cancellation = Cancellation {
            upstream: self.route.upstream.clone(),
            client: self.endpoint.as_ref().map_or(self.route.client, |endpoint| &endpoint.client).clone(),
            target: self.transport.mailbox().map_or(&self.route.target, |mailbox| &mailbox.target).clone(),
            head,
            body,
        };
        tokio::spawn(cancellation.send(self.sessions.drain.busy()));
    }

    /// The call with this `id` has been answered with a task.
    pub fn begin_task(&self, calls: &mut Calls, id: &Id, task: &TaskId) {
        let key = Key::of_task(self.id(), task);
        if let Some(call) = calls.with_id(id) {
            self.store.tasks.begin(key, call, self.request);
        }
        if self.id().is_empty() {
            let affinity = Affinity { sessions: self.sessions, route: self.route, request: self.request };
            affinity.learn_task(key, self.endpoint.as_deref());
        }
    }

    pub fn end_task(&self, task: &TaskId, finding: Finding, now: Time) {
        self.store.tasks.end(Key::of_task(self.id(), task), finding, now);
    }
}
