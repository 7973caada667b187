//! `fuseline injector`

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::net::TcpListener;

use super::run::StopSignals;
use crate::config::{Address, Delay};
use crate::http::{Drain, bind};
use crate::kube;
use crate::log::LogOptions;

#[derive(clap::Args)]
pub struct Options {
    /// Where to serve HTTPS
    #[arg(long, env = "FUSELINE_LISTEN", value_name = "ADDRESS", default_value = "[::]:8443")]
    listen: Address,
    #[command(flatten)]
    files: kube::Files,
    /// How long to keep serving after SIGTERM, while the Service forgets this pod
    #[arg(long, env = "FUSELINE_SHUTDOWN_DELAY", value_name = "DURATION", default_value = "0s")]
    shutdown_delay: Delay,
    #[command(flatten)]
    logs: LogOptions,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let _flush = options.logs.install()?;
    let mut signals = StopSignals::new()?;
    let listener = bind(options.listen.0).with_context(|| format!("cannot listen on {}", options.listen.0))?;
    let (address, drain) = (listener.local_addr()?, Arc::<Drain>::default());
    kube::serve(TcpListener::from_std(listener)?, options.files, drain.clone())?;
    tracing::info!(%address, "listening");

    signals.next().await;
    drain.begin();
    tokio::time::sleep(options.shutdown_delay.0).await;
    drain.stop_accepting();
    let _ = tokio::time::timeout(Duration::from_secs(10), drain.idle()).await;
    Ok(())
}
