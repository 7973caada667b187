//! Serves one accepted connection, or turns it away at `limits.max_connections`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::{StatusCode, header};
use tokio::net::TcpStream;

use super::services::ProxyListener;
use super::{Proxy, captured};
use crate::http::{Caller, Drain, Service, Socket, refusal, serve};
use crate::log::Throttle;

#[derive(Clone, Copy)]
pub enum Listener {
    Proxy,
    /// Gets the connections that the firewall redirects.
    Transparent,
}

/// Counts a connection for as long as it lives.
pub struct Accepted {
    proxy: Arc<Proxy>,
    listener: Listener,
    /// How many others were open when it came.
    others: usize,
}

impl Accepted {
    pub fn new(proxy: &Arc<Proxy>, listener: Listener) -> Self {
        Self { proxy: proxy.clone(), listener, others: proxy.connections.fetch_add(1, Relaxed) }
    }

    pub async fn serve(self, stream: TcpStream) {
        let proxy = &self.proxy;
        if self.others >= proxy.table().config.limits.max_connections {
            return Box::pin(turn_away(Socket::tcp(stream), self.listener)).await;
        }
        match self.listener {
            Listener::Proxy => {
                let service = Arc::new(ProxyListener { proxy: proxy.clone(), is_in_tunnel: false });
                serve(Socket::tcp(stream), service, proxy.drain.clone()).await;
            }
            Listener::Transparent => Box::pin(captured::serve(proxy, stream)).await,
        }
    }
}

impl Drop for Accepted {
    fn drop(&mut self) {
        self.proxy.connections.fetch_sub(1, Relaxed);
    }
}

/// Answers one request, rather than leave the caller hanging in the backlog.
async fn turn_away(socket: Socket, listener: Listener) {
    static FULL: Throttle = Throttle::new(1);
    if let Some(suppressed) = FULL.pass() {
        tracing::warn!(suppressed, "limits.max_connections reached");
    }
    if let Listener::Transparent = listener {
        // It may not speak HTTP.
        return socket.reset();
    }
    let closing = Arc::<Drain>::default();
    closing.begin();
    closing.stop_accepting();
    serve(socket, Arc::new(Overloaded), closing).await;
}

struct Overloaded;

impl Service for Overloaded {
    const IDLE: Duration = Duration::from_secs(1);

    async fn call(&self, caller: &mut Caller) {
        let mut response = refusal(StatusCode::SERVICE_UNAVAILABLE, "overloaded", "Too many connections");
        response.headers_mut().insert(header::RETRY_AFTER, 1.into());
        caller.reply.send(response).await;
    }
}
