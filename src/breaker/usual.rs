//! Learns a circuit's usual latency, in constant memory, for `longer_than: auto`.
//!
//! It keeps the mean and the spread of the latency's logarithm, which a heavy tail barely moves.
//! It learns by the clock and not by the call, or a busy circuit would take a slowdown for the
//! new normal as fast as it came.

use std::time::Duration;

use super::{Rate, Time};

/// Calls to see before any is judged.
const WARM_UP: u32 = 50;
/// A slow call takes at least this many times the usual, and at least this much longer.
const LEAST_FACTOR: f64 = 3.0;
const LEAST_MARGIN: f64 = 0.05;
/// How many spreads above the mean is slow.
const SPREADS: f64 = 2.0;
/// A lasting change must become the new normal, or no probe could ever succeed.
const PROBE_WEIGHT: f64 = 0.25;

#[derive(Debug, Default)]
pub struct Usual {
    mean: f64,
    spread: f64,
    seen: u32,
    last: Time,
    /// A bit for each of the latest calls, set if it was slow.
    recent: u128,
    recent_calls: u32,
}

impl Usual {
    pub fn threshold(&self) -> Option<Duration> {
        let usual = self.mean.exp();
        let seconds = (usual * (SPREADS * self.spread).exp().max(LEAST_FACTOR)).max(usual + LEAST_MARGIN);
        Duration::try_from_secs_f64(seconds).ok().filter(|_| self.seen >= WARM_UP)
    }

    /// Learns from an answer, and says whether it was slow.
    pub fn observe(&mut self, latency: Duration, is_probe: bool, now: Time, memory: Duration) -> bool {
        let slow = self.threshold().is_some_and(|threshold| latency > threshold);
        let by_time = (now.since(self.last).as_secs_f64() / memory.as_secs_f64()).min(0.02);
        (self.seen, self.last) = (self.seen.saturating_add(1), now);
        let error = latency.as_secs_f64().max(1e-6).ln() - self.mean;
        if slow && is_probe {
            self.mean += PROBE_WEIGHT * error;
        } else {
            let weight = by_time.max(1.0 / f64::from(self.seen));
            self.mean += weight * error;
            self.spread += weight * (if self.seen == 1 { 0.0 } else { error.abs() } - self.spread);
        }
        (self.recent, self.recent_calls) = (self.recent << 1 | u128::from(slow), self.recent_calls.saturating_add(1));
        slow
    }

    /// Judges the last `min_calls` calls. A whole window would hide a slowdown behind its past.
    pub fn exceeds(&self, rate: Rate) -> bool {
        let calls = rate.min_calls.min(u128::BITS);
        let slow = (self.recent << (u128::BITS - calls)).count_ones();
        self.recent_calls >= calls && Rate { min_calls: calls, ..rate }.exceeded(slow, calls)
    }

    pub fn forget_recent(&mut self) {
        (self.recent, self.recent_calls) = (0, 0);
    }
}
