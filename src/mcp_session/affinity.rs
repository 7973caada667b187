//! Keeps each session and task on the server that made it, in this pod and across the fleet.

use std::sync::Arc;

use http::Method;

use super::Sessions;
use super::owners::Key;
use crate::clock;
use crate::http::{RequestHeader, ResponseHeader};
use crate::policy::Pending;
use crate::protocol::mcp;
use crate::routing::Route;
use crate::routing::directory::shared_upstream_name;
use crate::upstream::Endpoint;

/// What ties a call to one endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Binding {
    Free,
    /// The client starts a new session if it is told that this one is gone.
    Session,
    /// The answer comes on a stream that is open to the endpoint.
    Stream,
    Task,
}

pub struct Affinity<'a> {
    pub sessions: &'a Sessions,
    pub route: &'a Route<'a>,
    pub request: &'a RequestHeader,
}

impl Affinity<'_> {
    /// Gives no endpoint for a session whose server is unknown or gone.
    pub async fn find(&self, calls: &[Pending]) -> (Binding, Option<Arc<Endpoint>>) {
        let endpoints = &self.route.upstream.endpoints;
        if let Some(mailbox) = self.sessions.mailbox(self.route) {
            return (Binding::Stream, mailbox.endpoint.clone());
        }
        if let Some(key) = Key::of_session(mcp::session(&self.request.headers)) {
            let owner = match (self.owner(key).await, endpoints.all().as_slice()) {
                (Some(name), _) => endpoints.find(&name),
                (None, [only]) => Some(only.clone()),
                (None, _) => None,
            };
            return (Binding::Session, owner);
        }
        if let Some(task) = calls.iter().find_map(|call| call.call.rpc.as_ref()?.task.as_ref())
            && let Some(name) = self.owner(Key::of_task(b"", task)).await
            && let Some(owner) = endpoints.find(&name)
        {
            return (Binding::Task, Some(owner));
        }
        (Binding::Free, None)
    }

    /// Learns of a new session, or of the end of one, from a response. The fleet is told before
    /// the caller is, since its next call may go to another pod.
    pub async fn learn(&self, endpoint: Option<&Endpoint>, response: &ResponseHeader) {
        let sent = mcp::session(&self.request.headers);
        let given = mcp::session(&response.headers);
        let has_ended = self.request.method == Method::DELETE;
        if !response.status.is_success() || (!has_ended && given == sent) {
            return;
        }
        let Some(key) = Key::of_session(if has_ended { sent } else { given }) else { return };
        let name = endpoint.map(|endpoint| endpoint.circuit.subject());
        tracing::debug!(upstream = self.route.upstream.config.name, endpoint = name, has_ended, "a session's server");
        self.remember(key, name, has_ended);
        if let Some(name) = name
            && let Some(fleet) = self.sessions.router.fleet()
        {
            let upstream = shared_upstream_name(&self.route.upstream.config);
            // While Redis is away, this pod still knows.
            let _ = fleet.set_session_route(&upstream, &key.0, if has_ended { None } else { Some(name) }).await;
        }
    }

    /// Learns where a task that has no session lives.
    pub(super) fn learn_task(&self, key: Key, endpoint: Option<&Endpoint>) {
        let name = endpoint.map(|endpoint| endpoint.circuit.subject());
        self.remember(key, name, false);
        if let Some(name) = name {
            self.share_later(key, name.into());
        }
    }

    fn remember(&self, key: Key, endpoint: Option<&str>, has_ended: bool) {
        let upstream = self.route.upstream;
        let owner = |name| if has_ended { None } else { Some(name) };
        if let Some(endpoint) = endpoint {
            self.sessions.store(upstream).owners.set(key, owner(endpoint));
        }
        if let Some(home) = self.route.diverted_from {
            self.sessions.store(home).owners.set(key, owner(&upstream.config.name));
        }
    }

    async fn owner(&self, key: Key) -> Option<Arc<str>> {
        let upstream = self.route.upstream;
        let store = self.sessions.store(upstream);
        if let Some(known) = store.owners.get(&key) {
            if store.owners.is_due_to_share(&key, clock::now()) {
                self.share_later(key, known.clone());
            }
            return Some(known);
        }
        let fleet = self.sessions.router.fleet()?;
        let stored = fleet.session_route(&shared_upstream_name(&upstream.config), &key.0).await?;
        // Only one of this pod's own endpoints will do, whatever Redis says.
        upstream.endpoints.find(&stored)?;
        store.owners.set(key, Some(&stored));
        Some(stored.into())
    }

    fn share_later(&self, key: Key, endpoint: Arc<str>) {
        let Some(fleet) = self.sessions.router.fleet() else { return };
        let upstream = shared_upstream_name(&self.route.upstream.config);
        tokio::spawn(async move { fleet.set_session_route(&upstream, &key.0, Some(&endpoint)).await });
    }
}
