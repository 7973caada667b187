//! The threads that carry calls. Each has a runtime and connection pools of its own, and a
//! connection stays on the thread that it was dealt to.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, thread};

use http::StatusCode;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{self, Handle};

use super::Sidecar;
use crate::http::{Caller, Drain, Service, Socket, accept, serve};
use crate::log::Throttle;
use crate::proxy::Front;
use crate::{protocol, upstream};

/// Follows the container's CPU limit. The cap is for a pod that has none, on a large node.
pub fn count(configured: Option<usize>) -> usize {
    configured.unwrap_or_else(|| thread::available_parallelism().map_or(1, usize::from).min(8))
}

pub fn start(
    sidecar: &Arc<Sidecar>,
    count: usize,
    proxy: std::net::TcpListener,
    transparent: Option<std::net::TcpListener>,
) -> io::Result<()> {
    let workers = (0..count).map(spawn).collect::<io::Result<Vec<_>>>()?;
    let first = workers.first().ok_or(io::ErrorKind::InvalidInput)?.clone();
    let _inside = first.enter();
    for (listener, captured) in [(proxy, false)].into_iter().chain(transparent.map(|listener| (listener, true))) {
        first.spawn(deal(sidecar.clone(), TcpListener::from_std(listener)?, captured, workers.clone()));
    }
    Ok(())
}

fn spawn(number: usize) -> io::Result<Handle> {
    // With the default of 61 tasks between looks at the sockets, new reads would break up a burst of writes.
    let runtime = runtime::Builder::new_current_thread().event_interval(255).enable_all().build()?;
    let handle = runtime.handle().clone();
    thread::Builder::new().name(format!("worker-{number}")).spawn(move || runtime.block_on(upstream::sweep()))?;
    Ok(handle)
}

/// Deals connections out in turn. Left to race for them, one thread would win a whole burst.
async fn deal(sidecar: Arc<Sidecar>, listener: TcpListener, captured: bool, workers: Vec<Handle>) {
    for worker in workers.iter().cycle() {
        let stream = tokio::select! {
            biased;
            stream = accept(&listener) => stream.into_std(),
            () = sidecar.proxy.drain.stopped_accepting() => return,
        };
        let seat = Seat::take(&sidecar);
        worker.spawn(async move {
            let Ok(stream) = stream.and_then(TcpStream::from_std) else { return };
            let proxy = &seat.sidecar.proxy;
            let has_room = seat.number < proxy.table().config.limits.max_connections;
            match (has_room, captured) {
                (true, false) => {
                    serve(
                        Socket::tcp(stream),
                        Arc::new(Front { proxy: proxy.clone(), is_tunnel: false }),
                        proxy.drain.clone(),
                    )
                    .await
                }
                (true, true) => Box::pin(proxy.clone().captured(stream)).await.unwrap_or_default(),
                (false, false) => Box::pin(Overloaded::turn_away(Socket::tcp(stream))).await,
                // It may not speak HTTP.
                (false, true) => Socket::tcp(stream).reset(),
            }
        });
    }
}

/// Counts a connection while it lives.
struct Seat {
    sidecar: Arc<Sidecar>,
    number: usize,
}

impl Seat {
    fn take(sidecar: &Arc<Sidecar>) -> Self {
        Self { sidecar: sidecar.clone(), number: sidecar.connections.fetch_add(1, Relaxed) }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.sidecar.connections.fetch_sub(1, Relaxed);
    }
}

struct Overloaded;

impl Overloaded {
    /// Answers one request, rather than leave the caller hanging in the backlog.
    async fn turn_away(socket: Socket) {
        static FULL: Throttle = Throttle::new(1);
        FULL.pass().inspect(|suppressed| tracing::warn!(suppressed, "limits.max_connections reached"));
        let closing = Arc::<Drain>::default();
        closing.begin();
        closing.stop_accepting();
        serve(socket, Arc::new(Self), closing).await;
    }
}

impl Service for Overloaded {
    const IDLE: Duration = Duration::from_secs(1);

    async fn call(&self, caller: &mut Caller) {
        let mut response = protocol::refusal(StatusCode::SERVICE_UNAVAILABLE, "overloaded", "Too many connections");
        response.headers_mut().insert(http::header::RETRY_AFTER, 1.into());
        caller.reply.send(response).await;
    }
}
