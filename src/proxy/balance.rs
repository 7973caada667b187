//! Chooses a call's endpoint, and keeps each MCP session and task on the server that made it.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use http::Method;
use lru::LruCache;
use parking_lot::Mutex;

use super::endpoints::Endpoint;
use super::exchange::{Exchange, Stop};
use super::pending::Pending;
use super::tasks::task_key;
use crate::breaker::{Reason, Time, Verdict};
use crate::clock;
use crate::http::ResponseHeader;
use crate::protocol::{Finding, Trouble, mcp};

const MAX_SESSIONS: usize = 100_000;
/// A route in use is stored again this often, which renews it and mends a Redis that lost it.
const STORE_EVERY: Duration = Duration::from_secs(60);

/// A session's id is as good as a credential, so only its hash is kept.
pub type SessionKey = [u8; 16];

pub fn session_key(session: &[u8]) -> Option<SessionKey> {
    (!session.is_empty()).then(|| digest(&SHA256, session).as_ref().first_chunk().copied())?
}

/// The name of the endpoint, or of the fallback upstream, that owns each session or task.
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

/// What ties a call to one endpoint.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Binding {
    Free,
    Session,
    Task,
}

impl Exchange<'_> {
    /// `failure` is why the call leaves the last of `tried`.
    pub async fn choose_endpoint(&mut self, tried: &[Arc<Endpoint>], failure: Option<Reason>) -> Result<Binding, Stop> {
        let upstream = self.route.upstream;
        if upstream.config.headless && upstream.endpoints.all().is_empty() {
            upstream.discover().await;
        }
        if upstream.endpoints.all().is_empty() {
            return Ok(Binding::Free);
        }
        let (binding, owner) = self.binding().await;
        let now = clock::now();
        let fingerprint = || self.calls.first()?.fingerprint(self.request);
        let chosen = if binding == Binding::Free {
            upstream.endpoints.pick(tried, fingerprint, now).map(|(endpoint, ticket)| (endpoint, Some(ticket)))
        } else {
            owner.filter(|owner| !owner.circuit.status(now).would_refuse()).map(|owner| {
                // While others probe, the calls that are bound to it still have nowhere else to go.
                let ticket = owner.circuit.admit(now, fingerprint, |_| {}).ok();
                (owner, ticket)
            })
        };
        let Some((endpoint, mut ticket)) = chosen else {
            if binding == Binding::Session {
                return Err(Stop::Fault(Finding::Nothing("the session's endpoint is gone"), Trouble::SessionGone));
            }
            if tried.is_empty() {
                self.calls.iter_mut().for_each(Pending::reject);
            }
            let open =
                Trouble::CircuitOpen { retry_after: Duration::from_secs(1), failure_count: 0, last_failure: None };
            return Err(Stop::Fault(Finding::Nothing("no endpoint takes the call"), open));
        };
        for permit in self.calls.iter_mut().filter_map(|call| call.permit.as_mut()) {
            permit.use_endpoint(&endpoint.circuit, ticket.take(), failure, now);
        }
        ticket.inspect(|unused| endpoint.circuit.judge(*unused, Verdict::Neutral, now));
        self.route.endpoint = Some(endpoint);
        Ok(binding)
    }

    /// Gives no endpoint for a session whose server is unknown or gone.
    async fn binding(&self) -> (Binding, Option<Arc<Endpoint>>) {
        let endpoints = &self.route.upstream.endpoints;
        if let Some(mailbox) = &self.route.mailbox {
            return (Binding::Session, mailbox.endpoint.clone());
        }
        if let Some(key) = session_key(mcp::session(&self.request.headers)) {
            let owner = match (self.owner(key).await, endpoints.all().as_slice()) {
                (Some(name), _) => endpoints.find(&name),
                (None, [only]) => Some(only.clone()),
                (None, _) => None,
            };
            return (Binding::Session, owner);
        }
        if let Some(task) = self.calls.iter().find_map(|call| call.call.rpc.as_ref()?.task.as_ref())
            && let Some(key) = task_key(b"", task)
            && let Some(owner) = self.owner(key).await.and_then(|name| endpoints.find(&name))
        {
            return (Binding::Task, Some(owner));
        }
        (Binding::Free, None)
    }

    /// Learns where a task that has no session lives.
    pub fn follow_task(&self, key: SessionKey) {
        if let Some(home) = self.route.diverted_from {
            home.sessions.owners.set(key, &self.route.upstream.config.name);
        }
        let Some(endpoint) = self.route.endpoint.clone() else { return };
        self.route.upstream.sessions.owners.set(key, endpoint.circuit.subject());
        if let Some(fleet) = self.proxy.fleet() {
            let upstream = self.route.upstream.shared_name();
            tokio::spawn(
                async move { fleet.set_session_route(&upstream, &key, Some(endpoint.circuit.subject())).await },
            );
        }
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
