//! The connections to one server.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::Network;
use super::dns::Addresses;
use super::pool::{self, Lease};
use super::tls::Tls;
use crate::breaker::{Reason, Time};
use crate::config::{self, HttpVersion, Origin};
use crate::http::{Connection, Download, Edit, Forwarded, Http1, Length, Outbound, RequestHeader, Sink, Socket};
use crate::log::Throttle;

pub struct Client {
    /// Keys the pools, so that a changed upstream never reuses its old connections.
    id: u64,
    name: String,
    origin: Origin,
    /// Where to connect: the origin, or one of its endpoints.
    place: Origin,
    /// The app chose this address, and the `Host` to go with it.
    dialled: bool,
    version: HttpVersion,
    prefers_http1: AtomicBool,
    tls: Option<Tls>,
    network: Arc<Network>,
    /// The egress proxy, if calls to this server go through it.
    via: Option<Box<Self>>,
    addresses: Addresses,
}

/// What a call needs of its connection.
#[derive(Clone, Copy, Default)]
pub struct Wants {
    pub upgrade: bool,
    /// The caller speaks HTTP/2.
    pub http2: bool,
    pub grpc: bool,
    pub fresh: bool,
}

pub struct Leg {
    pub connection: Connection,
    pub reused: bool,
    pub lease: Option<Lease>,
}

impl Client {
    pub fn new(name: &str, origin: &Origin, tls: &config::Tls, version: HttpVersion, network: Arc<Network>) -> Self {
        let egress = network.egress.as_ref().filter(|egress| egress.carries(origin));
        let via =
            egress.map(|egress| Self::direct(name, &egress.proxy, &config::Tls::default(), version, network.clone()));
        Self { via: via.map(Box::new), ..Self::direct(name, origin, tls, version, network) }
    }

    fn direct(name: &str, origin: &Origin, tls: &config::Tls, version: HttpVersion, network: Arc<Network>) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT.fetch_add(1, Ordering::Relaxed),
            name: name.to_owned(),
            origin: origin.clone(),
            place: origin.clone(),
            dialled: false,
            version,
            prefers_http1: AtomicBool::new(false),
            tls: origin.secure.then(|| Tls::new(tls, &origin.host)),
            network,
            via: None,
            addresses: Addresses::default(),
        }
    }

    /// A client of one of this server's endpoints.
    pub fn at(&self, place: &Origin) -> Self {
        let plain = Origin { secure: false, ..place.clone() };
        let client = Self::new(&self.name, &plain, &config::Tls::default(), self.version, self.network.clone());
        Self { origin: self.origin.clone(), tls: self.tls.clone(), ..client }
    }

    /// Each address of the host, in order.
    pub async fn places(&self) -> Option<Vec<Origin>> {
        let mut addresses = self.addresses.get(&self.place.host, &self.network.resolver).await.ok()?.to_vec();
        // A dual-stack Service lists each pod twice.
        let has_v4 = addresses.iter().any(std::net::IpAddr::is_ipv4);
        addresses.retain(|address| address.is_ipv4() == has_v4);
        addresses.sort_unstable();
        addresses.dedup();
        let place = |address| {
            Origin::of(&std::net::SocketAddr::new(address, self.place.port).to_string(), self.origin.secure, 0)
        };
        addresses.into_iter().map(place).collect()
    }

    /// A client of the address that a captured connection was meant for.
    pub fn dialled(address: &Origin, network: Arc<Network>) -> Self {
        Self { dialled: true, ..Self::new("", address, &config::Tls::default(), HttpVersion::Auto, network) }
    }

    /// A client of one of Fuseline's own listeners.
    pub fn local(server: std::net::SocketAddr) -> Result<Self, config::Error> {
        let origin = config::Url::parse(&format!("http://{server}"))?.origin;
        Ok(Self::new(
            "",
            &origin,
            &config::Tls::default(),
            HttpVersion::Http1,
            Network::new(&config::Dns::default(), None),
        ))
    }

    pub fn uses(&self, network: &Arc<Network>) -> bool {
        Arc::ptr_eq(&self.network, network)
    }

    pub fn outbound<'a>(
        &'a self,
        head: &'a RequestHeader,
        target: &'a str,
        edits: &'a [Edit],
        length: Length,
    ) -> Outbound<'a> {
        let Origin { authority, secure, .. } = &self.origin;
        let host = self.dialled.then(|| crate::http::authority(head)).flatten().unwrap_or(authority.as_str());
        let authority = if self.dialled { host } else { self.place.authority.as_str() };
        let forwarded = Forwarded { authority, authorization: self.network.proxy_authorization() };
        let forwarded = self.is_forwarded().then_some(forwarded);
        Outbound { head, target, host: host.as_bytes(), secure: *secure, forwarded, edits, length }
    }

    pub fn is_forwarded(&self) -> bool {
        self.via.is_some() && !self.origin.secure
    }

    pub fn turned_away(&self) -> Reason {
        self.complain(Reason::Connect, &std::io::Error::other("the egress proxy answered 407"))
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
        let socket = self.open_for(version, deadline).await?;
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

    /// Connects as far as `step`. TLS is left out unless it was what failed, since an app that
    /// tunnels to the server may trust a certificate that the sidecar does not.
    pub async fn reach(&self, step: Reason, limit: Duration) -> Result<(), Reason> {
        let deadline = Instant::now() + limit;
        let version = self.version(Wants::default());
        let socket = self.open_for(version, deadline).await?;
        if let Some(tls) = self.tls.as_ref().filter(|_| step == Reason::Tls) {
            self.step(Reason::Tls, deadline, tls.connect(socket, version)).await?;
        }
        Ok(())
    }

    async fn open_for(&self, version: HttpVersion, deadline: Instant) -> Result<Socket, Reason> {
        match &self.via {
            // Many proxies allow CONNECT only to port 443.
            Some(proxy) if !self.origin.secure && version != HttpVersion::Http2 => proxy.open_as_proxy(deadline).await,
            _ => self.open(deadline).await,
        }
    }

    /// A bare connection to the server.
    pub async fn open(&self, deadline: Instant) -> Result<Socket, Reason> {
        let Some(proxy) = &self.via else { return self.dial(deadline).await };
        let socket = proxy.open_as_proxy(deadline).await?;
        self.step(Reason::Connect, deadline, self.network.tunnel(socket, &self.place)).await
    }

    async fn open_as_proxy(&self, deadline: Instant) -> Result<Socket, Reason> {
        let socket = self.dial(deadline).await?;
        let Some(tls) = &self.tls else { return Ok(socket) };
        Ok(self.step(Reason::Tls, deadline, tls.connect(socket, HttpVersion::Http1)).await?.0)
    }

    async fn dial(&self, deadline: Instant) -> Result<Socket, Reason> {
        let lookup = async {
            let addresses = self.addresses.get(&self.place.host, &self.network.resolver).await;
            addresses.map_err(std::io::Error::other)
        };
        let addresses = self.step(Reason::Dns, deadline, lookup).await?;
        // Also if this future is dropped: the addresses may be why the call timed out.
        let doubt = Doubt(&self.addresses);
        let stream = self.step(Reason::Connect, deadline, super::connect::race(&addresses, self.place.port)).await?;
        std::mem::forget(doubt);
        Ok(Socket::tcp(stream))
    }

    pub async fn release(&self, download: Download, sink: Sink) {
        if let Some((connection, idle)) = download.recycle(sink).await {
            pool::put_http1(self.id, connection, idle);
        }
    }

    /// Some servers offer HTTP/2, and then refuse requests in it.
    pub fn prefer_http1(&self) {
        self.prefers_http1.store(true, Ordering::Relaxed);
    }

    fn version(&self, wants: Wants) -> HttpVersion {
        match self.version {
            _ if wants.upgrade => HttpVersion::Http1,
            HttpVersion::Auto if wants.grpc || (wants.http2 && self.dialled) => HttpVersion::Http2,
            HttpVersion::Auto if self.prefers_http1.load(Ordering::Relaxed) => HttpVersion::Http1,
            configured => configured,
        }
    }

    async fn step<T>(
        &self,
        reason: Reason,
        deadline: Instant,
        work: impl Future<Output = std::io::Result<T>>,
    ) -> Result<T, Reason> {
        let result = timeout_at(deadline, work).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
        result.map_err(|error| self.complain(reason, &error))
    }

    fn complain(&self, reason: Reason, error: &std::io::Error) -> Reason {
        static FAILURES: Throttle = Throttle::new(5);
        if let Some(suppressed) = FAILURES.pass() {
            // A name mismatch quotes the host, which may have come from a secret.
            let error = error.to_string().replace(&self.origin.host, "the host");
            tracing::warn!(upstream = self.name, reason = reason.name(), error, suppressed, "cannot connect");
        }
        reason
    }
}

struct Doubt<'a>(&'a Addresses);

impl Drop for Doubt<'_> {
    fn drop(&mut self) {
        self.0.forget();
    }
}
