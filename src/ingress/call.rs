//! Takes a routed request to its exchange, or through `recovery` to several, and writes its access log line.

use std::sync::Arc;

use bytes::Bytes;
use http::Response;

use super::Proxy;
use super::splice::{Carries, splice};
use crate::breaker::Time;
use crate::exchange::{self, Attempt, Downstream};
use crate::http::{Busy, Caller, RequestHeader, Socket};
use crate::recovery;
use crate::routing::{Route, SessionId, Table};
use crate::upstream::Upstream;
use crate::{clock, log};

pub async fn carry(proxy: &Proxy, table: &Table, route: Route<'_>, caller: &mut Caller) {
    let started = clock::now();
    let upstream = route.upstream;
    let mut busy = proxy.drain.busy();
    let upgraded = forward(proxy, table, route, caller, &mut busy).await;
    drop(busy);
    if let Some(to_upstream) = upgraded
        && let Some(to_caller) = caller.take_socket()
    {
        Box::pin(splice(to_caller, to_upstream, &proxy.drain, Carries::Messages)).await;
    }
    log_access(caller, &upstream.config.name, started);
}

/// Answers a request that never became a call.
pub async fn refuse(caller: &mut Caller, response: Response<Bytes>) {
    let started = clock::now();
    Box::pin(caller.reply.send(response)).await;
    log_access(caller, "", started);
}

/// Gives the upstream's connection if it has switched protocols.
async fn forward<'a>(
    proxy: &Proxy,
    table: &'a Table,
    mut route: Route<'a>,
    caller: &mut Caller,
    busy: &mut Busy,
) -> Option<Socket> {
    let sessions = &proxy.sessions;
    sessions.resolve_alias(&mut route, &caller.head);
    if route.upstream.config.recovers {
        let owner = sessions.owner_of_session(table, route.upstream, &caller.head);
        divert(owner, &mut route, &mut caller.head);
    }
    let (mut payload, description) = match exchange::read(caller, &route, &table.config.limits).await {
        Ok(request) => request,
        Err(error) => {
            tracing::debug!(upstream = route.upstream.config.name, %error, "cannot read a caller's request");
            return None;
        }
    };
    if route.upstream.config.recovers {
        divert(sessions.owner_of_task(table, route.upstream, &description), &mut route, &mut caller.head);
    }

    let Caller { head, body, reply } = caller;
    let attempt = Attempt { context: proxy.context(table), route: &route, head, description: &description };
    if let Some(call) = recovery::recoverable(&attempt) {
        let request = recovery::Request { payload: &mut payload, body, reply, busy };
        Box::pin(recovery::run(&attempt, call, request, &proxy.cache)).await;
        return None;
    }
    exchange::run(&attempt, &mut payload, body, Downstream::new(reply, busy, None)).await.upgraded
}

/// A session or task that a fallback upstream made stays with that `owner`.
fn divert<'a>(owner: Option<&'a Arc<Upstream>>, route: &mut Route<'a>, head: &mut RequestHeader) {
    if let Some(owner) = owner
        && let Some(diverted) = route.divert(owner, head, SessionId::Keep)
    {
        tracing::debug!(upstream = route.upstream.config.name, to = owner.config.name, "a fallback has its session");
        (*route, *head) = diverted;
    }
}

pub fn log_access(caller: &Caller, upstream: &str, started: Time) {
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
