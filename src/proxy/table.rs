//! A configuration together with the state that outlives it.

use std::sync::Arc;

use foldhash::HashMap;
use indexmap::IndexMap;

use super::endpoints::Endpoints;
use super::health::{self, Checker};
use super::hosts::Hosts;
use super::redial::{self, Redialler};
use super::sessions::Sessions;
use crate::breaker::{Circuit, Circuits, Status, Time};
use crate::clock;
use crate::config::{self, Budget, Config, Settings};
use crate::policy::{Limiter, RetryBudget};
use crate::protocol::{Call, Subject};
use crate::upstream::{Client, Network};

pub struct Table {
    pub config: Config,
    pub upstreams: IndexMap<String, Arc<Upstream>, foldhash::fast::RandomState>,
    limiters: HashMap<String, Arc<Limiter>>,
    pub(super) hosts: Hosts,
    pub(super) network: Arc<Network>,
}

pub struct Upstream {
    pub config: Arc<config::Upstream>,
    pub circuits: Arc<Circuits>,
    pub client: Arc<Client>,
    pub endpoints: Endpoints,
    pub(super) sessions: Arc<Sessions>,
    pub(super) retries: Arc<RetryBudget>,
    pub(super) checker: Arc<Checker>,
    pub(super) redialler: Arc<Redialler>,
}

impl Table {
    pub fn new(config: Config, previous: Option<&Self>) -> Self {
        let (dns, egress) = (&config.dns, config.egress.as_ref());
        let network = previous.map(|previous| previous.network.clone()).filter(|network| network.is(dns, egress));
        let network = network.unwrap_or_else(|| Network::new(dns, egress));
        let upstream = |upstream: &Arc<config::Upstream>| {
            let previous = previous.and_then(|previous| previous.upstreams.get(&upstream.name));
            let previous = previous.filter(|previous| previous.config.url == upstream.url);
            (upstream.name.clone(), Upstream::new(upstream, previous.map(|it| &**it), &network).into())
        };
        let upstreams: IndexMap<_, _, _> = config.upstreams.iter().map(upstream).collect();
        let settings =
            config.upstreams.iter().flat_map(|it| it.tools.all().chain(it.models.all())).chain([&config.defaults]);
        let limiter = |budget: &Arc<Budget>| {
            (budget.name.clone(), previous.and_then(|previous| previous.limiter(budget)).cloned().unwrap_or_default())
        };
        let limiters = settings.flat_map(|settings| &settings.budgets).map(limiter).collect();
        let table = Self { limiters, hosts: Hosts::new(upstreams.values()), upstreams, config, network };
        previous.inspect(|previous| table.adopt_strangers(previous));
        table
    }

    /// The configured upstreams, and then the guarded hosts.
    pub fn all(&self) -> Vec<Arc<Upstream>> {
        self.upstreams.values().cloned().chain(self.guarded()).collect()
    }

    pub(super) fn limiter(&self, budget: &Budget) -> Option<&Arc<Limiter>> {
        self.limiters.get(&budget.name)
    }

    /// The work that time alone brings about.
    pub fn sweep(&self, now: Time) {
        for upstream in self.all() {
            upstream.circuits.sweep(now);
            upstream.sessions.sweep(now);
            upstream.mirror_endpoints(now);
            health::start_due(&upstream, now);
            redial::start_due(&upstream, now);
            if upstream.is_due_for_discovery(now) {
                tokio::spawn(async move { upstream.discover().await });
            }
        }
    }
}

impl Upstream {
    pub(super) fn new(config: &Arc<config::Upstream>, previous: Option<&Self>, network: &Arc<Network>) -> Self {
        let now = clock::now();
        let circuits = match previous {
            Some(previous) => {
                previous.circuits.set_rulebook(config.clone(), now);
                previous.circuits.clone()
            }
            None => Circuits::new(&config.name, config.clone(), now).into(),
        };
        let connects_alike = |previous: &&Self| {
            (&previous.config.tls, previous.config.http_version) == (&config.tls, config.http_version)
                && previous.client.uses(network)
        };
        let client = previous.filter(connects_alike).map(|previous| previous.client.clone()).unwrap_or_else(|| {
            Client::new(&config.name, &config.url.origin, &config.tls, config.http_version, network.clone()).into()
        });
        let upstream = Self {
            config: config.clone(),
            circuits,
            client,
            endpoints: Endpoints::default(),
            sessions: previous.map(|previous| previous.sessions.clone()).unwrap_or_default(),
            retries: previous.map(|previous| previous.retries.clone()).unwrap_or_default(),
            checker: previous.map(|previous| previous.checker.clone()).unwrap_or_default(),
            redialler: previous.map(|previous| previous.redialler.clone()).unwrap_or_default(),
        };
        let known = previous.map(|previous| previous.endpoints.all()).unwrap_or_default();
        let places =
            if config.headless { known.iter().map(|it| it.place.clone()).collect() } else { config.endpoints.clone() };
        upstream.set_endpoints(places, &known, previous.is_some_and(|previous| connects_alike(&previous)));
        upstream
    }

    pub(super) fn settings(&self, subject: Option<&Subject>) -> &Arc<Settings> {
        subject.map_or(&self.config.own, |subject| self.config.settings(subject.kind, &subject.name))
    }

    pub(super) fn narrowest(&self, subject: Option<&Subject>) -> Arc<Circuit> {
        let named = subject.and_then(|subject| self.circuits.named(subject.kind, &subject.name, clock::now()));
        named.unwrap_or_else(|| self.circuits.own.clone())
    }

    /// Of the circuits that a call must pass.
    pub(super) fn statuses(&self, call: &Call, now: Time) -> impl Iterator<Item = Status> + use<> {
        let named = call.circuit().and_then(|(kind, name)| self.circuits.find(kind, name));
        named.map(|circuit| circuit.status(now)).into_iter().chain([self.circuits.own.status(now)])
    }
}
