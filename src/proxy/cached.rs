//! Keeps a call's good answer, and serves it again as the `cached` fallback.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use super::exchange::{Conversation, Exchange};
use super::recover::{Recovery, Stake};
use super::route::Route;
use crate::clock;
use crate::config::Fallback;
use crate::http::{Held, RequestHeader};
use crate::policy::{Ruling, cache};
use crate::protocol::{self, Answer, Call, mcp};

impl Exchange<'_> {
    /// MCP and LLM servers put `no-store` on every stream, so there the user's `cached` step wins.
    pub fn check_caching_headers(&mut self, response: &HeaderMap) {
        let Some(stake) = self.stake.as_mut().filter(|stake| stake.wants_result) else { return };
        let request = &self.request.headers;
        let is_http = self.calls.iter().all(|pending| pending.call.answer == Answer::Head);
        let no_store = protocol::says_no_store(request) || protocol::says_no_store(response);
        stake.forbids_keeping = (is_http && no_store) || !protocol::key_covers_vary(request, response);
    }
}

impl Recovery<'_, '_> {
    /// `None` unless the call's answer is worth keeping, and a `cached` step could use it.
    pub fn cache_key(&self, route: &Route, request: &RequestHeader, call: &Call) -> Option<cache::Key> {
        let payload = &self.conversation.payload;
        let has_lasting_answer = match &call.rpc {
            Some(_) if mcp::continues_a_call(payload.decoded()?) => false,
            Some(rpc) if rpc.task.is_some() => false,
            Some(rpc) => rpc.method == mcp::Method::CallTool || (rpc.method == mcp::Method::Other && call.read_only),
            None => request.method == Method::GET || (call.subject.is_some() && call.answer != Answer::FirstToken),
        };
        let steps = &route.upstream.settings(call.subject.as_ref()).recovery.fallback;
        if !has_lasting_answer || !steps.iter().any(|step| matches!(step, Fallback::Cached(_))) {
            return None;
        }
        Some(protocol::cache_key(
            &route.upstream.config,
            request,
            &route.target,
            payload.decoded()?,
            call.rpc.is_some(),
        ))
    }

    /// Everything is copied, so that an entry does not pin the buffers that it came in.
    pub fn keep(&self, key: Option<cache::Key>, stake: &Stake, held: Option<&Held>) -> Option<()> {
        let key = key.filter(|_| stake.ruling.get() == Some(&Ruling::Success))?;
        if stake.forbids_keeping {
            self.conversation.proxy.cache.remove(&key);
            return None;
        }
        let (headers, body) = if self.call.rpc.is_some() {
            (HeaderMap::new(), stake.result.clone()?)
        } else {
            let held = held.filter(|held| matches!(held.end, Some(None)))?;
            let (head, _) = held.head.as_ref().filter(|(head, _)| head.status == StatusCode::OK)?;
            let lasting = head.headers.iter().filter(|(name, _)| **name != header::SET_COOKIE);
            let copy = |(name, value): (&http::HeaderName, &HeaderValue)| {
                Some((name.clone(), HeaderValue::from_bytes(value.as_bytes()).ok()?))
            };
            (lasting.filter_map(copy).collect(), held.pieces.concat().into())
        };
        let Conversation { proxy, table, .. } = &*self.conversation;
        proxy.cache.put(key, cache::Answer { headers, body, at: clock::now() }, table.config.limits.max_cached);
        Some(())
    }

    pub fn cached(&self, key: Option<cache::Key>, max_age: Duration) -> Option<http::Response<Bytes>> {
        let now = clock::now();
        let answer = self.conversation.proxy.cache.get(&key?, max_age, now)?;
        let body = self.call.rpc.as_ref().map_or(answer.body.clone(), |rpc| mcp::with_result(rpc, &answer.body));
        let mut response = protocol::json_response(StatusCode::OK, body);
        if self.call.rpc.is_none() {
            *response.headers_mut() = answer.headers;
        }
        response.headers_mut().insert(header::AGE, now.since(answer.at).as_secs().into());
        Some(response)
    }
}
