//! When a call has waited too long. Only an answer, a token, progress or visible thinking moves the
//! deadline, so a trickle of other bytes cannot defeat it.

use std::time::Duration;

use crate::breaker::{Kind, Time};
use crate::config::{Timeouts, Upstream};
use crate::protocol::Answer;

/// With no history, a caller who leaves after this long has waited enough, however long the timeout.
const PATIENCE: Duration = Duration::from_secs(30);
/// Otherwise the silence must be this many times the longest of the latest successes.
const FAR_LONGER: u32 = 4;
/// People stop calls sooner than this for reasons of their own, however fast the upstream is.
const LEAST_PATIENCE: Duration = Duration::from_millis(1250);

/// The timeouts of one call, with the built-in values filled in.
#[derive(Clone, Copy, Debug)]
pub struct CallTimeouts {
    pub answer: Duration,
    /// The longest that a model may think with nothing to show.
    pub thinking: Duration,
    pub idle: Duration,
    pub max: Duration,
}

/// When a wait is over, and the timeout that says so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Due {
    pub at: Time,
    pub timeout: Duration,
}

impl Due {
    pub fn after(start: Time, timeout: Duration) -> Self {
        Self { at: start + timeout, timeout }
    }
}

#[derive(Clone, Debug)]
pub struct Deadline {
    timeouts: CallTimeouts,
    /// When the current wait began, moved on by time that does not count.
    since: Time,
    ceiling: Time,
    /// A retry's answer is due when the first try's was.
    cap: Option<Due>,
    paused_at: Option<Time>,
    /// When a model that has begun to think was last heard from.
    thought_at: Option<Time>,
    is_thinking: bool,
    showed_life: bool,
    answered: bool,
    had_a_look: bool,
}

impl CallTimeouts {
    pub fn new(timeouts: &Timeouts, answer: Answer, is_llm: bool) -> Self {
        let request = timeouts.request.unwrap_or(Duration::from_secs(if is_llm { 600 } else { 60 }));
        let first_token = if answer == Answer::FirstToken { timeouts.first_token } else { None };
        let idle = timeouts.idle.unwrap_or(request);
        Self { answer: first_token.unwrap_or(request), thinking: request, idle, max: timeouts.max }
    }

    /// For a call that may be for any of the tools or models: the longest that one of them has.
    pub fn longest(upstream: &Upstream, kind: Kind, is_llm: bool) -> Self {
        let subjects = if kind == Kind::Tool { &upstream.tools } else { &upstream.models };
        let all = subjects.all().map(|settings| Self::new(&settings.timeouts, Answer::Head, is_llm));
        all.fold(Self::new(&upstream.own.timeouts, Answer::Head, is_llm), |a, b| {
            let answer = a.answer.max(b.answer);
            Self { answer, thinking: answer, idle: a.idle.max(b.idle).max(answer), max: a.max.max(b.max) }
        })
    }
}

impl Deadline {
    pub fn new(timeouts: CallTimeouts, now: Time) -> Self {
        Self {
            timeouts,
            since: now,
            ceiling: now + timeouts.max,
            cap: None,
            paused_at: None,
            thought_at: None,
            is_thinking: false,
            showed_life: false,
            answered: false,
            had_a_look: false,
        }
    }

    pub fn at(&self) -> Time {
        match self.paused_at {
            Some(_) => self.ceiling,
            None => self.ceiling.min(self.end_of_wait().at).min(self.cap.map_or(Time::NEVER, |cap| cap.at)),
        }
    }

    pub fn ceiling(&self) -> Time {
        self.ceiling
    }

    /// The timeout that ends the call at [`Self::at`].
    pub fn limit(&self) -> Duration {
        match self.cap {
            _ if self.at() == self.ceiling => self.timeouts.max,
            Some(cap) if cap.at == self.at() => cap.timeout,
            _ => self.end_of_wait().timeout,
        }
    }

    pub fn cap(&mut self, cap: Option<Due>) {
        self.cap = cap;
    }

    pub fn is_answered(&self) -> bool {
        self.answered
    }

    /// The answer has begun, or goes on: `idle` runs from now.
    pub fn delivered(&mut self, now: Time) {
        self.answered = true;
        self.cap = None;
        self.since = self.since.max(now);
    }

    /// A block has opened in which pings count as thinking.
    pub fn begin_thinking(&mut self, now: Time) {
        self.is_thinking = true;
        self.heard(now);
    }

    /// Any event has come, if only a ping.
    pub fn heard(&mut self, now: Time) {
        if self.is_thinking {
            self.thought_at = Some(now);
            self.showed_life = true;
        }
    }

    /// A block of the answer has closed.
    pub fn end_block(&mut self, now: Time) {
        self.begin_thinking(now);
        self.is_thinking = false;
        if self.answered {
            self.delivered(now);
        }
    }

    /// The upstream is at work on the call, so a caller who leaves says nothing against it.
    pub fn show_life(&mut self) {
        self.showed_life = true;
    }

    pub fn restart(&mut self, from: Time) {
        if from > self.since {
            self.cap = None;
        }
        self.since = self.since.max(from);
        self.paused_at = self.paused_at.map(|paused| paused.max(from));
    }

    /// Leaves out time that the caller, and not the upstream, has taken.
    pub fn extend(&mut self, by: Duration) {
        if self.paused_at.is_none() {
            self.since += by;
            self.thought_at = self.thought_at.map(|at| at + by);
        }
    }

    pub fn pause(&mut self, now: Time) {
        self.cap = None;
        self.paused_at.get_or_insert(now);
    }

    pub fn resume(&mut self, now: Time) {
        if let Some(paused) = self.paused_at.take() {
            self.since += now.since(paused);
        }
    }

    /// A resumed stream may hold an answer that came in time, so it gets a moment to show it.
    pub fn allow_a_look(&mut self, now: Time) {
        let short = (now + Duration::from_millis(250)).since(self.at());
        if !short.is_zero() && !self.had_a_look {
            self.had_a_look = true;
            self.extend(short);
        }
    }

    /// For a stream that listens.
    pub fn lift(&mut self) {
        self.ceiling = Time::NEVER;
        self.delivered(Time::NEVER);
    }

    pub fn is_lifted(&self) -> bool {
        self.ceiling == Time::NEVER
    }

    /// Whether a caller who leaves now counts as a timeout. Otherwise impatient callers would
    /// keep a hung upstream's circuit closed for ever.
    pub fn waited_enough(&self, now: Time, usual_silence: Option<Duration>) -> bool {
        if self.answered || self.showed_life || self.paused_at.is_some() {
            return false;
        }
        let without_history = PATIENCE.min(self.limit() / 2);
        let patience = match usual_silence {
            Some(usual) => usual.saturating_mul(FAR_LONGER).max(LEAST_PATIENCE.min(without_history)),
            None => without_history,
        };
        now.since(self.since) >= patience
    }

    fn end_of_wait(&self) -> Due {
        let CallTimeouts { answer, thinking, idle, .. } = self.timeouts;
        let span = if self.answered { idle } else { answer };
        let usual = Due::after(self.since, span);
        match self.thought_at {
            Some(at) => usual.max(Due::after(at, idle).min(Due::after(self.since, thinking))),
            None => usual,
        }
    }
}
