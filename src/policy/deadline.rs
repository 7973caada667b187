//! When a call has waited too long. Only an answer or a token moves the deadline, so a trickle
//! of other bytes cannot defeat it.

use std::time::Duration;

use crate::breaker::Kind;
use crate::breaker::Time;
use crate::config::{Timeouts, Upstream};
use crate::protocol::Answer;

/// A caller who leaves after this long has waited enough, however long the timeout.
const PATIENCE: Duration = Duration::from_secs(30);

/// The timeouts of one call, with the built-in values filled in.
#[derive(Clone, Copy, Debug)]
pub struct Spans {
    pub answer: Duration,
    pub idle: Duration,
    pub max: Duration,
}

#[derive(Clone, Debug)]
pub struct Deadline {
    spans: Spans,
    /// When the current wait began, moved on by time that does not count.
    since: Time,
    ceiling: Time,
    /// A retry's answer is due when the first try's was, with the timeout that says so.
    cap: Option<(Time, Duration)>,
    paused_at: Option<Time>,
    answered: bool,
    had_a_look: bool,
}

impl Spans {
    pub fn new(timeouts: &Timeouts, answer: Answer, is_llm: bool) -> Self {
        let request = timeouts.request.unwrap_or(Duration::from_secs(if is_llm { 600 } else { 60 }));
        let first_token = timeouts.first_token.filter(|_| answer == Answer::FirstToken);
        Self { answer: first_token.unwrap_or(request), idle: timeouts.idle.unwrap_or(request), max: timeouts.max }
    }

    /// For a call that may be for any of the tools or models: the longest that one of them has.
    pub fn longest(upstream: &Upstream, kind: Kind, is_llm: bool) -> Self {
        let subjects = if kind == Kind::Tool { &upstream.tools } else { &upstream.models };
        let all = subjects.all().map(|settings| Self::new(&settings.timeouts, Answer::Head, is_llm));
        all.fold(Self::new(&upstream.own.timeouts, Answer::Head, is_llm), |a, b| {
            let answer = a.answer.max(b.answer);
            Self { answer, idle: a.idle.max(b.idle).max(answer), max: a.max.max(b.max) }
        })
    }
}

impl Deadline {
    pub fn new(spans: Spans, now: Time) -> Self {
        Self {
            spans,
            since: now,
            ceiling: now + spans.max,
            cap: None,
            paused_at: None,
            answered: false,
            had_a_look: false,
        }
    }

    pub fn at(&self) -> Time {
        match self.paused_at {
            Some(_) => self.ceiling,
            None => self.ceiling.min(self.since + self.span()).min(self.cap.map_or(Time::NEVER, |(at, _)| at)),
        }
    }

    pub fn ceiling(&self) -> Time {
        self.ceiling
    }

    /// The timeout that ends the call at [`Self::at`].
    pub fn limit(&self) -> Duration {
        match self.cap {
            _ if self.at() == self.ceiling => self.spans.max,
            Some((at, limit)) if at == self.at() => limit,
            _ => self.span(),
        }
    }

    pub fn cap(&mut self, cap: Option<(Time, Duration)>) {
        self.cap = cap;
    }

    pub fn is_answered(&self) -> bool {
        self.answered
    }

    /// The answer has begun, or goes on: `idle` runs from now.
    pub fn delivered(&mut self, now: Time) {
        (self.answered, self.cap) = (true, None);
        self.since = self.since.max(now);
    }

    pub fn restart(&mut self, from: Time) {
        self.cap = self.cap.filter(|_| from <= self.since);
        self.since = self.since.max(from);
        self.paused_at = self.paused_at.map(|paused| paused.max(from));
    }

    /// Leaves out time that the caller, and not the upstream, has taken.
    pub fn extend(&mut self, by: Duration) {
        if self.paused_at.is_none() {
            self.since += by;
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
        if !short.is_zero() && !std::mem::replace(&mut self.had_a_look, true) {
            self.extend(short);
        }
    }

    /// For a stream that listens.
    pub fn lift(&mut self) {
        (self.since, self.ceiling, self.answered, self.cap) = (Time::NEVER, Time::NEVER, true, None);
    }

    pub fn is_lifted(&self) -> bool {
        self.ceiling == Time::NEVER
    }

    /// Whether a caller who leaves now counts as a timeout. Otherwise impatient callers would
    /// keep a hung upstream's circuit closed for ever.
    pub fn waited_enough(&self, now: Time) -> bool {
        !self.answered && self.paused_at.is_none() && now.since(self.since) >= PATIENCE.min(self.limit() / 2)
    }

    fn span(&self) -> Duration {
        if self.answered { self.spans.idle } else { self.spans.answer }
    }
}
