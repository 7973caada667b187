//! What applies to one upstream, tool or model once inheritance is resolved.

use std::sync::Arc;
use std::time::Duration;

use super::budgets::Budgets;
use super::env::Env;
use super::error::{Error, Under, ensure};
use super::recovery::Recovery;
use super::values::{Count, HttpStatus, Ratio, Span};
use super::{de, file};
use crate::breaker::{Mode, Rate, Rules, SlowCalls};

#[derive(Debug, PartialEq)]
pub struct Settings {
    pub timeouts: Timeouts,
    pub rules: Arc<Rules>,
    pub judging: Judging,
    pub recovery: Recovery,
    pub budgets: Budgets,
}

/// The built-in values of the optional ones depend on the kind of call.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timeouts {
    pub queue: Duration,
    pub connect: Duration,
    pub request: Option<Duration>,
    pub first_token: Option<Duration>,
    pub idle: Option<Duration>,
    pub max: Duration,
    pub reset_on_progress: bool,
}

/// Departures from the usual view of which answers are failures.
#[derive(Debug, Default, PartialEq)]
pub struct Judging {
    pub failure_statuses: Vec<u16>,
    pub ignored_statuses: Vec<u16>,
    pub failure_codes: Vec<i32>,
    pub ignored_codes: Vec<i32>,
    pub count_tool_errors: bool,
}

impl Settings {
    /// For traffic that is only passed on: no circuit, and no deadline that the app did not set.
    pub fn unguarded() -> Self {
        let (never, connect) = (Duration::from_secs(365 * 86_400), Duration::from_secs(120));
        let timeouts = Timeouts { connect, request: Some(never), max: never, ..timeouts(&file::Timeouts::default()) };
        Self {
            timeouts,
            rules: Rules { mode: Mode::Off, ..Rules::default() }.into(),
            judging: Judging::default(),
            recovery: Recovery::default(),
            budgets: Vec::new(),
        }
    }

    pub(super) fn resolve(layer: &file::Layer, budgets: Budgets) -> Result<Self, Error> {
        Ok(Self {
            budgets,
            recovery: Recovery::resolve(layer)?,
            timeouts: timeouts(&layer.timeouts),
            rules: rules(&layer.breaker).under("breaker")?.into(),
            judging: judging(&layer.breaker).under("breaker")?,
        })
    }
}

fn timeouts(given: &file::Timeouts) -> Timeouts {
    let span = |span: Option<Span>| span.map(|span| span.0);
    Timeouts {
        queue: given.queue.map_or(Duration::from_secs(1), |delay| delay.0),
        connect: span(given.connect).unwrap_or(Duration::from_secs(5)),
        request: span(given.request),
        first_token: span(given.first_token),
        idle: span(given.idle),
        max: span(given.max).unwrap_or(Duration::from_secs(3600)),
        reset_on_progress: given.reset_on_progress.unwrap_or(given.request.is_none()),
    }
}

fn rules(given: &file::Breaker) -> Result<Rules, Error> {
    let base = Rules::default();
    let recovery_timeout = match (given.recovery_timeout, given.max_recovery_timeout) {
        (Some(first), Some(most)) if first.0 > most.0 => {
            return Err(Error::new("is longer than max_recovery_timeout").under("recovery_timeout"));
        }
        (Some(first), _) => first.0,
        (None, most) => most.map_or(base.recovery_timeout, |most| most.0.min(base.recovery_timeout)),
    };
    let (failures, slow) = (&given.failure_rate, &given.slow_calls);
    let stray = slow.longer_than.is_none() && (slow.above.is_some() || slow.min_calls.is_some());
    ensure(!stray, "`longer_than` is missing").under("slow_calls")?;
    Ok(Rules {
        mode: given.mode.unwrap_or(base.mode),
        failure_threshold: given.failure_threshold.map_or(base.failure_threshold, |count| count.0),
        window: given.window.map_or(base.window, |span| span.0),
        failure_rate: (failures.above.is_some() || failures.min_calls.is_some())
            .then(|| rate(failures.above, 0.5, failures.min_calls)),
        slow_calls: slow
            .longer_than
            .map(|span| SlowCalls { longer_than: span.0, rate: rate(slow.above, 0.8, slow.min_calls) }),
        // Whoever wrote a wait meant the circuit to stay shut for that long.
        early_probes: given.early_probes.unwrap_or(given.recovery_timeout.is_none()),
        recovery_timeout,
        backoff_multiplier: given.backoff_multiplier.map_or(base.backoff_multiplier, |factor| factor.0),
        max_recovery_timeout: given
            .max_recovery_timeout
            .map_or(base.max_recovery_timeout.max(recovery_timeout), |span| span.0),
        half_open_max_calls: given.half_open_max_calls.map_or(base.half_open_max_calls, |count| count.0),
        success_threshold: given.success_threshold.map_or(base.success_threshold, |count| count.0),
        success_ratio: given.success_ratio.map_or(base.success_ratio, |ratio| ratio.0),
    })
}

fn rate(above: Option<Ratio>, usual: f64, min_calls: Option<Count>) -> Rate {
    Rate { above: above.map_or(usual, |ratio| ratio.0), min_calls: min_calls.map_or(20, |count| count.0) }
}

fn judging(given: &file::Breaker) -> Result<Judging, Error> {
    let statuses = |list: &Option<Vec<HttpStatus>>| list.iter().flatten().map(|status| status.0).collect();
    let judging = Judging {
        failure_statuses: statuses(&given.failure_statuses),
        ignored_statuses: statuses(&given.ignored_statuses),
        failure_codes: given.failure_codes.clone().unwrap_or_default(),
        ignored_codes: given.ignored_codes.clone().unwrap_or_default(),
        count_tool_errors: given.count_tool_errors.unwrap_or(false),
    };
    let shared = judging.ignored_statuses.iter().any(|status| judging.failure_statuses.contains(status));
    ensure(!shared, "has a status that failure_statuses has too").under("ignored_statuses")?;
    let shared = judging.ignored_codes.iter().any(|code| judging.failure_codes.contains(code));
    ensure(!shared, "has a code that failure_codes has too").under("ignored_codes")?;
    Ok(judging)
}

/// The `TOOL_*` variables, as a layer under everything in the file.
pub(super) fn tool_variables(env: &Env) -> Result<file::Layer, Error> {
    fn read<T>(env: &Env, name: &str, parse: fn(&str) -> Result<T, Error>) -> Result<Option<T>, Error> {
        let named = |error| Error::new(format_args!("the environment variable {name}: {error}"));
        env.get(name).map(parse).transpose().map_err(named)
    }
    let enabled = read(env, "TOOL_CIRCUIT_BREAKER_ENABLED", de::boolean)?;
    Ok(file::Layer {
        timeouts: file::Timeouts { request: read(env, "TOOL_TIMEOUT", str::parse)?, ..Default::default() },
        breaker: file::Breaker {
            mode: enabled.map(|enabled| if enabled { Mode::Enforce } else { Mode::Off }),
            failure_threshold: read(env, "TOOL_CIRCUIT_BREAKER_THRESHOLD", str::parse)?,
            recovery_timeout: read(env, "TOOL_CIRCUIT_BREAKER_RESET", str::parse)?,
            window: read(env, "TOOL_CIRCUIT_BREAKER_WINDOW", str::parse)?,
            ..Default::default()
        },
        ..Default::default()
    })
}
