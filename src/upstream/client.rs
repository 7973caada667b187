//! The connections to one server.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use http::HeaderValue;
use tokio::time::{Instant, timeout_at};

use super::dns::{Addresses, Resolver};
use super::pool::{self, Lease};
use super::tls::Tls;
use crate::breaker::{Reason, Time};
use crate::config::{self, HttpVersion, Origin};
use crate::telemetry::Throttle;
use crate::wire::{Connection, Download, Edit, Http1, Length, Outbound, RequestHeader, Sink, Socket};

pub struct Client {
    /// Keys the pools, so that a changed upstream never reuses its old connections.
    id: u64,
    name: String,
    origin: Origin,
    host: HeaderValue,
    version: HttpVersion,
    tls: Option<Tls>,
    resolver: Arc<Resolver>,
    addresses: Addresses,
}

/// What a call needs of its connection.
#[derive(Clone, Copy, Default)]
pub struct Wants {
    pub upgrade: bool,
    pub grpc: bool,
    pub fresh: bool,
}

pub struct Leg {
    pub connection: Connection,
    pub reused: bool,
    pub lease: Option<Lease>,
}

impl Client {
    pub fn new(name: &str, origin: &Origin, tls: &config::Tls, version: HttpVersion, resolver: Arc<Resolver>) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT.fetch_add(1, Ordering::Relaxed),
            name: name.to_owned(),
            origin: origin.clone(),
            host: HeaderValue::from_str(origin.authority.as_str()).unwrap_or(HeaderValue::from_static("")),
            version,
            tls: origin.secure.then(|| Tls::new(tls, &origin.host)),
            resolver,
            addresses: Addresses::default(),
        }
    }

    /// A client of one of Fuseline's own listeners.
    pub fn local(server: std::net::SocketAddr) -> Result<Self, config::Error> {
        let origin = config::Url::parse(&format!("http://{server}"))?.origin;
        Ok(Self::new("", &origin, &config::Tls::default(), HttpVersion::Http1, Resolver::new(&config::Dns::default())))
    }

    pub fn uses(&self, resolver: &Arc<Resolver>) -> bool {
        Arc::ptr_eq(&self.resolver, resolver)
    }

    pub fn outbound<'a>(
        &'a self,
        head: &'a RequestHeader,
        target: &'a str,
        edits: &'a [Edit],
        length: Length,
    ) -> Outbound<'a> {
        Outbound { head, target, host: &self.host, secure: self.origin.secure, edits, length }
    }

    pub fn pooled(&self, wants: Wants, now: Time) -> Option<Leg> {
        let version = self.version(wants);
        let may_share = version == HttpVersion::Http2 || (version == HttpVersion::Auto && self.origin.secure);
        if wants.fresh {
            return None;
        }
        if let Some((handle, lease)) = may_share.then(|| pool::share_http2(self.id, now)).flatten() {
            return Some(Leg { connection: Connection::Http2(handle), reused: true, lease: Some(lease) });
        }
        let connection = (version != HttpVersion::Http2).then(|| pool::take_http1(self.id, now))??;
        Some(Leg { connection: Connection::Http1(connection), reused: true, lease: None })
    }

    pub async fn connect(&self, wants: Wants, limit: Duration) -> Result<Leg, Reason> {
        let deadline = Instant::now() + limit;
        let version = self.version(wants);
        let socket = self.open(deadline).await?;
        let (socket, http2) = match &self.tls {
            Some(tls) => self.step(Reason::Tls, deadline, tls.connect(socket, version)).await?,
            None => (socket, version == HttpVersion::Http2),
        };
        if !http2 {
            return Ok(Leg { connection: Connection::Http1(Http1::new(socket)), reused: false, lease: None });
        }
        let handle = Connection::http2(socket).await.map_err(|_| Reason::Reset)?;
        let lease = pool::put_http2(self.id, handle.clone());
        Ok(Leg { connection: Connection::Http2(handle), reused: false, lease: Some(lease) })
    }

    /// A bare TCP connection.
    pub async fn open(&self, deadline: Instant) -> Result<Socket, Reason> {
        let lookup = async {
            let addresses = self.addresses.get(&self.origin.host, &self.resolver).await;
            addresses.ok_or_else(|| std::io::Error::other("the name did not resolve"))
        };
        let addresses = self.step(Reason::Dns, deadline, lookup).await?;
        // Also if this future is dropped: the addresses may be why the call timed out.
        let doubt = Doubt(&self.addresses);
        let stream = self.step(Reason::Connect, deadline, super::connect::race(&addresses, self.origin.port)).await?;
        std::mem::forget(doubt);
        Ok(Socket::tcp(stream))
    }

    pub async fn release(&self, download: Download, sink: Sink) {
        if let Some((connection, idle)) = download.recycle(sink).await {
            pool::put_http1(self.id, connection, idle);
        }
    }

    fn version(&self, wants: Wants) -> HttpVersion {
        match self.version {
            _ if wants.upgrade => HttpVersion::Http1,
            HttpVersion::Auto if wants.grpc => HttpVersion::Http2,
            configured => configured,
        }
    }

    async fn step<T>(
        &self,
        reason: Reason,
        deadline: Instant,
        work: impl Future<Output = std::io::Result<T>>,
    ) -> Result<T, Reason> {
        static FAILURES: Throttle = Throttle::new(5);
        let result = timeout_at(deadline, work).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
        result.map_err(|error| {
            if let Some(suppressed) = FAILURES.pass() {
                // A name mismatch quotes the host, which may have come from a secret.
                let error = error.to_string().replace(&self.origin.host, "the host");
                tracing::warn!(upstream = self.name, reason = reason.name(), error, suppressed, "cannot connect");
            }
            reason
        })
    }
}

struct Doubt<'a>(&'a Addresses);

impl Drop for Doubt<'_> {
    fn drop(&mut self) {
        self.0.forget();
    }
}
