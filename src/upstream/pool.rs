//! Idle connections, in a plain list on each worker thread: no lock, and no task per connection.
//!
//! The newest is used first, since it is the furthest from its server's idle timeout.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use h2::client::SendRequest;
use tokio::sync::watch;

use crate::breaker::Time;
use crate::clock;
use crate::http::Http1;

/// uvicorn and Node close an idle connection after 5 s. A call sent just then would be lost.
const HTTP1_IDLE: Duration = Duration::from_secs(4);
/// An HTTP/2 server says which streams it dropped, so there is no such race.
const HTTP2_IDLE: Duration = Duration::from_secs(60);

thread_local! {
    static POOLS: RefCell<HashMap<u64, Pool>> = RefCell::default();
}

#[derive(Default)]
struct Pool {
    /// With the time at which each expires, newest last.
    http1: Vec<(Http1, Time)>,
    http2: Vec<Shared>,
    dialling: Option<OthersDialling>,
}

impl Pool {
    /// Says whether anything is left.
    fn sweep(&mut self, now: Time) -> bool {
        self.http1.retain_mut(|(connection, expires)| now < *expires && connection.is_quiet());
        self.http2.retain_mut(|shared| shared.is_usable() && (now < shared.expires || shared.calls() > 0));
        !self.http1.is_empty()
            || !self.http2.is_empty()
            || self.dialling.as_ref().is_some_and(OthersDialling::is_under_way)
    }
}

/// An HTTP/2 connection.
struct Shared {
    handle: SendRequest<Bytes>,
    lease: Lease,
    expires: Time,
}

/// A call's share of an HTTP/2 connection.
#[derive(Clone, Default)]
pub struct Lease(Arc<AtomicBool>);

impl Lease {
    /// Sends later calls over a new connection. After a timeout this one may lead nowhere.
    pub fn retire(&self) {
        self.0.store(true, Relaxed);
    }
}

impl Shared {
    fn calls(&self) -> usize {
        Arc::strong_count(&self.lease.0) - 1
    }

    fn share(&mut self, now: Time) -> Option<(SendRequest<Bytes>, Lease)> {
        if self.calls() >= self.handle.current_max_send_streams() {
            return None;
        }
        self.expires = now + HTTP2_IDLE;
        Some((self.handle.clone(), self.lease.clone()))
    }

    fn is_usable(&mut self) -> bool {
        let failed = matches!(self.handle.poll_ready(&mut Context::from_waker(Waker::noop())), Poll::Ready(Err(_)));
        !failed && !self.lease.0.load(Relaxed)
    }
}

fn with<T>(client: u64, access: impl FnOnce(&mut Pool) -> T) -> T {
    POOLS.with_borrow_mut(|pools| access(pools.entry(client).or_default()))
}

pub(super) fn take_http1(client: u64, now: Time) -> Option<Http1> {
    with(client, |pool| {
        while let Some((mut connection, expires)) = pool.http1.pop() {
            if now < expires && connection.is_quiet() {
                return Some(connection);
            }
        }
        None
    })
}

pub(super) fn put_http1(client: u64, connection: Http1, server_limit: Option<Duration>) {
    let idle = server_limit.map_or(HTTP1_IDLE, |limit| HTTP1_IDLE.min(limit.mul_f32(0.75)));
    with(client, |pool| pool.http1.push((connection, clock::now() + idle)));
}

pub(super) fn share_http2(client: u64, now: Time) -> Option<(SendRequest<Bytes>, Lease)> {
    with(client, |pool| {
        pool.http2.retain_mut(Shared::is_usable);
        pool.http2.iter_mut().find_map(|shared| shared.share(now))
    })
}

pub(super) fn share_newest_http2(client: u64, now: Time) -> Option<(SendRequest<Bytes>, Lease)> {
    with(client, |pool| {
        pool.http2.retain_mut(Shared::is_usable);
        pool.http2.last_mut()?.share(now)
    })
}

pub(super) fn put_http2(client: u64, handle: SendRequest<Bytes>) -> Lease {
    let lease = Lease::default();
    with(client, |pool| pool.http2.push(Shared { handle, lease: lease.clone(), expires: clock::now() + HTTP2_IDLE }));
    lease
}

/// Whether a call that needs a connection is to dial it.
pub(super) enum Turn {
    Dial(Dialling),
    Wait(OthersDialling),
}

/// Held by the call that dials. If that call is dropped, one of those that wait takes its turn.
pub(super) struct Dialling(watch::Sender<bool>);

#[derive(Clone)]
pub(super) struct OthersDialling(watch::Receiver<bool>);

impl Dialling {
    pub fn end(self, made_http2: bool) {
        self.0.send_replace(made_http2);
    }
}

pub(super) enum DialEnd {
    MadeHttp2,
    /// It has failed, or the server speaks HTTP/1.1.
    NothingToShare,
    /// The call that dialled has been dropped.
    Abandoned,
}

impl OthersDialling {
    pub async fn end(mut self) -> DialEnd {
        match self.0.changed().await {
            Ok(()) if *self.0.borrow() => DialEnd::MadeHttp2,
            Ok(()) => DialEnd::NothingToShare,
            Err(_) => DialEnd::Abandoned,
        }
    }

    fn is_under_way(&self) -> bool {
        self.0.has_changed().is_ok_and(|has_changed| !has_changed)
    }
}

pub(super) fn take_turn(client: u64) -> Turn {
    with(client, |pool| match &pool.dialling {
        Some(others) if others.is_under_way() => Turn::Wait(others.clone()),
        _ => {
            let (sender, receiver) = watch::channel(false);
            pool.dialling = Some(OthersDialling(receiver));
            Turn::Dial(Dialling(sender))
        }
    })
}

/// Closes this thread's expired connections, for ever.
pub async fn sweep() {
    loop {
        tokio::time::sleep(Duration::from_millis(250)).await;
        let now = clock::now();
        POOLS.with_borrow_mut(|pools| pools.retain(|_, pool| pool.sweep(now)));
    }
}
