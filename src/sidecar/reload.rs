//! Puts a changed configuration to work. A bad one changes nothing.

use std::sync::Arc;
use std::time::SystemTime;

use tokio::signal::unix::{SignalKind, signal};

use crate::admin::{Process, Reloads};
use crate::config::{Address, Config, Count, Delay, Error, Watcher};

/// Flags that win over the file, at the start and at every reload.
#[derive(Default, clap::Args)]
pub struct Overrides {
    /// In place of listen.proxy
    #[arg(long, env = "FUSELINE_PROXY_LISTEN", value_name = "ADDRESS")]
    proxy_listen: Option<Address>,
    /// In place of listen.transparent
    #[arg(long, env = "FUSELINE_TRANSPARENT_LISTEN", value_name = "ADDRESS")]
    transparent_listen: Option<Address>,
    /// In place of listen.admin
    #[arg(long, env = "FUSELINE_ADMIN_LISTEN", value_name = "ADDRESS")]
    admin_listen: Option<Address>,
    /// In place of listen.status
    #[arg(long, env = "FUSELINE_STATUS_LISTEN", value_name = "ADDRESS")]
    status_listen: Option<Address>,
    /// In place of shutdown.delay
    #[arg(long, env = "FUSELINE_SHUTDOWN_DELAY", value_name = "DURATION")]
    shutdown_delay: Option<Delay>,
    /// In place of workers
    #[arg(long, env = "FUSELINE_WORKERS", value_name = "COUNT")]
    workers: Option<Count>,
    /// What control requests must send as a bearer token. Needed off loopback
    #[arg(long, env = "FUSELINE_ADMIN_TOKEN", value_name = "TOKEN", hide_env_values = true)]
    pub(super) admin_token: Option<String>,
}

impl Overrides {
    pub(super) fn apply(&self, config: &mut Config) {
        let listen = &mut config.listen;
        listen.proxy = self.proxy_listen.map_or(listen.proxy, |address| address.0);
        listen.admin = self.admin_listen.map_or(listen.admin, |address| address.0);
        listen.status = self.status_listen.map(|address| address.0).or(listen.status);
        listen.transparent = self.transparent_listen.map(|address| address.0).or(listen.transparent);
        config.shutdown.delay = self.shutdown_delay.map_or(config.shutdown.delay, |delay| delay.0);
        config.workers = self.workers.map(|count| count.0 as usize).or(config.workers);
    }
}

pub(super) fn follow(
    process: Arc<Process>,
    overrides: Overrides,
    mut watcher: Watcher,
) -> std::io::Result<impl Future<Output = ()>> {
    let mut hangups = signal(SignalKind::hangup())?;
    Ok(async move {
        loop {
            let loaded = tokio::select! {
                loaded = watcher.changed() => loaded,
                _ = hangups.recv() => watcher.source.load(),
            };
            reload(&process, &overrides, loaded);
        }
    })
}

fn reload(process: &Process, overrides: &Overrides, loaded: Result<Config, Error>) {
    let mut reloads = process.reloads.lock();
    let mut config = match loaded {
        Ok(config) => config,
        Err(error) => {
            tracing::error!(%error, "configuration rejected");
            reloads.failed += 1;
            reloads.error = Some(error.to_string());
            return;
        }
    };
    overrides.apply(&mut config);
    let running = &process.proxy.table().config;
    let fixed = [
        ("listen.proxy", config.listen.proxy == running.listen.proxy),
        ("listen.admin", config.listen.admin == running.listen.admin),
        ("listen.status", config.listen.status == running.listen.status),
        ("listen.transparent", config.listen.transparent == running.listen.transparent),
        ("workers", config.workers == running.workers),
    ];
    let needs_restart: Vec<_> = fixed.into_iter().filter(|(_, same)| !same).map(|(key, _)| key).collect();
    for setting in &needs_restart {
        tracing::warn!(setting, "this setting changes only with a restart");
    }
    config.listen = running.listen;
    config.workers = running.workers;

    let hash = config.hash.clone();
    process.proxy.reload(config);
    *reloads = Reloads {
        loaded_at: SystemTime::now(),
        error: None,
        needs_restart,
        succeeded: reloads.succeeded + 1,
        ..*reloads
    };
    tracing::info!(hash, "configuration reloaded");
}
