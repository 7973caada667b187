//! Where log lines go, in which format, and from which level on.

use std::io::IsTerminal;

use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Layer, fmt};

/// The target of the access log's lines.
pub const ACCESS: &str = "access";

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
