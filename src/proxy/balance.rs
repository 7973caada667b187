//! Chooses a call's endpoint, and keeps each MCP session on the server that made it.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use http::Method;
use lru::LruCache;
use parking_lot::Mutex;

use super::endpoints::Endpoint;
use super::exchange::{Exchange, Stop};
use crate::breaker::{Reason, Verdict};
use crate::clock;
use crate::protocol::{Finding, Trouble, mcp};
use crate::wire::ResponseHeader;

const MAX_SESSIONS: usize = 100_000;

/// A session's id is as good as a credential, so only its hash is kept.
pub type SessionKey = [u8; 16];

pub fn session_key(session: &[u8]) -> Option<SessionKey> {
    (!session.is_empty()).then(|| digest(&SHA256, session).as_ref().first_chunk().copied())?
}

/// The name of the endpoint, or of the fallback upstream, that owns each session.
pub struct Owners(Mutex<LruCache<SessionKey, Arc<str>>>);

impl Default for Owners {
    fn default() -> Self {
        Self(Mutex::new(LruCache::unbounded()))
    }
}

impl Owners {
    pub fn get(&self, key: &SessionKey) -> Option<Arc<str>> {
        self.0.lock().get(key).cloned()
    }

    pub fn set(&self, key: SessionKey, owner: &str) {
        let mut owners = self.0.lock();
        owners.put(key, owner.into());
        if owners.len() > MAX_SESSIONS {
            owners.pop_lru();
        }
    }

    fn forget(&self, key: &SessionKey) {
        self.0.lock().pop(key);
    }
}

impl Exchange<'_> {
    /// `failure` is why the call leaves the last of `tried`. Says whether the call is bound to the endpoint that it got.
    pub async fn choose_endpoint(&mut self, tried: &[Arc<Endpoint>], failure: Option<Reason>) -> Result<bool, Stop> {
        let upstream = self.route.upstream;
        if upstream.config.headless && upstream.endpoints.all().is_empty() {
            upstream.discover().await;
        }
        let (endpoints, now) = (upstream.endpoints.all(), clock::now());
        if endpoints.is_empty() {
            return Ok(false);
        }
        let owner = match (&self.route.mailbox, session_key(mcp::session(&self.request.headers))) {
            (Some(mailbox), _) => Some(mailbox.endpoint.clone()),
            (None, Some(key)) => match upstream.sessions.owners.get(&key) {
                Some(name) => Some(upstream.endpoints.find(&name)),
                None => Some(endpoints.first().filter(|_| endpoints.len() == 1).cloned()),
            },
            (None, None) => None,
        };
        let is_bound = owner.is_some();
        let (endpoint, mut ticket) = match owner {
            Some(owner) => {
                let endpoint = owner.filter(|it| !it.circuit.status(now).refuses_calls()).ok_or_else(session_gone)?;
                // While others probe, the session's own calls still have nowhere else to go.
                let ticket = endpoint.circuit.admit(now, |_, _| {}).ok();
                (endpoint, ticket)
            }
            None => upstream.endpoints.pick(tried, now).map(|(endpoint, ticket)| (endpoint, Some(ticket))).ok_or_else(
                || {
                    let open = Trouble::CircuitOpen {
                        retry_after: Duration::from_secs(1),
                        failure_count: 0,
                        last_failure: None,
                    };
                    Stop::Fault(Finding::Nothing, open)
                },
            )?,
        };
        for permit in self.calls.iter_mut().filter_map(|call| call.permit.as_mut()) {
            permit.use_endpoint(&endpoint.circuit, ticket.take(), failure, now);
        }
        ticket.inspect(|unused| endpoint.circuit.judge(*unused, Verdict::Neutral, now));
        self.route.endpoint = Some(endpoint);
        Ok(is_bound)
    }

    /// Learns of a new session, or of the end of one, from a response.
    pub fn follow_session(&self, response: &ResponseHeader) {
        let (own, given) = (mcp::session(&self.request.headers), mcp::session(&response.headers));
        let endpoint = self.route.endpoint.as_ref().map(|endpoint| (self.route.upstream, endpoint.circuit.subject()));
        let diverted = self.route.diverted_from.map(|home| (home, self.route.upstream.config.name.as_str()));
        for (upstream, owner) in endpoint.into_iter().chain(diverted) {
            if self.request.method == Method::DELETE && response.status.is_success() {
                session_key(own).inspect(|key| upstream.sessions.owners.forget(key));
            } else if let Some(key) =
                (given != own && response.status.is_success()).then(|| session_key(given)).flatten()
            {
                upstream.sessions.owners.set(key, owner);
            }
        }
    }
}

fn session_gone() -> Stop {
    Stop::Fault(Finding::Nothing, Trouble::SessionGone)
}
