//! Keeps a call's good answer, and serves it again as the `cached` fallback.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};

use super::target::Target;
use super::{Recovery, cache};
use crate::clock;
use crate::config::{Fallback, Settings};
use crate::exchange::{Attempt, Held, Payload};
use crate::http::json_response;
use crate::policy::{Caching, MAX_CACHED_ANSWER, Ruling, Summary};
use crate::protocol::{self, Answer, Call, mcp};

/// `None` unless the call's answer is worth caching, and a `cached` step could use it.
pub fn key(attempt: &Attempt, call: &Call, settings: &Settings, payload: &Payload) -> Option<cache::Key> {
    if !settings.recovery.fallback.iter().any(|step| matches!(step, Fallback::Cached(_))) {
        return None;
    }
    let body = payload.decoded()?;
    let has_lasting_answer = match &call.rpc {
        Some(rpc) if rpc.task.is_some() || mcp::continues_a_call(body) => false,
        Some(rpc) => rpc.method == mcp::Method::CallTool || (rpc.method == mcp::Method::Other && call.read_only),
        None => attempt.head.method == Method::GET || (call.subject.is_some() && call.answer != Answer::FirstToken),
    };
    if !has_lasting_answer {
        return None;
    }
    let route = attempt.route;
    Some(protocol::cache_key(&route.upstream.config, attempt.head, &route.target, body, call.rpc.is_some()))
}

/// `held` is the reply, unless it has gone out as it came.
pub fn keep(recovery: &Recovery, target: &Target, summary: &Summary, held: Option<&Held>) {
    let Some(key) = target.cache_key else { return };
    if summary.ruling() != Some(Ruling::Success) {
        return;
    }
    let whole = held.filter(|held| held.is_whole && held.trailers.is_none() && held.status() == Some(StatusCode::OK));
    let (headers, body) = match (&summary.caching, whole) {
        (Caching::Result(result), _) => (HeaderMap::new(), result.clone()),
        (Caching::Forbidden, _) => return recovery.cache.remove(&key),
        (Caching::Wanted, Some(held)) if target.call.rpc.is_none() => {
            if held.pieces.iter().map(Bytes::len).sum::<usize>() > MAX_CACHED_ANSWER {
                return recovery.cache.remove(&key);
            }
            (lasting_headers(held), held.pieces.concat().into())
        }
        _ => return,
    };
    let answer = cache::CachedAnswer { headers, body, at: clock::now() };
    recovery.cache.put(key, answer, recovery.original.limits().max_cached);
}

/// They are copied, so that an entry does not pin the buffer that they came in.
fn lasting_headers(held: &Held) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, value) in held.head.iter().flat_map(|(head, _)| &head.headers) {
        if name != header::SET_COOKIE
            && let Ok(copy) = HeaderValue::from_bytes(value.as_bytes())
        {
            headers.append(name, copy);
        }
    }
    headers
}

pub fn serve(recovery: &Recovery, target: &Target, max_age: Duration) -> Option<Response<Bytes>> {
    let now = clock::now();
    let answer = recovery.cache.get(&target.cache_key?, max_age, now)?;
    let mut response = match &recovery.call.rpc {
        Some(rpc) => json_response(StatusCode::OK, mcp::with_result(rpc, &answer.body)),
        None => {
            let mut response = Response::new(answer.body);
            *response.headers_mut() = answer.headers;
            response
        }
    };
    response.headers_mut().insert(header::AGE, now.since(answer.at).as_secs().into());
    Some(response)
}
