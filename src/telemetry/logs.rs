//! Log output, and the lines that calls write. No line has a header, a query or a body in it.

use std::io::IsTerminal;
use std::time::Duration;

use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Layer, fmt};

use super::Throttle;
use crate::breaker::{Circuit, Kind, Time};
use crate::clock;
use crate::policy::{Judgement, Share};
use crate::protocol::{Finding, Trouble};
use crate::wire::Caller;

const ACCESS: &str = "access";

#[derive(clap::Args)]
pub struct LogOptions {
    /// `debug` shows each call's verdict
    #[arg(long, env = "FUSELINE_LOG_LEVEL", value_name = "LEVEL", default_value = "info", ignore_case = true)]
    log_level: LogLevel,
    /// `auto` is text on a terminal, and JSON otherwise
    #[arg(long, env = "FUSELINE_LOG_FORMAT", value_name = "FORMAT", default_value = "auto", ignore_case = true)]
    log_format: LogFormat,
    /// Log a line for each request
    #[arg(long, env = "FUSELINE_ACCESS_LOG", value_parser = clap::builder::BoolishValueParser::new())]
    access_log: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogLevel {
    Debug,
    Info,
    #[value(alias = "warning")]
    Warn,
    Error,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum LogFormat {
    Auto,
    Text,
    Json,
}

impl LogOptions {
    /// Lines are written by a thread of their own, and are dropped if it falls far behind: a
    /// blocked pipe must not stall calls. Dropping the guard flushes them.
    pub fn install(&self) -> anyhow::Result<WorkerGuard> {
        let (writer, guard) = NonBlockingBuilder::default().buffered_lines_limit(8192).finish(std::io::stderr());
        let terminal = std::io::stderr().is_terminal();
        let layer = fmt::layer().with_writer(writer).with_target(false);
        let layer = if self.log_format == LogFormat::Text || (self.log_format == LogFormat::Auto && terminal) {
            layer.with_ansi(wants_colour(&std::io::stderr())).boxed()
        } else {
            layer.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed()
        };
        let level = match self.log_level {
            LogLevel::Debug => LevelFilter::DEBUG,
            LogLevel::Info => LevelFilter::INFO,
            LogLevel::Warn => LevelFilter::WARN,
            LogLevel::Error => LevelFilter::ERROR,
        };
        // Only Fuseline's own lines: libraries log headers.
        let access = if self.access_log { LevelFilter::INFO } else { LevelFilter::OFF };
        let targets = Targets::new().with_target("fuseline", level).with_target(ACCESS, access);
        tracing::subscriber::set_global_default(tracing_subscriber::registry().with(layer).with(targets))?;
        Ok(guard)
    }
}

pub fn wants_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

pub fn log_access(caller: &Caller, upstream: &str, started: Time) {
    tracing::info!(
        target: ACCESS,
        method = caller.head.method.as_str(),
        path = caller.head.uri.path(),
        upstream,
        status = caller.reply.status().map(|status| status.as_u16()),
        duration_ms = clock::now().since(started).as_micros() as f64 / 1000.0,
        "call"
    );
}

pub fn log_verdict(circuit: &Circuit, finding: Finding, Judgement { ruling, rule }: Judgement, blamed: Option<Share>) {
    let verdict = <&str>::from(ruling.outcome());
    let reason = ruling.failure().map(|failure| failure.reason.name());
    let blamed = blamed.map(tracing::field::display);
    tracing::debug!(circuit = &*circuit.name, verdict, reason, blamed, rule, evidence = %finding, "verdict");
}

pub fn log_refusal(circuit: &Circuit, trouble: Trouble) {
    if !tracing::enabled!(tracing::Level::DEBUG) {
        return;
    }
    let is_limit = circuit.kind != Kind::Quota && !matches!(trouble, Trouble::CircuitOpen { .. });
    let status = if is_limit { None } else { Some(circuit.status(clock::now())) };
    tracing::debug!(
        circuit = &*circuit.name,
        verdict = "rejected",
        rule = trouble.reason(),
        evidence = status.and_then(|status| status.last_failure).map(|(_, failure)| failure.to_string()),
        failure_count = status.map(|status| status.failure_count),
        retry_after = trouble.retry_after().map(|(seconds, _)| seconds),
        "refusal"
    );
}

pub fn log_timeout(circuit: &Circuit, limit: Duration) {
    static TIMEOUTS: Throttle = Throttle::new(10);
    if let Some(suppressed) = TIMEOUTS.pass() {
        tracing::warn!(circuit = &*circuit.name, timeout_ms = limit.as_millis() as u64, suppressed, "call timed out");
    }
}
