//! A whole connection, from CONNECT or from the firewall. It is looked into if it leads to an upstream
//! that allows it, and is an opaque tunnel otherwise.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::services::Intercepted;
use super::tunnel::{self, Carries};
use super::{Proxy, access};
use crate::capture::{Authority, Opening, sniff};
use crate::config::{Origin, Unmatched};
use crate::http::{Socket, serve};
use crate::log::Throttle;
use crate::upstream::Client;

/// How long a connection that leads nowhere yet may stay silent, or take over its handshake.
pub const SILENCE: Duration = Duration::from_secs(30);

pub struct Connection {
    pub socket: Socket,
    /// What the app has said first.
    pub opening: Opening,
    /// The host that the app means.
    pub origin: Origin,
    /// For a captured connection: a client of the address that the app dialled.
    pub original_destination: Option<Arc<Client>>,
    /// A connection to that host, if one is open already.
    pub dialled: Option<Socket>,
}

impl Connection {
    pub async fn serve(mut self, proxy: &Arc<Proxy>) {
        let table = proxy.table();
        let upstream = table.hosts.find(&self.origin, "").map(|upstream| upstream.config.clone());
        let reads_unmatched = table.config.unmatched.is_some_and(|unmatched| unmatched != Unmatched::Pass);
        // A connection may outlast many reloads.
        drop(table);
        self.origin.secure = false;
        match (&self.opening, upstream, &proxy.authority) {
            (Opening::Tls { .. }, Some(upstream), Some(authority)) if upstream.intercept => {
                match end_tls(self.socket, authority, &self.origin).await {
                    Ok(socket) => self.socket = socket,
                    Err(error) => return log_distrust(&upstream.name, &error),
                }
                self.origin.secure = true;
            }
            (Opening::Http1 { .. }, upstream, _) if upstream.is_some() || reads_unmatched => {}
            // Its host is known only call by call.
            (Opening::Http2, ..) => {}
            _ => return self.splice(proxy).await,
        }
        tracing::debug!(tls = self.origin.secure, "reading the calls inside a connection");
        drop(self.dialled);
        let service =
            Intercepted { proxy: proxy.clone(), origin: self.origin, original_destination: self.original_destination };
        serve(self.socket, Arc::new(service), proxy.drain.clone()).await;
    }

    async fn splice(mut self, proxy: &Proxy) {
        let table = proxy.table();
        let is_captured = self.original_destination.is_some();
        let opened = if let Some(upstream) = table.hosts.find(&self.origin, "") {
            // What claims an upstream's host goes to that upstream, whatever was dialled.
            self.dialled = None;
            tunnel::dial(upstream, &upstream.client, None).await
        } else if access::check_unmatched(proxy, &table, &self.origin, is_captured).is_ok() {
            let host = table.unmatched.get(&self.origin);
            let client = self.original_destination.as_ref().unwrap_or(&host.upstream.client);
            tunnel::dial(&host.upstream, client, self.dialled).await
        } else {
            return;
        };
        drop(table);
        match opened {
            Ok(dialled) => tunnel::splice(self.socket, dialled.into_opaque(), &proxy.drain, Carries::Calls).await,
            // The app may not speak HTTP, so it cannot be told why.
            Err(_) => self.socket.reset(),
        }
    }
}

/// Waits for either side to speak. `None` if `server_speaks` gives up first.
pub async fn first_words(caller: &mut Socket, server_speaks: impl Future<Output = bool>) -> Option<Opening> {
    if caller.peeked().is_empty() {
        tokio::select! {
            biased;
            spoke = caller.peek_more() => {
                if spoke.is_err() {
                    return Some(Opening::Other);
                }
            }
            spoke = server_speaks => return if spoke { Some(Opening::Other) } else { None },
        }
    }
    Some(sniff(caller).await)
}

/// With no server to listen to, it gives up in time.
pub async fn server_speaks(server: Option<&mut Socket>) -> bool {
    let Some(server) = server else {
        sleep(SILENCE).await;
        return false;
    };
    !server.peeked().is_empty() || server.peek_more().await.is_ok()
}

async fn end_tls(socket: Socket, authority: &Authority, origin: &Origin) -> anyhow::Result<Socket> {
    let acceptor = authority.acceptor(origin.host.trim_end_matches('.'))?;
    Ok(Socket::layered(timeout(SILENCE, acceptor.accept(socket)).await??))
}

fn log_distrust(upstream: &str, error: &anyhow::Error) {
    static FAILURES: Throttle = Throttle::new(1);
    if let Some(suppressed) = FAILURES.pass() {
        tracing::warn!(upstream, %error, suppressed, "the app's TLS handshake failed; does it trust the bundle?");
    }
}
