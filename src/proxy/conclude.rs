//! Ends calls that did not run their course, and tells the caller in its own protocol.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Method, Response, StatusCode, header};

use super::exchange::{Exchange, Stop};
use super::payload::Upload;
use super::pending::Pending;
use super::sessions::Mail;
use crate::breaker::{Circuit, Reason, Time};
use crate::clock;
use crate::log::Throttle;
use crate::protocol::{Call, Dialect, Finding, Framing, Problem, Trouble, mcp};

const CANCEL_WITHIN: Duration = Duration::from_secs(5);

impl Exchange<'_> {
    pub async fn conclude(&mut self, stop: &Stop) {
        let now = clock::now();
        self.read_notes();
        self.due_after_upload(now);
        let calls = std::mem::take(&mut self.calls);
        for mut call in calls {
            let (finding, trouble) = match stop {
                Stop::CallerGone | Stop::Refused => {
                    call.abandon(now, now);
                    continue;
                }
                Stop::Deadline => self.time_out(&call),
                Stop::Fault(finding, trouble) => (*finding, *trouble),
                Stop::ShuttingDown => self.cut_off(&call),
                Stop::Stale { unprocessed: true } => {
                    (Finding::Nothing("the server did not run it"), Trouble::Unreachable)
                }
                Stop::Stale { unprocessed: false } => (Finding::Stale, Trouble::Unreachable),
                Stop::ServerError(finding, status, _) => (*finding, Trouble::UpstreamStatus(*status)),
            };
            call.settle(finding, self.sender(), now);
            self.tell(&call, trouble, None);
            let upstream_body = if let Stop::ServerError(.., body) = stop { &body[..] } else { b"" };
            if let Some(own) = call.call.rpc.as_ref().and_then(|rpc| mcp::own_error(rpc, upstream_body)) {
                self.outbox.pop();
                self.outbox.push(own);
            }
            // Calls that were handed over time out on their stream, each in its own time.
            if finding != Finding::Timeout {
                let (problem, style) = (call.problem(trouble, self.route.upstream, None), self.route.mcp_replies());
                self.recall(finding, |call| {
                    let (rpc, problem) = (call.rpc.as_ref()?, Problem { subject: call.subject.as_ref(), ..problem });
                    Some(mcp::own_error(rpc, upstream_body).unwrap_or_else(|| mcp::error_message(rpc, &problem, style)))
                });
            }
        }
        if self.sent_spaces && !self.outbox.is_empty() {
            let errors = mcp::join(self.outbox.iter().map(|message| &message[..]), self.envelope.is_batch);
            let _ = self.finish(errors, None).await;
        } else if self.reply.status().is_some() {
            // What was relayed still goes out. The reply is left unfinished, which aborts it.
            let _ = self.flush().await;
        } else if let Some(response) = self.failure_response().filter(|_| !matches!(stop, Stop::CallerGone)) {
            self.reply.send(response).await;
        }
    }

    /// Fails the calls of a stream whose time is up.
    pub fn expire(&mut self, now: Time, framing: Framing) {
        let (late, timely) = std::mem::take(&mut self.calls).into_iter().partition(|call| call.deadline.at() <= now);
        self.calls = timely;
        let late: smallvec::SmallVec<_> = late;
        for mut call in late.into_iter().filter(|call| call.owed) {
            if call.stream.is_complete {
                call.end(Finding::Answered, now);
                continue;
            }
            let (finding, trouble) = self.time_out(&call);
            call.end(finding, now);
            self.tell_in_stream(&call, trouble, framing);
        }
    }

    /// Fails the calls of a stream that has outlasted a shutdown.
    pub fn cut_off_stream(&mut self, framing: Framing) {
        let now = clock::now();
        for mut call in std::mem::take(&mut self.calls).into_iter().filter(|call| call.owed) {
            if call.stream.is_complete {
                call.end(Finding::Answered, now);
                continue;
            }
            let (finding, trouble) = self.cut_off(&call);
            call.end(finding, now);
            self.tell_in_stream(&call, trouble, framing);
        }
    }

    fn cut_off(&self, call: &Pending) -> (Finding, Trouble) {
        self.cancel(call, "The proxy shut down");
        (Finding::Nothing("the proxy shut down"), Trouble::ShuttingDown)
    }

    fn time_out(&self, call: &Pending) -> (Finding, Trouble) {
        let finding = match self.upload.get() {
            _ if !self.sent => Finding::Unreachable(Reason::Connect),
            Upload::AwaitingCaller => Finding::Nothing("the caller had not sent all of its body"),
            _ => Finding::Timeout,
        };
        self.cancel(call, "Timed out");
        (finding, Trouble::Timeout { limit: call.deadline.limit() })
    }

    /// Stops the work upstream, where closing the stream does not.
    pub fn cancel(&self, call: &Pending, reason: &str) {
        if let Some(rpc) = call.call.rpc.as_ref().filter(|rpc| self.sent && rpc.is_cancelled_by_message())
            && let Some((head, body)) = mcp::cancellation(self.request, &rpc.id, reason)
        {
            let (upstream, client) = (self.route.upstream.clone(), self.route.client().clone());
            let target = self.route.mailbox.as_ref().map_or(&self.route.target, |mailbox| &mailbox.target).clone();
            let busy = self.proxy.drain.busy();
            tokio::spawn(async move {
                let _ = client.fetch(&head, &target, &upstream.edits(), body, CANCEL_WITHIN).await;
                drop(busy);
            });
        }
    }

    /// Prepares what the caller is told of one call.
    pub fn tell(&mut self, call: &Pending, trouble: Trouble, circuit: Option<&Circuit>) {
        let problem = call.problem(trouble, self.route.upstream, circuit);
        self.stake.iter_mut().for_each(|stake| stake.trouble = Some(trouble));
        let response = match &call.call.rpc {
            _ if trouble == Trouble::SessionGone => problem.response(Dialect::Http),
            Some(rpc) => {
                self.outbox.push(mcp::error_message(rpc, &problem, self.route.mcp_replies()));
                problem.reply(mcp::status_for(rpc), Bytes::new())
            }
            None if self.speaks_rpc() => {
                static UNDELIVERED: Throttle = Throttle::new(5);
                if let Some(suppressed) = UNDELIVERED.pass().filter(|_| self.envelope.has_one_way) {
                    let (upstream, reason) = (problem.upstream, trouble.reason());
                    tracing::warn!(upstream, reason, suppressed, "a notification or reply was not delivered");
                }
                problem.reply(StatusCode::ACCEPTED, Bytes::new())
            }
            None => problem.response(self.dialect),
        };
        self.failure.get_or_insert_with(|| response.into());
    }

    pub fn tell_in_stream(&mut self, call: &Pending, trouble: Trouble, framing: Framing) {
        let problem = call.problem(trouble, self.route.upstream, None);
        self.stake.iter_mut().for_each(|stake| stake.trouble = Some(trouble));
        call.id().inspect(|id| self.give_up(id));
        self.outbox.extend(match (self.dialect, &call.call.rpc) {
            (Dialect::Llm(api), _) => Some(api.error_event(&problem, framing)),
            (_, rpc) => rpc.as_ref().map(|rpc| mcp::error_message(rpc, &problem, self.route.mcp_replies())),
        });
    }

    /// Whether the caller must never see an HTTP failure, which would end some clients' sessions.
    pub fn speaks_rpc(&self) -> bool {
        self.envelope.has_one_way || !self.handed_over.is_empty() || self.calls.iter().any(|call| call.id().is_some())
    }

    /// Tells the session's stream that the calls it was handed will get no answer.
    pub fn recall(&self, finding: Finding, message: impl Fn(&Call) -> Option<Bytes>) {
        let failure = |call: &Call| Some((call.rpc.as_ref()?.id.clone(), finding, message(call)));
        if let Some(mailbox) = self.route.mailbox.as_ref().filter(|_| !self.handed_over.is_empty()) {
            let _ = mailbox.sender.try_send(Mail::Failed(self.handed_over.iter().filter_map(failure).collect()));
        }
    }

    fn failure_response(&mut self) -> Option<Response<Bytes>> {
        let mut response = *self.failure.take()?;
        if self.outbox.is_empty() {
            return Some(response);
        }
        self.mail_outbox();
        let messages = self.outbox.iter().map(|message| &message[..]);
        let (media_type, body) = match self.request.method {
            _ if self.outbox.is_empty() => {
                *response.status_mut() = StatusCode::ACCEPTED;
                return Some(response);
            }
            Method::GET => ("text/event-stream", messages.flat_map(mcp::as_event).collect()),
            _ => ("application/json", mcp::join(messages, self.envelope.is_batch)),
        };
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
        *response.body_mut() = body;
        Some(response)
    }
}
