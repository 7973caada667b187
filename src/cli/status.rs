//! `fuseline status`

use std::cmp::Reverse;
use std::io::{IsTerminal, Write};
use std::time::Duration;

use anyhow::Context;
use unicode_width::UnicodeWidthStr;

use super::remote::{Remote, printable};
use crate::admin::health::{Breaker, Health};
use crate::breaker::{Mode, NextProbe, State};
use crate::log::wants_colour;

const HEADINGS: [&str; 10] =
    ["CIRCUIT", "STATE", "LAST FAILURE", "FAILURES", "OK", "REFUSED", "OPENED", "LATENCY", "NEXT PROBE", "TOOL ERRORS"];
/// A longer name runs on, and does not push every other row aside.
const WIDEST: usize = 48;

#[derive(clap::Args)]
pub struct Options {
    /// Print the body of /health, one line each time
    #[arg(long)]
    json: bool,
    /// Print it again every second
    #[arg(long, short)]
    watch: bool,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut out = std::io::stdout();
    let redraws = options.watch && !options.json && out.is_terminal();
    loop {
        let text = match options.report(wants_colour(&out)).await {
            Ok(text) => text,
            // The sidecar may only be restarting.
            Err(error) if options.watch => {
                eprintln!("{error:#}");
                String::new()
            }
            Err(error) => return Err(error),
        };
        write!(out, "{}{text}", if redraws && !text.is_empty() { "\x1b[H\x1b[2J" } else { "" })?;
        if !options.watch {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

impl Options {
    async fn report(&self, colour: bool) -> anyhow::Result<String> {
        let body = self.remote.ask("GET", "/health").await?;
        let health = serde_json::from_slice(&body).context("that is not a Fuseline admin listener")?;
        Ok(if self.json { format!("{}\n", String::from_utf8_lossy(&body)) } else { table(&health, colour) })
    }
}

pub fn table(health: &Health, colour: bool) -> String {
    let severity = |state| [State::Open, State::HalfOpen, State::Closed].iter().position(|worse| *worse == state);
    let mut breakers: Vec<_> = health.breakers.iter().collect();
    breakers.sort_by_key(|(name, it)| (severity(it.state), it.hold.is_none(), Reverse(it.failure_count), *name));
    let mut rows = vec![("1", HEADINGS.map(str::to_owned))];
    rows.extend(breakers.iter().map(|(name, breaker)| (paint(breaker.state), cells(name, breaker))));
    let width = |column: usize| {
        rows.iter().filter_map(|(_, cells)| cells.get(column)).map(|cell| cell.width()).max().unwrap_or(0)
    };
    let widths: Vec<_> =
        (0..HEADINGS.len()).map(|column| if column == 0 { width(column).min(WIDEST) } else { width(column) }).collect();

    let mut lines = Vec::new();
    for (paint, cells) in &rows {
        let pad =
            |(cell, width): (&String, &usize)| format!("{cell}{}", " ".repeat(width.saturating_sub(cell.width()) + 2));
        let line: String = cells.iter().zip(&widths).map(pad).collect();
        lines.push(if colour {
            format!("\x1b[{paint}m{}\x1b[0m", line.trim_end())
        } else {
            line.trim_end().to_owned()
        });
    }
    let config = &health.config;
    lines.push(format!(
        "\n{} of {} circuits open. Configuration {}, loaded {}.",
        health.open_circuits.len(),
        health.total_breakers,
        config.hash,
        config.loaded_at
    ));
    lines.extend(config.error.as_ref().map(|error| format!("The last edit was rejected: {}", printable(error))));
    lines.extend(config.needs_restart.iter().map(|setting| format!("{setting} has changed, and needs a restart.")));
    for (name, breaker) in breakers {
        lines.extend(notes(breaker).map(|note| format!("{}: {note}", printable(name))));
    }
    lines.join("\n") + "\n"
}

fn paint(state: State) -> &'static str {
    match state {
        State::Open => "31",
        State::HalfOpen => "33",
        State::Closed => "0",
    }
}

fn cells(name: &str, breaker: &Breaker) -> [String; 10] {
    let state = <&str>::from(breaker.state).replace('_', "-");
    let state = match (breaker.hold, breaker.hold_left, breaker.mode) {
        (Some(_), Some(left), _) => format!("{state} (held {})", short(left)),
        (Some(_), None, _) => format!("{state} (held)"),
        (None, _, Mode::Observe) => format!("{state} (observe)"),
        (None, _, Mode::Off) => format!("{state} (off)"),
        (None, _, Mode::Enforce) => state,
    };
    let failure = breaker.last_failure_reason.as_ref().zip(breaker.last_failure_age).map(|(reason, age)| {
        let code = breaker.last_failure_code.map(|code| format!(" {code}")).unwrap_or_default();
        // An older sidecar gives no words.
        let words = breaker.last_failure_text.as_deref().map_or_else(|| format!("{reason}{code}"), printable);
        format!("{words}, {} ago", short(age))
    });
    let latency = breaker.latency_ms.map(|ms| match ms {
        ..10.0 => format!("{ms:.1}ms"),
        ..1000.0 => format!("{ms:.0}ms"),
        _ => format!("{:.1}s", ms / 1000.0),
    });
    let probe = match (breaker.state, &breaker.kept_open_by) {
        _ if breaker.hold.is_some() && breaker.hold_left.is_none() => None,
        (State::HalfOpen, _) => Some("next call".to_owned()),
        (_, Some(cause)) => Some(format!("awaits {}", cause.replace('_', " "))),
        _ => breaker.retry_after.map(|wait| match breaker.next_probe {
            Some(NextProbe::Connection) => "reconnecting".to_owned(),
            Some(NextProbe::Early) if wait == 0.0 => "next call (early)".to_owned(),
            Some(NextProbe::Early) => format!("in {} (early)", short(wait)),
            _ => format!("in {}", short(wait)),
        }),
    };
    let [failure, latency, probe] = [failure, latency, probe].map(|cell| cell.unwrap_or_else(|| "-".to_owned()));
    let [failures, ok, refused, opened] =
        [breaker.failure_count.into(), breaker.success_count, breaker.rejected_count, breaker.times_opened]
            .map(|count: u64| count.to_string());
    let is_tool = name.split('/').nth(1) == Some("tool");
    let tool_errors = if is_tool { breaker.tool_error_count.to_string() } else { "-".to_owned() };
    [printable(name), state, failure, failures, ok, refused, opened, latency, probe, tool_errors]
}

/// What does not fit in a circuit's row.
fn notes(breaker: &Breaker) -> impl Iterator<Item = String> {
    let exception = breaker.refuses_only.map(|count| match count {
        1 => "refuses only the request that failed, and lets others pass".to_owned(),
        _ => format!("refuses only the {count} requests that failed, and lets others pass"),
    });
    let credential =
        breaker.credential_failure_text.as_ref().map(|text| format!("one credential: {}", printable(text)));
    [exception, credential, breaker.note.clone()].into_iter().flatten()
}

fn short(seconds: f64) -> String {
    match seconds.ceil() as u64 {
        whole @ ..120 => format!("{whole}s"),
        whole @ ..7200 => format!("{}m", whole.div_ceil(60)),
        whole => format!("{}h", whole / 3600),
    }
}
