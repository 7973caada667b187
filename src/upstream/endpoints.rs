//! The several servers behind one upstream, each with a circuit of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use smallvec::SmallVec;

use super::health::Checker;
use super::redial::Redialler;
use super::{Client, ConnectError, Upstream};
use crate::breaker::{Circuit, Fingerprint, Kind, Reason, Ticket, Time};
use crate::clock;
use crate::config::{MAX_ENDPOINTS, Origin};

/// How often a headless Service's addresses are looked at. The DNS cache decides when to ask.
const DISCOVER_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Endpoint {
    pub place: Origin,
    pub client: Arc<Client>,
    pub circuit: Arc<Circuit>,
    pub(super) checker: Arc<Checker>,
    pub(super) redialler: Arc<Redialler>,
}

#[derive(Default)]
pub struct Endpoints {
    list: ArcSwap<Vec<Arc<Endpoint>>>,
    turn: AtomicUsize,
    /// When the latest lookup ended. It is locked while one runs.
    discovered: tokio::sync::Mutex<Option<Time>>,
}

impl Endpoints {
    pub fn all(&self) -> Arc<Vec<Arc<Endpoint>>> {
        self.list.load_full()
    }

    pub fn find(&self, name: &str) -> Option<Arc<Endpoint>> {
        self.list.load().iter().find(|endpoint| endpoint.circuit.subject() == name).cloned()
    }

    /// The next in turn whose circuit lets a call through.
    pub fn pick(
        &self,
        tried: &[Arc<Endpoint>],
        fingerprint: impl Fn() -> Option<Fingerprint>,
        now: Time,
    ) -> Option<(Arc<Endpoint>, Ticket)> {
        let list = self.list.load();
        let untried = list.iter().filter(|endpoint| !tried.iter().any(|tried| Arc::ptr_eq(tried, endpoint)));
        // Counting only these keeps a dead endpoint's share from all landing on its neighbour.
        let mut candidates: SmallVec<[_; 16]> =
            untried.clone().filter(|endpoint| !endpoint.circuit.status(now).refuses_all()).collect();
        // An early probe would risk a call that another endpoint can serve.
        if candidates.is_empty() {
            candidates.extend(untried.filter(|endpoint| !endpoint.circuit.status(now).would_refuse()));
        }
        let first = self.turn.fetch_add(1, Relaxed).checked_rem(candidates.len())?;
        candidates.rotate_left(first);
        for endpoint in candidates {
            if let Ok(ticket) = endpoint.circuit.admit(now, &fingerprint, |_| {}) {
                return Some((endpoint.clone(), ticket));
            }
        }
        None
    }

    /// How long it is until any endpoint takes a call, if none does now.
    pub(super) fn wait_for_any(&self, now: Time) -> Option<Duration> {
        let list = self.list.load();
        let statuses = list.iter().map(|endpoint| endpoint.circuit.status(now));
        if !statuses.clone().all(|status| status.refuses_all()) {
            return None;
        }
        statuses.filter_map(|status| status.retry_after).min()
    }

    /// Endpoints that stay keep their circuits, and their connections too if `keeps_connections`.
    pub(super) fn set(&self, owner: &Upstream, places: Vec<Origin>, known: &[Arc<Endpoint>], keeps_connections: bool) {
        let rules = &owner.config.own.rules;
        if places.len() > MAX_ENDPOINTS {
            tracing::debug!(upstream = owner.config.name, found = places.len(), "using only the first endpoints");
        }
        let mut list = Vec::new();
        for place in places.into_iter().take(MAX_ENDPOINTS) {
            let new_client = || Arc::new(owner.client.for_endpoint(&place));
            let endpoint = match known.iter().find(|known| known.place == place) {
                Some(known) => {
                    known.circuit.set_rules(rules.clone(), clock::now());
                    let client = if keeps_connections { known.client.clone() } else { new_client() };
                    Endpoint { client, ..Endpoint::clone(known) }
                }
                None => Endpoint {
                    client: new_client(),
                    circuit: Circuit::new(&owner.circuits.own.upstream, Kind::Endpoint, &place.name(), rules.clone()),
                    checker: Arc::default(),
                    redialler: Arc::default(),
                    place,
                },
            };
            list.push(Arc::new(endpoint));
        }
        self.list.store(Arc::new(list));
    }

    /// Follows a headless Service. A failed lookup keeps the endpoints that are known.
    pub(super) async fn discover(&self, owner: &Upstream) {
        let mut discovered = self.discovered.lock().await;
        if !is_due(*discovered, clock::now()) {
            return;
        }
        let lookup = tokio::time::timeout(owner.config.own.timeouts.connect, owner.client.places()).await;
        *discovered = Some(clock::now());
        let upstream = &owner.config.name;
        let known = self.all();
        match lookup.unwrap_or(Err(ConnectError::TimedOut(Reason::Dns))) {
            Ok(places) if places.iter().eq(known.iter().map(|endpoint| &endpoint.place)) => {}
            Ok(places) => {
                tracing::info!(upstream, endpoints = places.len(), "endpoints changed");
                self.set(owner, places, &known, true);
            }
            Err(error) => tracing::debug!(upstream, %error, "cannot look up the endpoints"),
        }
    }

    pub(super) fn is_due_for_discovery(&self, now: Time) -> bool {
        self.discovered.try_lock().is_ok_and(|discovered| is_due(*discovered, now))
    }
}

fn is_due(discovered: Option<Time>, now: Time) -> bool {
    discovered.is_none_or(|at| now.since(at) >= DISCOVER_EVERY)
}
