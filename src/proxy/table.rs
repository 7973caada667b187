//! A configuration together with the state that outlives it.

use std::sync::Arc;

use indexmap::IndexMap;

use super::hosts::Hosts;
use super::sessions::Sessions;
use crate::breaker::{Circuits, Time};
use crate::clock;
use crate::config::{self, Config};
use crate::upstream::{Client, Network};

pub struct Table {
    pub config: Config,
    pub upstreams: IndexMap<String, Arc<Upstream>, foldhash::fast::RandomState>,
    pub(super) hosts: Hosts,
    pub(super) network: Arc<Network>,
}

pub struct Upstream {
    pub config: Arc<config::Upstream>,
    pub circuits: Arc<Circuits>,
    pub client: Arc<Client>,
    pub(super) sessions: Arc<Sessions>,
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
        let table = Self { hosts: Hosts::new(upstreams.values()), upstreams, config, network };
        previous.inspect(|previous| table.adopt_strangers(previous));
        table
    }

    /// The configured upstreams, and then the guarded hosts.
    pub fn all(&self) -> Vec<Arc<Upstream>> {
        self.upstreams.values().cloned().chain(self.guarded()).collect()
    }

    /// The work that time alone brings about.
    pub fn sweep(&self, now: Time) {
        for upstream in self.all() {
            upstream.circuits.sweep(now);
            upstream.sessions.sweep(now);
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
        let sessions = previous.map(|previous| previous.sessions.clone()).unwrap_or_default();
        Self { config: config.clone(), circuits, client, sessions }
    }
}
