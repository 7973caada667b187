//! The threads that carry calls. Each has a runtime and connection pools of its own, and a
//! connection stays on the thread that it was dealt to.

use std::sync::Arc;
use std::{io, thread};

use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{self, Handle};

use crate::http::accept;
use crate::ingress::{Accepted, Listener, Proxy};
use crate::upstream;

/// Follows the container's CPU limit. The cap is for a pod that has none, on a large node.
pub fn count(configured: Option<usize>) -> usize {
    configured.unwrap_or_else(|| thread::available_parallelism().map_or(1, usize::from).min(8))
}

/// The first worker accepts for all of them.
pub fn start(proxy: &Arc<Proxy>, count: usize, listeners: Vec<(Listener, std::net::TcpListener)>) -> io::Result<()> {
    let workers = (0..count).map(spawn).collect::<io::Result<Vec<_>>>()?;
    let first = workers.first().ok_or(io::ErrorKind::InvalidInput)?.clone();
    let _inside = first.enter();
    for (listener, socket) in listeners {
        first.spawn(deal(proxy.clone(), listener, TcpListener::from_std(socket)?, workers.clone()));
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
async fn deal(proxy: Arc<Proxy>, listener: Listener, socket: TcpListener, workers: Vec<Handle>) {
    for worker in workers.iter().cycle() {
        let stream = tokio::select! {
            biased;
            stream = accept(&socket) => stream.into_std(),
            () = proxy.drain.stopped_accepting() => return,
        };
        let accepted = Accepted::new(&proxy, listener);
        worker.spawn(async move {
            match stream.and_then(TcpStream::from_std) {
                Ok(stream) => accepted.serve(stream).await,
                Err(error) => tracing::debug!(%error, "cannot move a connection to its worker"),
            }
        });
    }
}
