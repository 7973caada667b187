//! `fuseline open`, `close` and `reset`

use std::io::Write;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::remote::{Remote, printable};
use crate::config::Span;

#[derive(clap::Args)]
pub struct Target {
    /// UPSTREAM, UPSTREAM/tool/NAME or UPSTREAM/model/NAME
    circuit: String,
    /// Apply it to every pod that shares the Redis
    #[arg(long)]
    fleet: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Args)]
pub struct Hold {
    #[command(flatten)]
    pub target: Target,
    /// End the hold after this long, such as 10m. By default it lasts until reset
    #[arg(long = "for", value_name = "DURATION")]
    pub span: Option<Span>,
}

pub async fn run(action: &str, target: Target, span: Option<Span>) -> anyhow::Result<()> {
    let (name, fleet) = (utf8_percent_encode(&target.circuit, NON_ALPHANUMERIC), target.fleet);
    let timed = span.map(|span| format!("&for={}ms", span.0.as_millis())).unwrap_or_default();
    target.remote.ask("POST", &format!("/circuits/{name}/{action}?fleet={fleet}{timed}")).await?;
    let until =
        span.map_or("until it is reset".to_owned(), |span| format!("for {}", humantime::format_duration(span.0)));
    let state = match action {
        "open" => format!("held open {until}"),
        "close" => format!("held closed {until}"),
        _ => "closed, and automatic again".to_owned(),
    };
    Ok(writeln!(
        std::io::stdout(),
        "{} is {state}{}",
        printable(&target.circuit),
        if fleet { ", in the whole fleet" } else { "" }
    )?)
}
