//! The running process: its listeners and threads, its reloads, and its shutdown.

mod reload;
pub mod traces;
mod workers;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

pub use reload::Overrides;

use crate::admin::{Admin, Process, Status};
use crate::capture::AuthorityFiles;
use crate::clock;
use crate::config::{Listen, Source, Watcher};
use crate::http::{Drain, Service, Socket, accept, bind, serve};
use crate::ingress::{Listener, Proxy};

/// How long calls that are cut off get to tell their callers.
const LAST_WORDS: Duration = Duration::from_millis(1500);
const MAX_ADMIN_CONNECTIONS: usize = 1024;

/// Calls get threads of their own. The rest runs on the current runtime.
pub fn start(mut source: Source, overrides: Overrides, ca: &AuthorityFiles) -> anyhow::Result<Arc<Process>> {
    let mut config = source.load().map_err(|error| anyhow::anyhow!(error.in_file(source.path.display())))?;
    overrides.apply(&mut config);
    // Each call takes two descriptors, and the usual soft limit is 1024.
    let _ = rlimit::increase_nofile_limit(1 << 20);

    // The app may start as soon as a listener answers, so its trust bundle comes first.
    let authority = ca.open()?;
    let proxy = listen("proxy", config.listen.proxy)?;
    let admin = listen("admin", config.listen.admin)?;
    let status = config.listen.status.map(|address| listen("status", address)).transpose()?;
    let transparent = config.listen.transparent.map(|address| listen("transparent", address)).transpose()?;
    let bound = Listen {
        transparent: transparent.as_ref().map(|transparent| transparent.local_addr()).transpose()?,
        proxy: proxy.local_addr()?,
        admin: admin.local_addr()?,
        status: status.as_ref().map(|status| status.local_addr()).transpose()?,
    };
    let workers = workers::count(config.workers);
    let process = Arc::new(Process::new(Proxy::new(config, bound, authority), overrides.admin_token.clone()));

    let mut listeners = vec![(Listener::Proxy, proxy)];
    listeners.extend(transparent.map(|socket| (Listener::Transparent, socket)));
    workers::start(&process.proxy, workers, listeners)?;
    tokio::spawn(serve_all(TcpListener::from_std(admin)?, Admin(process.clone())));
    if let Some(status) = status {
        tokio::spawn(serve_all(TcpListener::from_std(status)?, Status(process.clone())));
    }
    tokio::spawn(reload::follow(process.clone(), overrides, Watcher::new(source))?);
    tokio::spawn(crate::upstream::sweep());
    tokio::spawn(maintain(process.proxy.clone()));
    tracing::info!(
        proxy = %bound.proxy,
        admin = %bound.admin,
        status = bound.status.map(tracing::field::display),
        transparent = bound.transparent.map(tracing::field::display),
        workers,
        "listening"
    );
    Ok(process)
}

/// Keeps accepting for a while, since the app beside the proxy may still be finishing.
pub async fn shut_down(proxy: &Proxy) {
    let drain = &proxy.drain;
    let shutdown = proxy.table().config.shutdown;
    drain.begin();
    tracing::info!(delay = shutdown.delay.as_secs_f64(), calls = drain.calls(), "draining");
    tokio::time::sleep(shutdown.delay).await;
    drain.stop_accepting();
    if tokio::time::timeout(shutdown.timeout, drain.idle()).await.is_err() && drain.calls() > 0 {
        tracing::warn!(calls = drain.calls(), "calls outlasted shutdown.timeout");
        drain.cut_off();
        let _ = tokio::time::timeout(LAST_WORDS, drain.idle()).await;
    }
    tracing::info!("stopped");
}

fn listen(name: &str, address: SocketAddr) -> anyhow::Result<std::net::TcpListener> {
    bind(address).with_context(|| format!("cannot listen on {address} (listen.{name})"))
}

/// Serves a listener that carries no calls, until the process ends.
pub async fn serve_all<S: Service>(listener: TcpListener, service: S) {
    let service = Arc::new(service);
    let never_drains = Arc::<Drain>::default();
    let room = Arc::new(Semaphore::new(MAX_ADMIN_CONNECTIONS));
    while let Ok(place) = room.clone().acquire_owned().await {
        let serving = serve(Socket::tcp(accept(&listener).await), service.clone(), never_drains.clone());
        tokio::spawn(async move {
            serving.await;
            drop(place);
        });
    }
}

async fn maintain(proxy: Arc<Proxy>) {
    loop {
        proxy.maintain(clock::now());
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}
