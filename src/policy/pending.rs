//! A call that has been let through and is not over: its permit, its deadline, and how far its answer has got.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::request::Parts;

use super::{CallTimeouts, Deadline, Judgement, Permit, Ruling, Seat, Traffic, judge, report, settings};
use crate::breaker::{Circuit, Circuits, Event, Fingerprint, Refusal, Time};
use crate::config::{Settings, Upstream};
use crate::log::Span;
use crate::protocol::mcp::Id;
use crate::protocol::{self, Answer, Call, Dialect, Finding, Problem, StatusReport, Trouble, llm};

/// A larger body is not kept through a long answer just in case the call fails.
const SMALL_BODY: usize = 8 << 10;

pub struct Pending {
    pub call: Call,
    pub deadline: Deadline,
    pub settings: Arc<Settings>,
    /// `None` for a message that no circuit may hold back.
    pub permit: Option<Permit>,
    pub span: Option<Box<Span>>,
    pub seats: Vec<Seat>,
    /// Where a retry or fallback looks for the ruling.
    pub ruling: Option<Arc<OnceLock<Ruling>>>,
    /// Whether the caller still waits for this call's answer.
    pub owed: bool,
    pub stream: StreamProgress,
    /// The call's own part of the request's body, which is hashed only if the call fails.
    body: Option<Bytes>,
}

/// How far a streamed answer has got.
#[derive(Default)]
pub struct StreamProgress {
    /// The answer is whole, though its stream has not said so.
    pub is_complete: bool,
    /// The stream is between two parts of the answer, so a clean end cuts nothing short.
    pub may_end: bool,
    /// The stream is in the format that its path suggests.
    pub is_understood: bool,
    /// An event went by unread, and may have been the answer.
    pub maybe_answered: bool,
}

impl StreamProgress {
    /// Whether a stream that ends cleanly now has answered the call.
    pub fn may_be_answered(&self) -> bool {
        self.is_complete || self.may_end || self.maybe_answered
    }
}

/// The request that carries a call, which says whose credential it uses.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    pub head: &'a Parts,
    pub upstream: &'a Upstream,
}

impl Pending {
    pub fn new(call: Call, dialect: Dialect, upstream: &Upstream, now: Time) -> Self {
        let settings = settings(upstream, call.subject.as_ref());
        let speaks_llm = matches!(dialect, Dialect::Llm(_));
        let timeouts = match call.answer {
            Answer::Unread(kind) => CallTimeouts::longest(upstream, kind, speaks_llm),
            answer => CallTimeouts::new(&settings.timeouts, answer, speaks_llm),
        };
        Self {
            call,
            deadline: Deadline::new(timeouts, now),
            settings: settings.clone(),
            permit: None,
            span: None,
            seats: Vec::new(),
            ruling: None,
            owed: true,
            stream: StreamProgress::default(),
            body: None,
        }
    }

    /// `body` is the whole request's.
    pub fn keep_body(&mut self, body: &Bytes) {
        if self.settings.rules.early_probes {
            let own = self.call.rpc.as_ref().and_then(|rpc| body.get(rpc.span.clone()));
            self.body = Some(body.slice_ref(own.unwrap_or(body)));
        }
    }

    pub fn drop_large_body(&mut self) {
        self.body.take_if(|body| body.len() > SMALL_BODY);
    }

    pub fn fingerprint(&self, head: &Parts) -> Option<Fingerprint> {
        Some(protocol::fingerprint(head, self.body.as_ref()?, self.call.rpc.is_some()))
    }

    /// A tunnel has no `sender`.
    pub fn admit(&mut self, circuits: &Arc<Circuits>, sender: Option<Sender>, now: Time) -> Result<(), Refusal> {
        let quota = match sender {
            Some(sender) if self.call.operation.is_some() => circuits.quota(|| quota_key(&self.call, sender)),
            _ => None,
        };
        self.permit = Some(Permit::take(circuits, &self.call, quota, || self.fingerprint(sender?.head), now)?);
        if matches!(self.call.answer, Answer::Unread(_)) {
            self.count(Event::Uninspected);
        }
        Ok(())
    }

    /// A limit or an endpoint has refused the call after its circuits let it through.
    pub fn reject(&mut self, now: Time) {
        if let Some(permit) = &mut self.permit {
            permit.reject(now);
        }
    }

    pub fn id(&self) -> Option<&Id> {
        self.call.rpc.as_ref().map(|rpc| &rpc.id)
    }

    /// Whether it waits for a response that names it by its id.
    pub fn awaits_response(&self) -> bool {
        self.owed && self.id().is_some()
    }

    /// Whether it stands for a request that has no call to answer, and stays open to listen.
    pub fn only_listens(&self) -> bool {
        self.id().is_none() && self.deadline.is_lifted()
    }

    /// Whether a stream that ended cleanly now would leave it unanswered.
    pub fn would_be_cut(&self) -> bool {
        self.owed && !self.deadline.is_lifted() && !self.stream.may_be_answered()
    }

    pub fn count(&self, event: Event) {
        if let Some(permit) = &self.permit {
            permit.count(event);
        }
    }

    /// A model has produced a token, so its answer has begun or goes on.
    pub fn token(&mut self, now: Time) {
        self.deadline.delivered(now);
        if let Some(permit) = &mut self.permit {
            permit.token(now);
        }
    }

    /// An answer that is passed on unread has begun. What follows is its length, and not slowness.
    pub fn answer_began(&mut self, now: Time) {
        self.deadline.delivered(now);
        if let Some(permit) = &mut self.permit {
            permit.answered(now);
        }
    }

    /// Something has gone by that could not be read. It may have been a token, or the answer itself.
    pub fn saw_unknown(&mut self, now: Time) {
        self.stream.maybe_answered = true;
        if self.call.operation.is_some() {
            self.token(now);
        }
    }

    /// All that is left to wait for is the end of the stream.
    pub fn answered(&mut self, now: Time) {
        self.owed = false;
        self.deadline.resume(now);
        self.deadline.delivered(now);
    }

    /// The server has reported progress on whichever call has this `token`.
    pub fn progressed(&mut self, token: &Id, at: Time) {
        if self.call.rpc.as_ref().and_then(|rpc| rpc.progress_token.as_ref()) != Some(token) {
            return;
        }
        self.deadline.show_life();
        if self.settings.timeouts.reset_on_progress {
            self.deadline.restart(at);
        }
    }

    pub fn judge(&self, finding: Finding, now: Time) -> Judgement {
        let traffic = match self.call.operation {
            Some(_) => Traffic::Inference,
            None if self.call.is_plain => Traffic::Plain,
            None => Traffic::Other,
        };
        let recent = || self.permit.as_ref().map(|permit| permit.recent(now)).unwrap_or_default();
        let judgement = judge(finding, traffic, &self.settings.judging, recent);
        // A redirect is no answer from a tool or model: the call that follows it will have one.
        let is_redirect = matches!(finding, Finding::Status(StatusReport { status: 300..400, .. }));
        if is_redirect && judgement.ruling == Ruling::Success && self.call.answer != Answer::Head {
            return Judgement { ruling: Ruling::Neutral, rule: "redirect" };
        }
        judgement
    }

    /// Tells the circuits what the upstream answered. Only the first finding counts.
    pub fn settle(&mut self, finding: Finding, sender: Sender, now: Time) {
        self.conclude(finding, Some(sender), now);
    }

    /// As [`Self::settle`], for a finding that blames neither the request nor its credential.
    pub fn settle_without_request(&mut self, finding: Finding, now: Time) {
        self.conclude(finding, None, now);
    }

    fn conclude(&mut self, finding: Finding, sender: Option<Sender>, now: Time) {
        if self.permit.as_ref().is_none_or(Permit::is_settled) {
            return;
        }
        let Judgement { mut ruling, rule } = self.judge(finding, now);
        if let (Ruling::Failure(failure, _), Some(sender)) = (&mut ruling, sender)
            && failure.reason.is_an_answer()
        {
            failure.request = self.fingerprint(sender.head);
        }
        self.body = None;
        let Some(permit) = &mut self.permit else { return };
        let blamed = permit.settle(ruling, || sender.map_or(0, |sender| quota_key(&self.call, sender)), now);
        self.seats.clear();
        if let Some(shared) = &self.ruling {
            shared.get_or_init(|| ruling);
        }
        if let Some(span) = self.span.take() {
            let error = ruling.failure().map(|failure| failure.reason.name());
            report::end_span(*span, permit.circuit(), ruling.outcome(), error);
        }
        report::log_verdict(permit.circuit(), finding, Judgement { ruling, rule }, blamed);
        match finding {
            Finding::Timeout => {
                permit.count(Event::Timeout);
                report::log_timeout(permit.circuit(), self.deadline.limit());
            }
            Finding::Abandoned => permit.count(Event::Timeout),
            Finding::ToolError => permit.count(Event::ToolError),
            Finding::Stale => permit.suspect(),
            _ => {}
        }
    }

    /// Whether the call has been silent for far longer than usual.
    pub fn waited_enough(&self, when: Time) -> bool {
        self.deadline.waited_enough(when, self.permit.as_ref().and_then(Permit::usual_silence))
    }

    /// The caller hung up or cancelled at `when`.
    pub fn abandon(&mut self, when: Time, now: Time) {
        let finding = if self.stream.is_complete {
            Finding::Answered
        } else if self.waited_enough(when) && !self.permit.as_ref().is_some_and(Permit::was_overtaken) {
            Finding::Abandoned
        } else {
            Finding::Nothing("the caller left")
        };
        self.settle_without_request(finding, now);
        self.owed = false;
    }

    /// From here on the call has no deadline and holds no permit.
    pub fn listen(&mut self, finding: Finding, now: Time) {
        self.settle_without_request(finding, now);
        self.deadline.lift();
    }

    /// The circuit to name when the call meets `trouble`.
    pub fn circuit<'a>(&'a self, trouble: Trouble, circuits: &'a Circuits) -> &'a Circuit {
        match &self.permit {
            Some(permit) if trouble != Trouble::Unreachable => permit.counter(),
            _ => &circuits.own,
        }
    }

    pub fn problem<'a>(&'a self, trouble: Trouble, circuit: &'a Circuit) -> Problem<'a> {
        Problem { trouble, upstream: &circuit.upstream, circuit: &circuit.name, subject: self.call.subject.as_ref() }
    }
}

fn quota_key(call: &Call, Sender { head, upstream }: Sender) -> u64 {
    llm::quota_key(head, &upstream.headers, call.subject.as_ref().map_or("", |subject| &subject.name))
}
