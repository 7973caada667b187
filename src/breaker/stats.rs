//! A circuit's running totals. They share its lock, so a call pays for no second one.

use std::time::Duration;

use strum::EnumCount;

use super::{Failure, Reason, Time, Verdict};

/// Upper bounds, in seconds, that span a cached lookup and a long generation.
pub const BOUNDS: [f64; 14] = [0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 120.0, 300.0, 900.0];

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::EnumIter, strum::EnumCount)]
#[strum(serialize_all = "snake_case")]
pub enum Outcome {
    Success,
    Failure,
    Neutral,
    Rejected,
}

/// Events that are counted per circuit but do not move it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumCount)]
pub enum Event {
    Timeout,
    /// An MCP result with `isError`.
    ToolError,
    Uninspected,
    OpaqueTunnel,
    Retry,
    RetryDenied,
    FellBackToModel,
    FellBackToUpstream,
    FellBackToCache,
    FellBackToFixed,
    OverRate,
    OverConcurrency,
    CheckPassed,
    CheckFailed,
}

#[derive(Clone, Debug, Default)]
pub struct Stats {
    pub successes: u64,
    pub opened: u64,
    pub rejected: u64,
    pub in_flight: u32,
    /// A moving average of successes' time to the answer, in seconds.
    pub latency: Option<f32>,
    /// How long the slowest recent successes took to a first token, and to a whole answer.
    pub slowest_token: Slowest,
    pub slowest_answer: Slowest,
    /// Whether a call has lost its connection, or met a gateway's error, since the last success.
    pub is_suspect: bool,
    pub last_used: Option<Time>,
    pub last_success: Option<Time>,
    pub last_failure: Option<(Time, Failure)>,
    /// Why the fleet last opened the circuit.
    pub fleet_failure: Option<(Time, Failure)>,
    /// The latest failure that was held against one credential's use of this model.
    pub credential_failure: Option<(Time, Failure)>,
    pub duration: Histogram,
    pub first_token: Histogram,
    pub outages: Histogram,
    failures: [u64; Reason::COUNT],
    outcomes: [u64; Outcome::COUNT],
    events: [u64; Event::COUNT],
}

/// The longest of the latest durations. Each new one fades it a little.
#[derive(Clone, Copy, Debug, Default)]
pub struct Slowest(Option<f32>);

impl Slowest {
    pub fn observe(&mut self, duration: Duration) {
        const FADE: f32 = 0.98;
        self.0 = Some(duration.as_secs_f32().max(self.0.unwrap_or(0.0) * FADE));
    }

    pub fn get(self) -> Option<Duration> {
        Duration::try_from_secs_f32(self.0?).ok()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Histogram {
    pub buckets: [u64; BOUNDS.len()],
    pub count: u64,
    pub sum: f64,
}

impl Histogram {
    pub fn observe(&mut self, value: Duration) {
        let seconds = value.as_secs_f64();
        if let Some((_, bucket)) = BOUNDS.iter().zip(&mut self.buckets).find(|(bound, _)| seconds <= **bound) {
            *bucket += 1;
        }
        self.count += 1;
        self.sum += seconds;
    }
}

impl Stats {
    pub fn failures(&self, reason: Reason) -> u64 {
        self.failures[reason as usize]
    }

    pub fn outcomes(&self, outcome: Outcome) -> u64 {
        self.outcomes[outcome as usize]
    }

    pub fn events(&self, event: Event) -> u64 {
        self.events[event as usize]
    }

    /// Whether the latest verdict was a success.
    pub fn worked_last(&self) -> bool {
        self.last_success > self.last_failure.map(|(at, _)| at)
    }

    pub fn count(&mut self, event: Event) {
        self.events[event as usize] += 1;
    }

    pub fn count_outcome(&mut self, outcome: Outcome) {
        self.outcomes[outcome as usize] += 1;
    }

    pub fn count_failure(&mut self, reason: Reason) {
        self.failures[reason as usize] += 1;
    }

    pub fn count_verdict(&mut self, verdict: Verdict, now: Time) {
        match verdict {
            Verdict::Success { latency } => {
                if !latency.is_zero() {
                    let seconds = latency.as_secs_f32();
                    self.latency = Some(self.latency.map_or(seconds, |usual| usual + (seconds - usual) / 8.0));
                }
                self.successes += 1;
                self.is_suspect = false;
                self.last_success = Some(now);
            }
            Verdict::Failure(failure) => {
                self.count_failure(failure.reason);
                self.last_failure = Some((now, failure));
            }
            Verdict::Neutral => {}
        }
    }
}

impl From<Verdict> for Outcome {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Success { .. } => Self::Success,
            Verdict::Neutral => Self::Neutral,
            Verdict::Failure(_) => Self::Failure,
        }
    }
}
