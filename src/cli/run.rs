//! `fuseline run`

use std::path::PathBuf;

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::config::Source;
use crate::sidecar::{Overrides, Sidecar};
use crate::telemetry::LogOptions;

#[derive(clap::Args)]
pub struct Options {
    /// The configuration file, which is reloaded when it changes
    #[arg(long, short, env = "FUSELINE_CONFIG", value_name = "FILE")]
    config: PathBuf,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    logs: LogOptions,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let _flush = options.logs.install()?;
    let mut signals = StopSignals::new()?;
    let sidecar = Sidecar::start(Source::new(&options.config), options.overrides)?;
    signals.next().await;
    tokio::select! {
        () = sidecar.shut_down() => {}
        _ = signals.interrupt.recv() => tracing::warn!("interrupted; not waiting for calls"),
    }
    Ok(())
}

pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self { terminate: signal(SignalKind::terminate())?, interrupt: signal(SignalKind::interrupt())? })
    }

    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
