//! One request's view of its session: what it tells the session's other requests, and what it hears from them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::Method;

use super::cancel::Cancellation;
use super::mailbox::{FailedCall, Inbox, Mail, Mailbox};
use super::owners::Key;
use super::parked::Parked;
use super::questions::Questions;
use super::{Affinity, Sessions, Store};
use crate::breaker::Time;
use crate::clock;
use crate::http::RequestHeader;
use crate::policy::{Calls, Keeping};
use crate::protocol::mcp::{self, Id, Note, Rpc, TaskId};
use crate::protocol::{Call, Finding};
use crate::routing::{Route, redirect};
use crate::upstream::{Endpoint, location};

const MAX_GIVEN_UP: usize = 256;

pub struct Session<'a> {
    sessions: &'a Sessions,
    store: Arc<Store>,
    route: &'a Route<'a>,
    request: &'a RequestHeader,
    pub endpoint: Option<Arc<Endpoint>>,
    /// Set for both kinds of request on the 2024 transport: the stream, and the POSTs.
    mailbox: Option<Arc<Mailbox>>,
    /// Set for the stream alone.
    inbox: Option<Inbox>,
    /// The calls that this POST has left to the stream.
    handed_over: Vec<Call>,
    questions: Questions,
    /// The calls that the proxy has answered in this stream, and the server has not.
    given_up: VecDeque<Id>,
    notes_read: u64,
}

impl<'a> Session<'a> {
    pub fn new(sessions: &'a Sessions, route: &'a Route<'a>, request: &'a RequestHeader) -> Self {
        let store = sessions.store(route.upstream);
        Self {
            notes_read: store.notes.count(),
            mailbox: sessions.mailbox(route),
            endpoint: None,
            inbox: None,
            handed_over: Vec::new(),
            questions: Questions::default(),
            given_up: VecDeque::new(),
            sessions,
            store,
            route,
            request,
        }
    }

    /// Empty if the request has no session.
    fn id(&self) -> &[u8] {
        match &self.mailbox {
            Some(mailbox) => mailbox.visible.as_bytes(),
            None => mcp::session(&self.request.headers),
        }
    }

    // Notes.

    pub fn post(&self, note: Note, now: Time) {
        self.store.notes.post(self.id(), note, now);
    }

    /// What a server says on its listening stream concerns calls that other requests carry.
    pub fn hear(&mut self, note: Note, calls: &mut Calls, now: Time) {
        let only_listens = self.mailbox.is_none() && calls.iter().all(|call| call.id().is_none());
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
                if calls.summary.keeping == Keeping::Wanted {
                    calls.summary.keeping = Keeping::Unwanted;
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
                    call.end(Finding::Nothing("the client closed its session"), at);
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

    // Resumed streams.

    /// Leaves the calls that are owed to the request that resumes the stream from `last_event`.
    pub fn park(&mut self, calls: &mut Calls, last_event: &[u8]) {
        calls.retain(|call| call.owed);
        tracing::debug!(upstream = self.route.upstream.config.name, calls = calls.len(), "calls wait to be resumed");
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

    // The 2024 transport: a POST's side.

    pub fn is_answered_on_stream(&self) -> bool {
        self.mailbox.is_some() && self.inbox.is_none()
    }

    /// The stream must know of a call before the server can answer it.
    pub fn hand_over(&mut self, calls: &mut Calls) {
        let Some(mailbox) = &self.mailbox else { return };
        if calls.iter().all(|call| call.id().is_some())
            && let Ok(slot) = mailbox.sender.try_reserve()
        {
            self.handed_over = calls.iter().map(|pending| pending.call.clone()).collect();
            calls.drop_large_bodies();
            slot.send(Mail::Calls(calls.take_all()));
        }
    }

    pub fn handed_over(&self) -> &[Call] {
        &self.handed_over
    }

    /// Says whether the stream has taken this message for the caller.
    pub fn send_on_stream(&self, message: &Bytes) -> bool {
        let Some(mailbox) = self.mailbox.as_ref().filter(|_| self.is_answered_on_stream()) else { return false };
        mailbox.sender.try_send(Mail::Message(message.clone())).is_ok()
    }

    /// Tells the stream that the calls which it was handed will get no answer.
    pub fn recall(&self, finding: Finding, message: impl Fn(&Call, &Rpc) -> Option<Bytes>) {
        let Some(mailbox) = self.mailbox.as_ref().filter(|_| !self.handed_over.is_empty()) else { return };
        let failed = |call: &Call| {
            let rpc = call.rpc.as_ref()?;
            Some(FailedCall { id: rpc.id.clone(), finding, message: message(call, rpc) })
        };
        let _ = mailbox.sender.try_send(Mail::Failed(self.handed_over.iter().filter_map(failed).collect()));
    }

    // The 2024 transport: the stream's side.

    /// Makes this request the session's stream. Gives the path that the caller is to post to, in
    /// place of `url`, unless that leads away from the upstream.
    pub fn open_mailbox(&mut self, url: &str) -> Option<&str> {
        let upstream = self.route.upstream;
        let target = location::resolve(upstream, &self.route.target, url)?;
        let visible = redirect::visible(self.route, &target);
        let inbox = self.sessions.mailboxes.open(upstream, visible, target, self.endpoint.clone());
        self.mailbox = Some(inbox.mailbox.clone());
        Some(&self.inbox.insert(inbox).mailbox.visible)
    }

    pub fn carries_whole_session(&self) -> bool {
        self.inbox.is_some()
    }

    /// Reads the mail that has come. Messages for the caller are added to `messages`.
    pub fn read_mail(&mut self, calls: &mut Calls, messages: &mut Vec<Bytes>) {
        while let Some(inbox) = &mut self.inbox
            && let Ok(mail) = inbox.receiver.try_recv()
        {
            self.open_mail(mail, calls, messages);
        }
    }

    pub fn poll_mail(&mut self, context: &mut Context, calls: &mut Calls, messages: &mut Vec<Bytes>) -> Poll<()> {
        let Some(inbox) = &mut self.inbox else { return Poll::Pending };
        let Poll::Ready(Some(mail)) = inbox.receiver.poll_recv(context) else { return Poll::Pending };
        self.open_mail(mail, calls, messages);
        Poll::Ready(())
    }

    pub fn close_mailbox(&mut self) {
        if let Some(inbox) = &mut self.inbox {
            inbox.receiver.close();
        }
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
                        self.give_up(id);
                    }
                }
                self.forget_answered(calls);
            }
        }
    }

    // Calls that the proxy ends.

    /// The proxy has answered this call, on a stream that may go on.
    pub fn give_up(&mut self, id: Id) {
        if self.given_up.len() == MAX_GIVEN_UP {
            self.given_up.pop_front();
        }
        self.given_up.push_back(id);
    }

    /// Clients report a second response to one id as an error.
    pub fn is_late_response(&mut self, message: &[u8], calls: &mut Calls) -> bool {
        if self.given_up.is_empty() {
            return false;
        }
        let Some(id) = mcp::answered_id(message).filter(|id| calls.with_id(id).is_none()) else { return false };
        let Some(position) = self.given_up.iter().position(|given_up| *given_up == id) else { return false };
        self.given_up.remove(position);
        true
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
            target: self.mailbox.as_ref().map_or(&self.route.target, |mailbox| &mailbox.target).clone(),
            head,
            body,
        };
        tokio::spawn(cancellation.send(self.sessions.drain.busy()));
    }

    // Tasks.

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
