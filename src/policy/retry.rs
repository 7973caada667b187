//! When a failed call may be tried again.

use std::time::Duration;

use parking_lot::Mutex;

use crate::config::Retry;

/// Lets a quiet upstream retry before it has earned anything.
const RESERVE: f64 = 3.0;
/// Keeps a long healthy spell from paying for a storm.
const MOST_SAVED: f64 = 10.0;

/// Each call earns its upstream a share of a retry.
pub struct RetryBudget(Mutex<f64>);

impl Default for RetryBudget {
    fn default() -> Self {
        Self(Mutex::new(RESERVE))
    }
}

impl RetryBudget {
    pub fn earn(&self, retry: &Retry) {
        let mut saved = self.0.lock();
        *saved = MOST_SAVED.min(*saved + retry.budget);
    }

    pub fn spend(&self) -> bool {
        let mut saved = self.0.lock();
        if *saved < 1.0 {
            return false;
        }
        *saved -= 1.0;
        true
    }
}

/// The wait after `tries` tries: doubling, jittered, and never less than the upstream asked for.
pub fn backoff(retry: &Retry, tries: u32, asked: Option<Duration>) -> Duration {
    let full = retry.backoff.saturating_mul(1 << tries.saturating_sub(1).min(16)).min(retry.max_backoff);
    asked.unwrap_or_default().saturating_add(full.mul_f64(0.5 + fastrand::f64() / 2.0))
}
