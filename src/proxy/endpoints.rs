//! The several servers behind one upstream, each with a circuit of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use smallvec::SmallVec;

use super::Upstream;
use super::health::Checker;
use super::redial::Redialler;
use crate::breaker::{Circuit, Fingerprint, Kind, Ticket, Time};
use crate::clock;
use crate::config::Origin;
use crate::upstream::Client;

/// How often a headless Service's addresses are looked at. The DNS cache decides when to ask.
const DISCOVER_EVERY: Duration = Duration::from_secs(1);
const MAX_ENDPOINTS: usize = 256;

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
    discovered: Arc<tokio::sync::Mutex<Option<Time>>>,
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
        let mut in_turn = candidates.iter().cycle().skip(first).take(candidates.len());
        in_turn
            .find_map(|endpoint| Some(((*endpoint).clone(), endpoint.circuit.admit(now, &fingerprint, |_| {}).ok()?)))
    }
}

impl Upstream {
    /// Endpoints that stay keep their circuits, and their connections if `same_client`.
    pub(super) fn set_endpoints(&self, places: Vec<Origin>, previous: &[Arc<Endpoint>], same_client: bool) {
        let rules = &self.config.own.rules;
        let endpoint = |place: Origin| {
            let known = previous.iter().find(|known| known.place == place);
            known.inspect(|known| known.circuit.set_rules(rules.clone(), clock::now()));
            let circuit = || Circuit::new(&self.circuits.own.upstream, Kind::Endpoint, &place.name(), rules.clone());
            let client = known.filter(|_| same_client).map(|known| known.client.clone());
            Arc::new(Endpoint {
                client: client.unwrap_or_else(|| self.client.at(&place).into()),
                circuit: known.map_or_else(circuit, |known| known.circuit.clone()),
                checker: known.map(|known| known.checker.clone()).unwrap_or_default(),
                redialler: known.map(|known| known.redialler.clone()).unwrap_or_default(),
                place,
            })
        };
        self.endpoints.list.store(Arc::new(places.into_iter().take(MAX_ENDPOINTS).map(endpoint).collect()));
    }

    /// Follows a headless Service. A failed lookup keeps the endpoints that are known.
    pub(super) async fn discover(&self) {
        let mut discovered = self.endpoints.discovered.lock().await;
        let known = self.endpoints.all();
        if discovered.is_some_and(|at| clock::now().since(at) < DISCOVER_EVERY) {
            return;
        }
        let found = tokio::time::timeout(self.config.own.timeouts.connect, self.client.places()).await;
        *discovered = Some(clock::now());
        if let Some(places) = found.ok().flatten().filter(|places| !places.iter().eq(known.iter().map(|it| &it.place)))
        {
            tracing::info!(upstream = self.config.name, endpoints = places.len(), "endpoints changed");
            self.set_endpoints(places, &known, true);
        }
    }

    pub(super) fn is_due_for_discovery(&self, now: Time) -> bool {
        self.config.headless
            && self.endpoints.discovered.try_lock().is_ok_and(|at| at.is_none_or(|at| now.since(at) >= DISCOVER_EVERY))
    }

    /// The upstream's own circuit is open for just as long as no endpoint is left.
    pub(super) fn mirror_endpoints(&self, now: Time) {
        let list = self.endpoints.list.load();
        let none_left = !list.is_empty() && list.iter().all(|endpoint| endpoint.circuit.status(now).refuses_all());
        let soonest = || list.iter().filter_map(|endpoint| endpoint.circuit.status(now).retry_after).min();
        self.circuits.own.set_stranded(none_left.then(soonest).flatten(), now);
    }
}
