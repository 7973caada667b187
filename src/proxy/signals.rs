//! Applies what a stream says, and what the session's other requests say, to the pending calls.

use super::exchange::Exchange;
use super::pending::Pending;
use super::sessions::Mail;
use crate::breaker::Time;
use crate::clock;
use crate::protocol::mcp::{self, Id, Note};
use crate::protocol::{Answer, Dialect, Finding, Signal};

impl Exchange<'_> {
    pub fn heed(&mut self, signal: Signal, now: Time) {
        match signal {
            // With a null id, an error answers no call that a client could name.
            Signal::End(_) if matches!(self.dialect, Dialect::Mcp) && self.reply.status().is_some() => {}
            Signal::End(finding) => {
                self.settle_all(finding);
                self.calls.iter_mut().for_each(|call| call.deadline.delivered(now));
            }
            Signal::Done => {
                let said_something =
                    self.calls.iter().any(|call| call.stream.is_understood || call.stream.may_be_answered());
                let finding =
                    if said_something { Finding::Answered } else { Finding::NoAnswer("a stream with no choices") };
                self.heed(Signal::End(finding), now);
            }
            Signal::Response(id, finding) => self.answer(&id, finding, now),
            Signal::TaskCreated(id, task) => self.begin_task(&id, &task),
            Signal::TaskEnded(task, finding) => self.end_task(&task, finding, now),
            Signal::Progress(token) => self.note(Note::Progress(token), now),
            Signal::Question(question) => self.note(Note::Asked(question), now),
            Signal::Withdrawn(question) => self.note(Note::Replied(question), now),
            _ => {
                self.calls.iter_mut().for_each(|call| follow_generation(call, &signal, now));
                if self.calls.iter().any(|call| call.deadline.is_answered()) {
                    self.release_payload();
                }
            }
        }
    }

    fn answer(&mut self, id: &Id, finding: Finding, now: Time) {
        let sender = self.sender();
        if let Some(call) = self.call_with(id) {
            call.settle(finding, sender, now);
            call.answered(now);
            let waited_for = call.call.rpc.as_ref().filter(|rpc| rpc.method == mcp::Method::TaskResult);
            if let Some(task) = waited_for.and_then(|rpc| rpc.task.clone()) {
                self.end_task(&task, finding, now);
            }
        }
        self.forget_answered();
    }

    /// What a server says on its listening stream concerns calls that other requests carry.
    fn note(&mut self, note: Note, now: Time) {
        let only_listens = self.route.mailbox.is_none() && self.calls.iter().all(|call| call.id().is_none());
        if only_listens && !self.session().is_empty() {
            self.route.upstream.sessions.post(self.session(), note, now);
        } else {
            self.apply(note, now);
        }
    }

    /// The last call stays, since its deadline bounds the wait for the stream's end.
    fn forget_answered(&mut self) {
        if self.calls.iter().any(|call| call.owed) {
            self.calls.retain(|call| call.owed);
        }
        if !self.calls.iter().any(|call| call.owed && call.id().is_some()) {
            self.questions.clear();
        }
    }

    pub fn read_mail(&mut self, mail: Mail) {
        match mail {
            Mail::Calls(calls) => self.calls.extend(calls),
            Mail::Message(message) => self.outbox.push(message),
            Mail::Failed(failures) => {
                for (id, finding, message) in failures {
                    let sender = self.sender();
                    let Some(call) = self.call_with(&id) else { continue };
                    call.settle(finding, sender, clock::now());
                    call.owed = false;
                    if let Some(message) = message {
                        self.outbox.push(message);
                        self.give_up(&id);
                    }
                }
                self.forget_answered();
            }
        }
    }

    /// The proxy has answered this call on a stream that goes on.
    pub fn give_up(&mut self, id: &Id) {
        const MAX_GIVEN_UP: usize = 256;
        if self.given_up.len() == MAX_GIVEN_UP {
            self.given_up.remove(0);
        }
        self.given_up.push(id.clone());
    }

    /// Clients report a second response to one id as an error.
    pub fn is_late_response(&mut self, message: &[u8]) -> bool {
        let id = (!self.given_up.is_empty()).then(|| mcp::answered_id(message)).flatten();
        let id = id.filter(|id| self.call_with(id).is_none());
        let position = id.and_then(|id| self.given_up.iter().position(|given_up| *given_up == id));
        position.map(|position| self.given_up.remove(position)).is_some()
    }

    pub fn read_notes(&mut self) {
        let sessions = &self.route.upstream.sessions;
        if sessions.notes_posted() == self.notes_read {
            return;
        }
        let mut read = self.notes_read;
        let notes = sessions.notes(self.session(), &mut read);
        self.notes_read = read;
        notes.into_iter().for_each(|(at, note)| self.apply(note, at));
    }

    fn apply(&mut self, note: Note, at: Time) {
        match note {
            Note::Asked(question) => self.ask(question, at),
            Note::Replied(question) => self.drop_question(&question, at),
            Note::Progress(token) => self.calls.iter_mut().for_each(|call| call.progressed(&token, at)),
            // Without a session, an id may be another client's.
            Note::Cancelled(_) | Note::Closed if self.session().is_empty() => {}
            // The server may refuse to close it, so the calls are still owed their answers.
            Note::Closed => {
                self.calls.iter_mut().for_each(|call| call.end(Finding::Nothing("the client closed its session"), at));
            }
            Note::Cancelled(id) => self.call_with(&id).into_iter().for_each(|call| call.abandon(at, clock::now())),
        }
    }

    fn ask(&mut self, question: Id, at: Time) {
        const MAX_QUESTIONS: usize = 64;
        // The result will depend on the reply, which is no part of the cache's key.
        self.stake.iter_mut().for_each(|stake| stake.wants_result = false);
        let mut waiting = self.calls.iter_mut().filter(|call| call.owed && call.id().is_some()).peekable();
        if waiting.peek().is_some() && self.questions.len() < MAX_QUESTIONS && !self.questions.contains(&question) {
            waiting.for_each(|call| call.deadline.pause(at));
            self.questions.push(question);
        }
    }

    fn drop_question(&mut self, question: &Id, at: Time) {
        self.questions.retain(|open| open != question);
        if self.questions.is_empty() {
            self.calls.iter_mut().for_each(|call| call.deadline.resume(at));
        }
    }

    /// Prefers the exact id, since two large ones can round to the same number.
    pub fn call_with(&mut self, id: &Id) -> Option<&mut Pending> {
        let position = |fits: fn(&Id, &Id) -> bool| {
            self.calls.iter().position(|call| call.owed && call.id().is_some_and(|own| fits(own, id)))
        };
        let position = position(Id::is_exactly).or_else(|| position(Id::eq))?;
        self.calls.get_mut(position)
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
