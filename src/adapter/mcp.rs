//! A request to an MCP server: matches each response to its call, and keeps the session's state.
//!
//! An HTTP failure ends some clients' sessions, so the proxy's errors go out as JSON-RPC messages.

use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Method, StatusCode};

use super::{Adapter, Forward, Head, Outbox, Plan};
use crate::breaker::Time;
use crate::http::{RequestHeader, ResponseHeader};
use crate::log::Throttle;
use crate::mcp_session::{Session, Sessions};
use crate::policy::{Allowance, Caching, Calls, Deadline, Pending};
use crate::protocol::mcp::{self, Envelope, Id, Note, Resumption, Rpc};
use crate::protocol::{self, Answer, Call, Coding, Description, Dialect, Finding, Framing};
use crate::protocol::{Problem, Signal, StatusReport, Trouble, blank_or_page};
use crate::routing::Route;
use crate::upstream::Endpoint;

const ANSWERED_ELSEWHERE: Finding = Finding::Nothing("the answer comes on another stream");
/// Each member of a batch gets its own copy of the server's error, so that must be small.
const MAX_BATCH_ERROR: usize = 64 << 10;

pub struct Mcp<'a> {
    session: Session<'a>,
    route: &'a Route<'a>,
    request: &'a RequestHeader,
    envelope: &'a Envelope,
    /// [`Dialect::Http`] until something shows that the request is MCP's.
    dialect: Dialect,
    /// Where the calls that were refused lie in the body.
    refused: Vec<Range<usize>>,
    /// The body of the server's 5xx, which may hold a JSON-RPC error of its own.
    server_error: Bytes,
    /// Set once the caller is getting events.
    stream: Option<Resumption>,
    outbox: Outbox,
}

impl<'a> Mcp<'a> {
    pub fn new(
        sessions: &'a Sessions,
        route: &'a Route<'a>,
        request: &'a RequestHeader,
        description: &'a Description,
    ) -> Self {
        Self {
            session: Session::new(sessions, route, request),
            route,
            request,
            envelope: &description.envelope,
            dialect: description.dialect,
            refused: Vec::new(),
            server_error: Bytes::new(),
            stream: None,
            outbox: Outbox::new(Dialect::Mcp, description.envelope.is_batch),
        }
    }

    fn is_known(&self) -> bool {
        matches!(self.dialect, Dialect::Mcp)
    }

    /// Whether the request has messages that wait for no response here.
    fn has_one_way(&self) -> bool {
        self.envelope.has_one_way || !self.session.transport.handed_over().is_empty()
    }

    /// Leaves a 2024 POST's calls to the session's stream, and gives the latest of their deadlines.
    fn hand_over(&mut self, calls: &mut Calls) -> Option<Deadline> {
        if !self.session.transport.is_answered_on_stream() {
            return None;
        }
        let longest = calls.iter().map(|call| &call.deadline).max_by_key(|deadline| deadline.at()).cloned();
        self.session.transport.hand_over(calls);
        longest
    }

    /// What is left of a request besides its calls needs a deadline too, so it is given a call with no permit.
    fn stand_in(&self, longest: Option<Deadline>, now: Time) -> Pending {
        let handed_over = self.session.transport.handed_over();
        let only_reads = !handed_over.is_empty() && handed_over.iter().all(|call| call.read_only);
        let call = Call::plain(self.request.method.is_safe() || only_reads);
        let mut stand_in = Pending::new(call, self.dialect, &self.route.upstream.config, now);
        // A 2024 server may answer the POST only when its tool ends.
        if let Some(longer) = longest.filter(|longest| longest.at() > stand_in.deadline.at()) {
            stand_in.deadline = longer;
        }
        stand_in
    }

    fn apply(&mut self, signal: Signal, calls: &mut Calls, now: Time) {
        match signal {
            Signal::Response(id, finding) => self.answer(&id, finding, calls, now),
            Signal::TaskCreated(id, task) => self.session.begin_task(calls, &id, &task),
            Signal::TaskEnded(task, finding) => self.session.end_task(&task, finding, now),
            Signal::Progress(token) => self.session.hear(Note::Progress(token), calls, now),
            Signal::Question(question) => self.session.hear(Note::Asked(question), calls, now),
            Signal::Withdrawn(question) => self.session.hear(Note::Replied(question), calls, now),
            // In a stream, an error with a null id answers no call that a client could name.
            _ => {}
        }
    }

    fn answer(&mut self, id: &Id, finding: Finding, calls: &mut Calls, now: Time) {
        let sender = calls.sender;
        if let Some(call) = calls.with_id(id) {
            call.settle(finding, sender, now);
            call.answered(now);
            if let Some(Rpc { method: mcp::Method::TaskResult, task: Some(task), .. }) = &call.call.rpc {
                self.session.end_task(task, finding, now);
            }
        }
        self.session.forget_answered(calls);
    }

    /// Reads the event that a server left without its blank line. Anything else that is left over
    /// is half an event, and is dropped if an error must follow.
    fn read_last_event(&mut self, calls: &mut Calls, framing: Framing, rest: Bytes, now: Time) -> Bytes {
        let awaited = |calls: &Calls| calls.iter().filter(|call| call.would_be_cut()).count();
        let before = awaited(calls);
        if self.is_known() {
            mcp::read_messages(&framing.parse(&rest).data, |signal| self.apply(signal, calls, now));
        }
        match awaited(calls) {
            after if after < before => [&rest[..], b"\n\n"].concat().into(),
            0 => rest,
            _ => Bytes::new(),
        }
    }

    /// The server's own error if it gave one, and the proxy's otherwise.
    fn error_message(&self, rpc: &Rpc, problem: &Problem) -> Bytes {
        match mcp::own_error(rpc, &self.server_error) {
            Some(own) => Allowance::charge(own),
            None => mcp::error_message(rpc, problem, &self.route.home().mcp),
        }
    }

    fn fail_call(&mut self, calls: &Calls, call: &Pending, rpc: &Rpc, problem: &Problem) {
        // A retry has the same id, and could overtake the cancellation.
        let may_retry =
            calls.summary.is_recoverable() && !calls.summary.has_message && call.settings.recovery.retry.is_some();
        let is_kept_for_resuming = self.stream.as_ref().is_some_and(Resumption::is_offered);
        match problem.trouble {
            _ if !calls.summary.was_sent => {}
            Trouble::Timeout { .. } => self.session.cancel(rpc, "Timed out"),
            Trouble::ShuttingDown => self.session.cancel(rpc, "The proxy shut down"),
            Trouble::Cut if is_kept_for_resuming && !may_retry => self.session.cancel(rpc, "The stream broke"),
            _ => {}
        }
        match self.stream {
            Some(_) => self.session.given_up.add(rpc.id.clone()),
            None => self.refused.push(rpc.span.clone()),
        }
        let message = self.error_message(rpc, problem);
        if self.session.transport.send_on_stream(&message) {
            self.outbox.set_reply(problem.reply(StatusCode::ACCEPTED, Bytes::new()));
        } else {
            self.outbox.messages.push(message);
            self.outbox.set_reply(problem.reply(mcp::status_for(rpc), Bytes::new()));
        }
        if !self.envelope.is_batch {
            self.server_error = Bytes::new();
        }
    }

    /// For what a request is besides its calls: a notification, a POST whose calls were handed over, or a GET.
    fn fail_request(&mut self, problem: &Problem) {
        let upstream = problem.upstream;
        let reason = problem.trouble.reason();
        if self.has_one_way() {
            static UNDELIVERED: Throttle = Throttle::new(5);
            if self.envelope.has_one_way
                && let Some(suppressed) = UNDELIVERED.pass()
            {
                tracing::warn!(upstream, reason, suppressed, "a notification or reply was not delivered");
            }
            self.outbox.set_reply(problem.reply(StatusCode::ACCEPTED, Bytes::new()));
        } else if self.may_be_event_source() {
            tracing::debug!(upstream, reason, "a listening stream gets no reply, so that its client tries again");
        } else {
            self.outbox.set_reply(problem.response(Dialect::Http));
        }
    }

    /// An `EventSource`, as 2024 clients use, tries again after a network error. At any status but 200 it gives up.
    fn may_be_event_source(&self) -> bool {
        protocol::may_listen(self.request, self.dialect, self.route.upstream.config.protocol)
            && mcp::session(&self.request.headers).is_empty()
    }
}

impl Adapter for Mcp<'_> {
    fn begin(&mut self, calls: &mut Calls, now: Time) -> bool {
        for note in &self.envelope.notes {
            self.session.post(note.clone(), now);
        }
        let is_resumed = self.session.resume(calls, now);
        if is_resumed {
            self.dialect = Dialect::Mcp;
        }
        is_resumed
    }

    fn admitted(&mut self, calls: &mut Calls, body: Option<&Bytes>, now: Time) -> Option<Bytes> {
        let longest = self.hand_over(calls);
        // A GET that has resumed calls also listens, and may go on after their answers.
        let resumes_calls = self.request.method == Method::GET && calls.iter().all(|call| call.id().is_some());
        if calls.is_empty() || resumes_calls {
            calls.push(self.stand_in(longest, now));
        }
        if self.refused.is_empty() { None } else { Some(mcp::without(body?, &self.refused)) }
    }

    fn set_endpoint(&mut self, endpoint: &Arc<Endpoint>) {
        self.session.endpoint = Some(endpoint.clone());
    }

    fn catch_up(&mut self, calls: &mut Calls) {
        self.session.read_notes(calls);
    }

    fn poll_mail(&mut self, context: &mut Context, calls: &mut Calls) -> Poll<()> {
        self.session.poll_mail(context, calls, &mut self.outbox.messages)
    }

    fn plan(&mut self, calls: &Calls, head: &Head) -> Plan {
        let status = head.response.status;
        if status.is_server_error() && (self.has_one_way() || calls.iter().any(|call| call.id().is_some())) {
            return Plan::ReplaceError;
        }
        if !status.is_success() {
            self.session.transport.recall(Finding::Status(StatusReport::of(head.response)), |_, _| None);
        }
        let has_answers = calls.first().is_some_and(|call| call.call.answer == Answer::Response);
        let plan = match (head.coding, head.framing) {
            _ if head.has_no_answer() => Plan::Pass,
            (Coding::Identity, _) if head.is_listening => Plan::Events(Framing::Sse),
            (Coding::Known(_), _) if head.is_listening && self.is_known() => Plan::Events(Framing::Sse),
            _ if head.is_listening || !(has_answers || self.outbox.has_messages()) => Plan::Pass,
            (Coding::Unknown, _) => Plan::PassUninspected,
            (_, Some(framing)) => Plan::Events(framing),
            (_, None) => Plan::Whole,
        };
        if let Plan::Events(_) = plan {
            self.stream = Some(Resumption::new(&self.request.headers));
        }
        plan
    }

    fn read_error(&mut self, status: StatusReport, _: &ResponseHeader, body: Bytes) -> StatusReport {
        let report = mcp::read_error(status, &body);
        if !self.envelope.is_batch || body.len() <= MAX_BATCH_ERROR {
            self.server_error = body;
        }
        report
    }

    fn read_whole(&mut self, calls: &mut Calls, status: StatusCode, body: &[u8], now: Time) {
        self.session.read_notes(calls);
        if status == StatusCode::OK
            && let Some(no_answer) = blank_or_page(body)
        {
            let is_elsewhere = mcp::is_answered_on_stream(&self.route.target);
            return calls.settle_all(if is_elsewhere { ANSWERED_ELSEWHERE } else { no_answer }, now);
        }
        cache_result(calls, body);
        let only_id = if self.envelope.is_batch { None } else { calls.first().and_then(Pending::id).cloned() };
        mcp::read_messages(body, |signal| match (signal, &only_id) {
            // Whatever its id, it can answer only this call.
            (Signal::Response(_, finding) | Signal::End(finding), Some(id)) => self.answer(id, finding, calls, now),
            (Signal::End(finding), None) => calls.settle_all(finding, now),
            (signal, _) => self.apply(signal, calls, now),
        });
        if status == StatusCode::ACCEPTED {
            calls.settle_all(ANSWERED_ELSEWHERE, now);
        }
    }

    fn read_event(&mut self, calls: &mut Calls, framing: Framing, raw: &[u8], now: Time) -> Forward {
        // A call is always handed over before its answer can arrive.
        self.session.read_mail(calls, &mut self.outbox.messages);
        let event = framing.parse(raw);
        if self.request.method == Method::GET
            && !self.session.transport.carries_whole_session()
            && let Some(url) = mcp::endpoint(&event)
        {
            let Some(visible) = self.session.open_mailbox(url) else { return Forward::AsItCame };
            self.dialect = Dialect::Mcp;
            return Forward::Replaced(mcp::with_endpoint(raw, url, visible));
        }
        if !self.is_known() {
            return if event.data.is_empty() { Forward::AsItCame } else { Forward::StopReading };
        }
        if self.session.given_up.take_late_response(&event.data, calls) {
            tracing::debug!(upstream = self.route.upstream.config.name, "dropped a response that came too late");
            return Forward::Dropped;
        }
        if let Some(stream) = &mut self.stream {
            stream.follow(&event);
        }
        if event.data.is_empty() {
            return Forward::AsItCame;
        }
        // On a stream that carries the whole session, a message may be about any call.
        if !self.session.transport.carries_whole_session() {
            for call in calls.iter_mut() {
                call.deadline.show_life();
            }
        }
        mcp::read_messages(&event.data, |signal| self.apply(signal, calls, now));
        cache_result(calls, &event.data);
        calls.summary.has_message = true;
        Forward::AsItCame
    }

    fn read_large_event(&mut self, calls: &mut Calls, first: &[u8], last: &[u8], now: Time) {
        self.session.read_mail(calls, &mut self.outbox.messages);
        let shown = calls.iter().filter_map(Pending::id).find(|id| mcp::ends_show(id, first, last));
        if let Some(id) = shown.cloned() {
            self.answer(&id, Finding::Answered, calls, now);
        } else if let [only] = &mut **calls {
            only.saw_unknown(now);
        }
    }

    fn end_stream(&mut self, calls: &mut Calls, framing: Framing, rest: Option<Bytes>, now: Time) -> Bytes {
        self.session.transport.close();
        self.session.read_mail(calls, &mut self.outbox.messages);
        self.session.read_notes(calls);
        let Some(rest) = rest else { return Bytes::new() };
        let last = self.read_last_event(calls, framing, rest, now);
        // A subscription may end with its stream.
        calls.retain(|call| !call.call.subscribes());
        if !self.session.transport.carries_whole_session()
            && calls.iter().any(|call| call.owed && !call.stream.may_be_answered())
            && let Some(last_event) = self.stream.as_ref().and_then(|stream| stream.point(&self.request.headers))
        {
            self.session.park(calls, last_event);
        }
        last
    }

    fn fail(&mut self, calls: &Calls, call: &Pending, problem: &Problem, finding: Finding) {
        match &call.call.rpc {
            // Only a 404 makes a client start a new session.
            _ if problem.trouble == Trouble::SessionGone => self.outbox.set_reply(problem.response(Dialect::Http)),
            Some(rpc) => self.fail_call(calls, call, rpc, problem),
            None => self.fail_request(problem),
        }
        // Calls that were handed over time out on their stream, each in its own time.
        if finding != Finding::Timeout {
            self.session.transport.recall(finding, |call, rpc| {
                Some(self.error_message(rpc, &Problem { subject: call.subject.as_ref(), ..*problem }))
            });
        }
    }

    fn outbox(&mut self) -> &mut Outbox {
        &mut self.outbox
    }
}

fn cache_result(calls: &mut Calls, message: &[u8]) {
    if calls.summary.caching == Caching::Wanted
        && let Some(result) = mcp::lasting_result(message)
    {
        calls.summary.cache_result(result);
    }
}
