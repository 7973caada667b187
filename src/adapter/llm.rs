//! A call to an LLM provider: follows how far the model has got with its answer.
//!
//! What each provider's bytes mean is in `protocol/llm/`. Nothing here depends on which one it is.

use bytes::Bytes;
use http::StatusCode;

use super::{Adapter, Forward, Head, Outbox, Plan};
use crate::breaker::Time;
use crate::http::{HeadersExt, Length, ResponseHeader};
use crate::policy::{Calls, Pending};
use crate::protocol::json::Json;
use crate::protocol::llm::{self, Api, Operation};
use crate::protocol::{Answer, Coding, Description, Dialect, Finding, Framing, Problem, Signal, StatusReport, Trouble};

pub struct Llm {
    api: &'static Api,
    /// `None` for side traffic, which runs no model.
    operation: Option<&'static Operation>,
    answer: Answer,
    /// The same, once the status is 200. Other good ones may have no body.
    promised: Option<&'static Operation>,
    /// Of a body that is passed on, nothing but spaces has come.
    is_blank: bool,
    /// Set once the caller is getting events.
    framing: Option<Framing>,
    outbox: Outbox,
}

impl Llm {
    pub fn new(api: &'static Api, description: &Description) -> Self {
        let call = description.calls.first();
        Self {
            api,
            operation: call.and_then(|call| call.operation),
            answer: call.map_or(Answer::Head, |call| call.answer),
            promised: None,
            is_blank: true,
            framing: None,
            outbox: Outbox::new(Dialect::Llm(api), false),
        }
    }

    /// Judges a whole JSON answer that came with a stream's media type.
    fn read_mislabelled(&self, calls: &[Pending], body: &[u8]) -> Option<Finding> {
        let [only] = calls else { return None };
        let is_all = only.owed && !only.stream.is_understood && !only.deadline.is_answered();
        let is_json = matches!(body.trim_ascii_start().first(), Some(b'{' | b'[')) && !Json::new(body).is_cut_short();
        if is_all && is_json { Some(llm::read_body(self.api, self.operation?, body)) } else { None }
    }
}

impl Adapter for Llm {
    fn plan(&mut self, _: &Calls, head: &Head) -> Plan {
        let status = head.response.status;
        let headers = &head.response.headers;
        if status == StatusCode::OK {
            self.promised = self.operation;
        }
        if status.as_u16() >= 400 && self.operation.is_some() {
            return Plan::ReadError;
        }
        if head.has_no_answer() || matches!(self.answer, Answer::Head | Answer::Unread(_)) {
            return Plan::Pass;
        }
        if matches!(head.coding, Coding::Unknown) {
            return Plan::PassUninspected;
        }
        if let Some(framing) = head.framing {
            self.framing = Some(framing);
            return Plan::Events(framing);
        }
        match self.answer {
            Answer::FirstToken if headers.is_media() => Plan::Pass,
            // Gemini streams one JSON array unless it is asked for events.
            Answer::FirstToken if head.length == Length::Unknown => match head.coding {
                Coding::Identity => Plan::Sniff,
                _ => Plan::Pass,
            },
            Answer::Media if !headers.media_type().ends_with("json") => Plan::Pass,
            _ => Plan::Whole,
        }
    }

    fn sniff(&mut self, beginning: &[u8]) -> Option<Framing> {
        self.framing = llm::sniff_framing(self.api, beginning);
        self.framing
    }

    fn read_error(&mut self, status: StatusReport, head: &ResponseHeader, body: Bytes) -> StatusReport {
        llm::read_error(status, &head.headers, &body)
    }

    fn read_whole(&mut self, calls: &mut Calls, _: StatusCode, body: &[u8], now: Time) {
        if let Some(operation) = self.promised {
            calls.settle_all(llm::read_body(self.api, operation, body), now);
        }
    }

    fn read_piece(&mut self, calls: &mut Calls, piece: Option<&[u8]>, now: Time) {
        let Some(operation) = self.promised else { return };
        let Some(piece) = piece else {
            if self.is_blank {
                calls.settle_all(llm::read_body(self.api, operation, b""), now);
            }
            return;
        };
        if piece.trim_ascii_start().is_empty() {
            return;
        }
        let mut finding = None;
        if self.is_blank {
            self.is_blank = false;
            finding = llm::read_beginning(self.api, operation, piece);
        }
        if finding.is_none() && self.answer == Answer::FirstToken {
            finding = llm::read_piece(piece);
        }
        if let Some(finding) = finding {
            calls.settle_all(finding, now);
        }
    }

    fn read_event(&mut self, calls: &mut Calls, framing: Framing, raw: &[u8], now: Time) -> Forward {
        for call in calls.iter_mut() {
            call.deadline.heard(now);
        }
        if let Some(signal) = self.api.read(&framing.parse(raw)) {
            apply(&signal, calls, now);
        }
        Forward::AsItCame
    }

    fn read_large_event(&mut self, calls: &mut Calls, _: &[u8], _: &[u8], now: Time) {
        for call in calls.iter_mut() {
            call.saw_unknown(now);
        }
    }

    /// Some servers leave out the blank line after their last event. Anything else that is left
    /// over is half an event, and is dropped if an error must follow.
    fn end_stream(&mut self, calls: &mut Calls, framing: Framing, rest: Option<Bytes>, now: Time) -> Bytes {
        let Some(rest) = rest else { return Bytes::new() };
        if let Some(finding) = self.read_mislabelled(calls, &rest) {
            calls.settle_all(finding, now);
            return rest;
        }
        match self.api.read(&framing.parse(&rest)) {
            Some(signal) if signal != Signal::Unknown => apply(&signal, calls, now),
            _ if rest.trim_ascii().is_empty() || rest.starts_with(b":") => {}
            _ => {
                for call in calls.iter_mut() {
                    call.stream.may_end = false;
                }
            }
        }
        if calls.iter().any(Pending::would_be_cut) { Bytes::new() } else { rest }
    }

    fn fail(&mut self, _: &Calls, _: &Pending, problem: &Problem, _: Finding) {
        match self.framing {
            Some(framing) => self.outbox.messages.push(self.api.error_event(problem, framing)),
            None if problem.trouble == Trouble::SessionGone => self.outbox.set_reply(problem.response(Dialect::Http)),
            None => self.outbox.set_reply(problem.response(Dialect::Llm(self.api))),
        }
    }

    fn outbox(&mut self) -> &mut Outbox {
        &mut self.outbox
    }
}

fn apply(signal: &Signal, calls: &mut Calls, now: Time) {
    let finding = match signal {
        Signal::End(finding) => *finding,
        Signal::Done if calls.iter().any(|call| call.stream.is_understood || call.stream.may_be_answered()) => {
            Finding::Answered
        }
        Signal::Done => Finding::NoAnswer("a stream with no choices"),
        _ => {
            for call in calls.iter_mut() {
                follow_generation(call, signal, now);
            }
            return;
        }
    };
    calls.settle_all(finding, now);
    for call in calls.iter_mut() {
        call.deadline.delivered(now);
    }
}

/// Keeps track of how far a model has got with its answer.
fn follow_generation(call: &mut Pending, signal: &Signal, now: Time) {
    match signal {
        Signal::Preamble => call.stream.may_end = false,
        Signal::Thinking => {
            call.stream.may_end = false;
            call.deadline.begin_thinking(now);
        }
        Signal::Token | Signal::Finished => {
            call.token(now);
            call.stream.may_end = false;
            // With several choices, one may go on after another has finished.
            call.stream.is_complete = *signal == Signal::Finished;
        }
        Signal::BlockEnd => {
            call.stream.may_end = true;
            call.deadline.end_block(now);
        }
        Signal::Usage => {
            call.stream.may_end = call.deadline.is_answered() || call.call.answer != Answer::FirstToken;
            return;
        }
        Signal::Unknown if !call.stream.is_understood => return call.saw_unknown(now),
        _ => return,
    }
    call.stream.is_understood = true;
    call.stream.maybe_answered = false;
}
