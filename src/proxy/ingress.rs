//! The ways in: by name or as a forward proxy on the proxy listener, and by host inside a tunnel
//! or a captured connection.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Response, StatusCode, Version};

use super::route::{self, Route};
use super::{Proxy, Table, exchange};
use crate::breaker::Time;
use crate::config::{Origin, Unmatched};
use crate::http::{Caller, Service, authority};
use crate::protocol::refusal;
use crate::upstream::Client;
use crate::{clock, log};

/// Longer than any client's pool keeps a connection, so that the client is the one to close.
const IDLE: Duration = Duration::from_secs(15 * 60);

/// The proxy listener.
pub struct Front {
    pub proxy: Arc<Proxy>,
    /// The connection is a tunnel to the listener itself. More tunnels in it could nest without end.
    pub is_tunnel: bool,
}

/// The calls on a connection that the app believes to lead to `origin`.
pub struct Inside {
    pub proxy: Arc<Proxy>,
    pub origin: Origin,
    /// For a captured connection: the address that the app dialled.
    pub dialled: Option<Arc<Client>>,
}

impl Service for Front {
    const IDLE: Duration = IDLE;

    async fn call(&self, caller: &mut Caller) {
        let (proxy, head) = (&self.proxy, &caller.head);
        if head.method == Method::CONNECT && self.is_tunnel {
            return caller.reply.send(refusal(StatusCode::BAD_REQUEST, "bad_request", "Tunnels cannot nest")).await;
        } else if head.method == Method::CONNECT {
            return proxy.connect(caller).await;
        }
        let table = proxy.table();
        // Python's clients send even a call by name through HTTP_PROXY.
        let forwarded = (head.version != Version::HTTP_2).then(|| route::absolute(head)).flatten();
        match forwarded.filter(|origin| !proxy.is_own(origin)) {
            Some(origin) => Box::pin(proxy.by_host(&table, &origin, None, caller)).await,
            None => proxy.carry(&table, route::by_name(&table, head), caller).await,
        }
    }
}

impl Service for Inside {
    const IDLE: Duration = IDLE;

    async fn call(&self, caller: &mut Caller) {
        // A captured connection may serve several hosts. Otherwise `Host` cannot steer a call.
        let claimed = authority(&caller.head).filter(|_| self.dialled.is_some() && !self.origin.secure);
        let claimed = claimed.and_then(|claimed| Origin::at(claimed, false, self.origin.port));
        let origin = claimed.as_ref().unwrap_or(&self.origin);
        self.proxy.by_host(&self.proxy.table(), origin, self.dialled.as_ref(), caller).await;
    }
}

impl Proxy {
    async fn by_host(&self, table: &Table, origin: &Origin, dialled: Option<&Arc<Client>>, caller: &mut Caller) {
        let (path, stranger) = (route::path(&caller.head), std::sync::OnceLock::new());
        let route = match table.hosts.find(origin, path) {
            Some(upstream) => Ok(Route::by_host(upstream, &upstream.client, path)),
            None => self.admit_stranger(table, origin, dialled.is_some()).map(|()| {
                let stranger = &stranger.get_or_init(|| table.stranger(origin)).upstream;
                Route::by_host(stranger, dialled.unwrap_or(&stranger.client), path)
            }),
        };
        self.carry(table, route, caller).await;
    }

    async fn carry(&self, table: &Table, route: Result<Route<'_>, Box<Response<Bytes>>>, caller: &mut Caller) {
        let (started, busy) = (clock::now(), self.drain.busy());
        let upstream = route.as_ref().map_or("", |route| &route.upstream.config.name);
        match route {
            Ok(route) => exchange::carry(self, table, route, caller, busy).await,
            Err(refusal) => caller.reply.send(*refusal).await,
        }
        log_access(caller, upstream, started);
    }

    /// A listener that others can reach is never an open proxy by accident, nor a way in to the
    /// admin listener.
    pub(super) fn admit_stranger(
        &self,
        table: &Table,
        origin: &Origin,
        captured: bool,
    ) -> Result<(), Box<Response<Bytes>>> {
        let exposed = !captured && !self.bound.proxy.ip().is_loopback();
        let denied = match table.config.unmatched {
            Some(Unmatched::Deny) => true,
            Some(_) => exposed && leads_to(origin, self.bound.admin),
            None => exposed,
        };
        let message = "This host belongs to no upstream, and unmatched hosts are denied";
        if denied { Err(refusal(StatusCode::FORBIDDEN, "denied", message).into()) } else { Ok(()) }
    }

    pub(super) fn is_own(&self, origin: &Origin) -> bool {
        leads_to(origin, self.bound.proxy)
    }
}

fn leads_to(origin: &Origin, listener: SocketAddr) -> bool {
    let same = |address: std::net::IpAddr| address == listener.ip() || address.is_unspecified();
    let takes_loopback = listener.ip().is_loopback() || listener.ip().is_unspecified();
    origin.port == listener.port()
        && (origin.host.parse().is_ok_and(same)
            || (takes_loopback && matches!(&*origin.host, "localhost" | "127.0.0.1" | "::1")))
}

pub(super) fn log_access(caller: &Caller, upstream: &str, started: Time) {
    tracing::info!(
        target: log::ACCESS,
        method = caller.head.method.as_str(),
        path = caller.head.uri.path(),
        upstream,
        status = caller.reply.status().map(|status| status.as_u16()),
        duration_ms = clock::now().since(started).as_micros() as f64 / 1000.0,
        "call"
    );
}
