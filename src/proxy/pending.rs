//! A call that has been let through and is not over.

use std::sync::{Arc, OnceLock};

use super::Upstream;
use crate::breaker::{Circuit, Event, Refusal, Time};
use crate::config::Settings;
use crate::policy::{Deadline, Permit, Ruling, Seat, Spans, judge};
use crate::protocol::mcp::Id;
use crate::protocol::{Answer, Call, Dialect, Finding, Problem, Trouble};
use crate::telemetry::{self, traces::Trace};

pub struct Pending {
    pub call: Call,
    pub deadline: Deadline,
    pub settings: Arc<Settings>,
    /// `None` for a message that no circuit may hold back.
    pub permit: Option<Permit>,
    pub trace: Option<Trace>,
    pub seats: Vec<Seat>,
    /// Where a retry or fallback looks for the ruling.
    pub report: Option<Arc<OnceLock<Ruling>>>,
    /// Whether the caller still waits for this call's answer.
    pub owed: bool,
    /// The answer is whole, though its stream has not said so.
    pub is_complete: bool,
    /// The stream is in the format that its path suggests.
    pub is_understood: bool,
    /// An event went by unread, and may have been the answer.
    pub maybe_answered: bool,
    is_llm: bool,
}

impl Pending {
    pub fn new(call: Call, dialect: Dialect, upstream: &Upstream, now: Time) -> Self {
        let config = &upstream.config;
        let settings = upstream.settings(call.subject.as_ref());
        let speaks_llm = matches!(dialect, Dialect::Llm(_));
        let spans = match call.answer {
            Answer::Unread(kind) => Spans::longest(config, kind, speaks_llm),
            answer => Spans::new(&settings.timeouts, answer, speaks_llm),
        };
        let is_llm = speaks_llm && call.answer != Answer::Head;
        let deadline = Deadline::new(spans, now);
        Self {
            call,
            deadline,
            settings: settings.clone(),
            permit: None,
            trace: None,
            seats: Vec::new(),
            report: None,
            owed: true,
            is_complete: false,
            is_understood: false,
            maybe_answered: false,
            is_llm,
        }
    }

    pub fn unguarded(read_only: bool, dialect: Dialect, upstream: &Upstream, now: Time) -> Self {
        Self::new(Call { subject: None, answer: Answer::Head, read_only, rpc: None }, dialect, upstream, now)
    }

    pub fn admit(
        &mut self,
        upstream: &Upstream,
        quota_key: impl FnOnce(&str) -> u64,
        now: Time,
    ) -> Result<(), Refusal> {
        let quota = self.is_llm.then(|| upstream.circuits.quota(|| quota_key(self.subject_name()))).flatten();
        self.permit = Some(Permit::take(&upstream.circuits, self.call.subject.as_ref(), quota, now)?);
        if matches!(self.call.answer, Answer::Unread(_)) {
            self.count(Event::Uninspected);
        }
        Ok(())
    }

    /// A limit has refused the call after its circuits let it through.
    pub fn reject(&mut self) {
        self.permit.iter_mut().for_each(|permit| permit.reject(crate::clock::now()));
    }

    pub fn id(&self) -> Option<&Id> {
        self.call.rpc.as_ref().map(|rpc| &rpc.id)
    }

    pub fn count(&self, event: Event) {
        self.permit.iter().for_each(|permit| permit.count(event));
    }

    pub fn may_be_answered(&self) -> bool {
        self.is_complete || self.maybe_answered
    }

    pub fn token(&mut self, now: Time) {
        self.deadline.delivered(now);
        self.permit.iter_mut().for_each(|permit| permit.token(now));
    }

    pub fn saw_unknown(&mut self, now: Time) {
        self.maybe_answered = true;
        if self.is_llm {
            self.token(now);
        }
    }

    /// All that is left to wait for is the end of the stream.
    pub fn answered(&mut self, now: Time) {
        self.owed = false;
        self.deadline.resume(now);
        self.deadline.delivered(now);
    }

    pub fn progressed(&mut self, token: &Id, at: Time) {
        let own = self.call.rpc.as_ref().and_then(|rpc| rpc.progress_token.as_ref());
        if self.settings.timeouts.reset_on_progress && own == Some(token) {
            self.deadline.restart(at);
        }
    }

    pub fn judge(&self, finding: Finding) -> Ruling {
        match (judge(finding, self.is_llm, &self.settings.judging), finding) {
            // A redirect is no answer from a tool or model: the call that follows it will have one.
            (Ruling::Success, Finding::Status { code: 300..400, .. }) if self.call.answer != Answer::Head => {
                Ruling::Neutral
            }
            (ruling, _) => ruling,
        }
    }

    /// Tells the circuits. Only the first finding counts.
    pub fn settle(&mut self, finding: Finding, quota_key: impl FnOnce(&str) -> u64, now: Time) {
        let ruling = self.judge(finding);
        let Some(permit) = self.permit.as_mut().filter(|permit| !permit.is_settled()) else { return };
        let name = self.call.subject.as_ref().map_or("", |subject| &subject.name);
        permit.settle(ruling, || quota_key(name), now);
        self.seats.clear();
        self.report.as_ref().map(|report| report.set(ruling));
        if let Some(trace) = self.trace.take() {
            trace.end(permit.circuit(), ruling.outcome(), ruling.failure().map(|failure| failure.reason.name()));
        }
        telemetry::log_verdict(permit.circuit(), finding, ruling);
        if finding == Finding::Timeout {
            permit.count(Event::Timeout);
            telemetry::log_timeout(permit.circuit(), self.deadline.limit());
        }
    }

    /// The caller hung up or cancelled at `when`.
    pub fn abandon(&mut self, when: Time, now: Time) {
        let finding = match () {
            () if self.is_complete => Finding::Answered,
            () if self.deadline.waited_enough(when) => Finding::Timeout,
            () => Finding::Nothing,
        };
        self.settle(finding, |_| 0, now);
        self.owed = false;
    }

    /// From here on the call has no deadline and holds no permit.
    pub fn listen(&mut self, finding: Finding, now: Time) {
        self.settle(finding, |_| 0, now);
        self.deadline.lift();
    }

    /// `circuit` is the one to name, if it is not the call's narrowest.
    pub fn problem<'a>(
        &'a self,
        trouble: Trouble,
        upstream: &'a Upstream,
        circuit: Option<&'a Circuit>,
    ) -> Problem<'a> {
        let narrowest =
            self.permit.as_ref().filter(|_| trouble != Trouble::Unreachable).map(|permit| &**permit.circuit());
        let circuit = circuit.or(narrowest).unwrap_or(&upstream.circuits.own);
        Problem {
            trouble,
            upstream: &upstream.config.name,
            circuit: &circuit.name,
            subject: self.call.subject.as_ref(),
        }
    }

    fn subject_name(&self) -> &str {
        self.call.subject.as_ref().map_or("", |subject| &subject.name)
    }
}
