//! Chooses a call's endpoint, and keeps each MCP session on the server that made it.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use http::Method;
use lru::LruCache;
use parking_lot::Mutex;

use super::endpoints::Endpoint;
use super::exchange::{Exchange, Stop};
use crate::breaker::{Reason, Time, Verdict};
use crate::clock;
use crate::protocol::{Finding, Trouble, mcp};
use crate::wire::ResponseHeader;

const MAX_SESSIONS: usize = 100_000;
/// A route in use is stored again this often, which renews it and mends a Redis that lost it.
const STORE_EVERY: Duration = Duration::from_secs(60);

/// A session's id is as good as a credential, so only its hash is kept.
pub type SessionKey = [u8; 16];

pub fn session_key(session: &[u8]) -> Option<SessionKey> {
    (!session.is_empty()).then(|| digest(&SHA256, session).as_ref().first_chunk().copied())?
}

/// The name of the endpoint, or of the fallback upstream, that owns each session.
pub struct Owners(Mutex<LruCache<SessionKey, (Arc<str>, Time)>>);

impl Default for Owners {
    fn default() -> Self {
        Self(Mutex::new(LruCache::unbounded()))
    }
}

impl Owners {
    pub fn get(&self, key: &SessionKey) -> Option<Arc<str>> {
        self.0.lock().get(key).map(|(owner, _)| owner.clone())
    }

    fn is_due_to_store(&self, key: &SessionKey, now: Time) -> bool {
        let mut owners = self.0.lock();
        owners
            .peek_mut(key)
            .filter(|(_, stored)| now.since(*stored) >= STORE_EVERY)
            .map(|(_, stored)| *stored = now)
            .is_some()
    }

    pub fn set(&self, key: SessionKey, owner: &str) {
        let mut owners = self.0.lock();
        owners.put(key, (owner.into(), clock::now()));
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
            (None, Some(key)) => match self.owner(key).await {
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

    async fn owner(&self, key: SessionKey) -> Option<Arc<str>> {
        let (owners, fleet) = (&self.route.upstream.sessions.owners, self.proxy.fleet());
        let Some(known) = owners.get(&key) else {
            let stored = fleet?.session_route(&self.route.upstream.shared_name(), &key).await?;
            // Only one of this pod's own endpoints will do, whatever Redis says.
            self.route.upstream.endpoints.find(&stored).inspect(|_| owners.set(key, &stored))?;
            return Some(stored.into());
        };
        if let Some(fleet) = fleet.filter(|_| owners.is_due_to_store(&key, clock::now())) {
            let (upstream, endpoint) = (self.route.upstream.shared_name(), known.clone());
            tokio::spawn(async move { fleet.set_session_route(&upstream, &key, Some(&endpoint)).await });
        }
        Some(known)
    }

    /// Learns of a new session, or of the end of one, from a response. The fleet is told before
    /// the caller is, since its next call may go to another pod.
    pub async fn follow_session(&self, response: &ResponseHeader) -> Option<()> {
        let (own, given) = (mcp::session(&self.request.headers), mcp::session(&response.headers));
        let ends = self.request.method == Method::DELETE;
        let key = (response.status.is_success() && (ends || given != own))
            .then(|| session_key(if ends { own } else { given }))??;
        let endpoint = self.route.endpoint.as_ref().map(|endpoint| (self.route.upstream, endpoint.circuit.subject()));
        let diverted = self.route.diverted_from.map(|home| (home, self.route.upstream.config.name.as_str()));
        for (upstream, owner) in endpoint.into_iter().chain(diverted) {
            if ends { upstream.sessions.owners.forget(&key) } else { upstream.sessions.owners.set(key, owner) }
        }
        let ((upstream, endpoint), fleet) = endpoint.zip(self.proxy.fleet())?;
        fleet.set_session_route(&upstream.shared_name(), &key, (!ends).then_some(endpoint)).await.ok()
    }
}

fn session_gone() -> Stop {
    Stop::Fault(Finding::Nothing, Trouble::SessionGone)
}
