//! The thresholds of a circuit. The state machine is handed them on every step and keeps no
//! copy, so a reload applies at once.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    /// Refuse calls while the circuit is open.
    Enforce,
    /// Track and report, but never refuse.
    Observe,
    /// Track nothing.
    Off,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Rules {
    pub mode: Mode,
    pub failure_threshold: u32,
    pub window: Duration,
    pub failure_rate: Option<Rate>,
    pub slow_calls: Option<SlowCalls>,
    pub early_probes: bool,
    pub recovery_timeout: Duration,
    pub backoff_multiplier: f64,
    pub max_recovery_timeout: Duration,
    pub half_open_max_calls: u32,
    pub success_threshold: u32,
    pub success_ratio: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    pub above: f64,
    pub min_calls: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SlowCalls {
    /// `None` learns what is usual.
    pub longer_than: Option<Duration>,
    pub rate: Rate,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            mode: Mode::Enforce,
            failure_threshold: 5,
            window: Duration::from_secs(300),
            failure_rate: None,
            slow_calls: None,
            early_probes: true,
            recovery_timeout: Duration::from_secs(60),
            backoff_multiplier: 2.0,
            max_recovery_timeout: Duration::from_secs(300),
            half_open_max_calls: 1,
            success_threshold: 1,
            success_ratio: 1.0,
        }
    }
}

impl Rules {
    /// How long a circuit stays open after `reopenings` failed recoveries.
    pub(super) fn wait(&self, reopenings: u16, asked: Option<Duration>) -> Duration {
        let most = self.max_recovery_timeout;
        let backoff = || {
            let factor = self.backoff_multiplier.powi(reopenings.into());
            Duration::try_from_secs_f64(self.recovery_timeout.as_secs_f64() * factor).unwrap_or(most)
        };
        asked.unwrap_or_else(backoff).min(most)
    }

    /// How many probes may fail before `success_ratio` is out of reach.
    pub(super) fn tolerated_probe_failures(&self) -> u32 {
        // 3 / 0.6 must give 5 even where floating point gives 4.999.
        let probes = (f64::from(self.success_threshold) / self.success_ratio + 1e-9) as u32;
        probes.saturating_sub(self.success_threshold)
    }

    /// The rules for one credential's 429s: the same threshold, but a short, flat wait.
    pub(super) fn for_quota(&self) -> Self {
        Self {
            recovery_timeout: self.recovery_timeout.min(Duration::from_secs(5)),
            backoff_multiplier: 1.0,
            slow_calls: None,
            ..self.clone()
        }
    }
}

impl Rate {
    pub(super) fn exceeded(&self, bad: u32, calls: u32) -> bool {
        // Nothing is above 1, so `above: 1` means all of them.
        calls >= self.min_calls && (f64::from(bad) > self.above * f64::from(calls) || bad == calls)
    }
}
