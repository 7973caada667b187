//! Makes up an upstream for a host that the configuration does not name.
//!
//! These are kept for their connections, and under `unmatched: guard` for their circuits. Apps choose
//! the hosts, so their number is bounded.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::hosts::Hosts;
use crate::breaker::State;
use crate::clock;
use crate::config::{self, Config, Origin, Settings, Unmatched};
use crate::upstream::{Network, Upstream};

pub struct UnmatchedHosts {
    known: Mutex<HashMap<String, Arc<UnmatchedHost>>>,
    /// Set if the hosts get circuits.
    guard: Option<Arc<Settings>>,
    most: usize,
    network: Arc<Network>,
}

/// Only calls hold one, so its count says whether the host is busy. Scrapes and sweeps hold the upstream.
pub struct UnmatchedHost {
    pub upstream: Arc<Upstream>,
}

impl UnmatchedHosts {
    pub fn new(config: &Config, network: Arc<Network>) -> Self {
        let guard = if config.unmatched == Some(Unmatched::Guard) { Some(config.defaults.clone()) } else { None };
        Self { known: Mutex::default(), guard, most: config.limits.max_guarded_hosts, network }
    }

    /// With no room for the host's circuit, its call passes unguarded.
    pub fn get(&self, origin: &Origin) -> Arc<UnmatchedHost> {
        let mut known = self.known.lock();
        let name = origin.name();
        if let Some(host) = known.get(&name)
            && host.upstream.config.url.origin.secure == origin.secure
        {
            return host.clone();
        }
        if known.len() >= self.most {
            let Some(oldest) = least_recently_used(&known) else {
                if self.guard.is_some() {
                    tracing::debug!(host = name, "a host passes unguarded, past limits.max_guarded_hosts");
                }
                return self.make(origin, None);
            };
            known.remove(&oldest);
        }
        let host = self.make(origin, self.guard.clone());
        known.insert(name, host.clone());
        host
    }

    pub fn guarded(&self) -> Vec<Arc<Upstream>> {
        if self.guard.is_none() {
            return Vec::new();
        }
        let mut all: Vec<_> = self.known.lock().values().map(|host| host.upstream.clone()).collect();
        all.sort_by(|a, b| a.config.name.cmp(&b.config.name));
        all
    }

    /// Guarded hosts keep their circuits across a reload, unless an upstream now names them.
    pub fn adopt(&self, previous: &Self, hosts: &Hosts) {
        let Some(settings) = &self.guard else { return };
        let still_unmatched = |old: &Arc<Upstream>| hosts.find(&old.config.url.origin, "").is_none();
        for old in previous.guarded().into_iter().filter(still_unmatched).take(self.most) {
            let config = Arc::new(config::Upstream::unmatched(&old.config.url.origin, settings.clone()));
            let upstream = Arc::new(old.reloaded(&config, &self.network));
            self.known.lock().insert(config.name.clone(), Arc::new(UnmatchedHost { upstream }));
        }
    }

    fn make(&self, origin: &Origin, guard: Option<Arc<Settings>>) -> Arc<UnmatchedHost> {
        let settings = guard.unwrap_or_else(|| Arc::new(Settings::unguarded()));
        let config = Arc::new(config::Upstream::unmatched(origin, settings));
        Arc::new(UnmatchedHost { upstream: Arc::new(Upstream::new(&config, &self.network)) })
    }
}

/// Of the hosts that have no call in flight and whose circuit is not open.
fn least_recently_used(known: &HashMap<String, Arc<UnmatchedHost>>) -> Option<String> {
    let now = clock::now();
    let idle = known.iter().filter(|(_, host)| Arc::strong_count(host) == 1);
    let statuses = idle.map(|(name, host)| (name, host.upstream.circuits.own.status(now)));
    let closed = statuses.filter(|(_, status)| status.state != State::Open);
    let (name, _) = closed.min_by_key(|(_, status)| status.last_used)?;
    Some(name.clone())
}
