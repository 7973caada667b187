//! Keeps a call's good answer, and serves it again as the `cached` fallback.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use super::Upstream;
use super::exchange::Conversation;
use super::recover::{Recovery, Stake};
use crate::breaker::Kind;
use crate::clock;
use crate::config::Fallback;
use crate::policy::{Ruling, cache};
use crate::protocol::{self, Answer, Subject, mcp};
use crate::wire::Held;

impl Recovery<'_, '_> {
    pub fn fingerprint(&self) -> Option<cache::Key> {
        let (call, payload) = (&self.call, &self.conversation.payload);
        let has_lasting_answer = match &call.rpc {
            Some(rpc) => rpc.method == mcp::Method::CallTool || (rpc.method == mcp::Method::Other && call.read_only),
            None => self.request.method == Method::GET || (call.subject.is_some() && call.answer != Answer::FirstToken),
        };
        let wanted = self.leads_to_cache(self.home.upstream, call.subject.as_ref(), 0);
        (wanted && has_lasting_answer && payload.is_whole).then(|| {
            let upstream = &self.home.upstream.config;
            protocol::fingerprint(upstream, self.request, &self.home.target, &payload.held, call.rpc.is_some())
        })
    }

    fn leads_to_cache(&self, upstream: &Upstream, subject: Option<&Subject>, depth: usize) -> bool {
        let steps = &upstream.settings(subject).recovery.fallback;
        let leads = |step: &Fallback| match step {
            Fallback::Cached(_) => true,
            Fallback::Respond(_) => false,
            Fallback::Elsewhere { upstream: other, model } => {
                let other = other.as_ref().and_then(|name| self.conversation.table.upstreams.get(name));
                let model = model.as_ref().map(|name| Subject { kind: Kind::Model, name: name.into() });
                self.leads_to_cache(other.map_or(upstream, |other| other), model.as_ref().or(subject), depth + 1)
            }
        };
        depth < 4 && steps.iter().any(leads)
    }

    /// Everything is copied, so that an entry does not pin the buffers that it came in.
    pub fn keep(&self, stake: &Stake, held: Option<&Held>) -> Option<()> {
        let key = self.cache_key.filter(|_| stake.ruling.get() == Some(&Ruling::Success))?;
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

    pub fn cached(&self, max_age: Duration) -> Option<http::Response<Bytes>> {
        let now = clock::now();
        let answer = self.conversation.proxy.cache.get(self.cache_key.as_ref()?, max_age, now)?;
        let body = self.call.rpc.as_ref().map_or(answer.body.clone(), |rpc| mcp::with_result(rpc, &answer.body));
        let mut response = protocol::json_response(StatusCode::OK, body);
        if self.call.rpc.is_none() {
            *response.headers_mut() = answer.headers;
        }
        response.headers_mut().insert(header::AGE, now.since(answer.at).as_secs().into());
        Some(response)
    }
}
