//! Idle connections, in a plain list on each worker thread: no lock, and no task per connection.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use h2::client::SendRequest;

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
}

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
        std::iter::from_fn(|| pool.http1.pop())
            .find_map(|(mut connection, expires)| (now < expires && connection.is_quiet()).then_some(connection))
    })
}

pub(super) fn put_http1(client: u64, connection: Http1, server_limit: Option<Duration>) {
    let idle = server_limit.map_or(HTTP1_IDLE, |limit| HTTP1_IDLE.min(limit.mul_f32(0.75)));
    with(client, |pool| pool.http1.push((connection, clock::now() + idle)));
}

pub(super) fn share_http2(client: u64, now: Time) -> Option<(SendRequest<Bytes>, Lease)> {
    with(client, |pool| {
        pool.http2.retain_mut(Shared::is_usable);
        let shared = pool.http2.iter_mut().find(|shared| shared.calls() < shared.handle.current_max_send_streams())?;
        shared.expires = now + HTTP2_IDLE;
        Some((shared.handle.clone(), shared.lease.clone()))
    })
}

pub(super) fn put_http2(client: u64, handle: SendRequest<Bytes>) -> Lease {
    let lease = Lease::default();
    with(client, |pool| pool.http2.push(Shared { handle, lease: lease.clone(), expires: clock::now() + HTTP2_IDLE }));
    lease
}

/// Closes this thread's expired connections, for ever.
pub async fn sweep() {
    loop {
        tokio::time::sleep(Duration::from_millis(250)).await;
        let now = clock::now();
        POOLS.with_borrow_mut(|pools| {
            pools.retain(|_, Pool { http1, http2 }| {
                http1.retain_mut(|(connection, expires)| now < *expires && connection.is_quiet());
                http2.retain_mut(|shared| shared.is_usable() && (now < shared.expires || shared.calls() > 0));
                !http1.is_empty() || !http2.is_empty()
            });
        });
    }
}
