//! A configuration together with the state that outlives it.

use std::sync::Arc;

use indexmap::IndexMap;

use super::sessions::Sessions;
use crate::breaker::{Circuits, Time};
use crate::clock;
use crate::config::{self, Config};
use crate::upstream::{Client, Resolver};

pub struct Table {
    pub config: Config,
    pub upstreams: IndexMap<String, Arc<Upstream>, foldhash::fast::RandomState>,
    resolver: Arc<Resolver>,
}

pub struct Upstream {
    pub config: Arc<config::Upstream>,
    pub circuits: Arc<Circuits>,
    pub client: Arc<Client>,
    pub(super) sessions: Arc<Sessions>,
}

impl Table {
    pub fn new(config: Config, previous: Option<&Self>) -> Self {
        let same_dns = previous.filter(|previous| previous.resolver.settings == config.dns);
        let resolver = same_dns.map_or_else(|| Resolver::new(&config.dns), |previous| previous.resolver.clone());
        let upstream = |upstream: &Arc<config::Upstream>| {
            let previous = previous.and_then(|previous| previous.upstreams.get(&upstream.name));
            let previous = previous.filter(|previous| previous.config.url == upstream.url);
            (upstream.name.clone(), Upstream::new(upstream, previous.map(|it| &**it), &resolver).into())
        };
        Self { upstreams: config.upstreams.iter().map(upstream).collect(), config, resolver }
    }

    /// The work that time alone brings about.
    pub fn sweep(&self, now: Time) {
        for upstream in self.upstreams.values() {
            upstream.circuits.sweep(now);
            upstream.sessions.sweep(now);
        }
    }
}

impl Upstream {
    fn new(config: &Arc<config::Upstream>, previous: Option<&Self>, resolver: &Arc<Resolver>) -> Self {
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
                && previous.client.uses(resolver)
        };
        let client = previous.filter(connects_alike).map(|previous| previous.client.clone()).unwrap_or_else(|| {
            Client::new(&config.name, &config.url.origin, &config.tls, config.http_version, resolver.clone()).into()
        });
        let sessions = previous.map(|previous| previous.sessions.clone()).unwrap_or_default();
        Self { config: config.clone(), circuits, client, sessions }
    }
}
