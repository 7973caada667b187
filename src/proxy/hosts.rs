//! Finds the upstream of a call by its host, and makes one up for a host that has none.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{Table, Upstream};
use crate::breaker::State;
use crate::clock;
use crate::config::{self, Origin, Unmatched};

#[derive(Default)]
pub struct Hosts {
    /// By port and host, with the longest path prefix first.
    known: HashMap<u16, HashMap<String, Vec<Arc<Upstream>>>>,
    /// Kept for their connections, and under `guard` for their circuits.
    strangers: Mutex<HashMap<String, Arc<Stranger>>>,
}

/// Only calls hold one, so its count says whether the host is busy. Scrapes and sweeps hold the upstream.
pub struct Stranger {
    pub upstream: Arc<Upstream>,
}

impl Hosts {
    pub fn new<'a>(upstreams: impl Iterator<Item = &'a Arc<Upstream>>) -> Self {
        let mut upstreams: Vec<_> = upstreams.collect();
        upstreams.sort_by_key(|upstream| Reverse(upstream.config.url.prefix().len()));
        let mut hosts = Self::default();
        for upstream in upstreams {
            for (host, port) in &upstream.config.places {
                hosts.known.entry(*port).or_default().entry(host.clone()).or_default().push(upstream.clone());
            }
        }
        hosts
    }

    pub fn uses_port(&self, port: u16) -> bool {
        self.known.contains_key(&port)
    }

    /// A path under none of the host's upstreams belongs to the one that reaches widest.
    pub fn find(&self, origin: &Origin, path: &str) -> Option<&Arc<Upstream>> {
        let all = self.known.get(&origin.port)?.get(origin.host.trim_end_matches('.'))?;
        all.iter().find(|upstream| upstream.config.url.rest(path).is_some()).or(all.last())
    }
}

impl Table {
    /// The upstream for an unmatched host. With no room for its circuit, the call passes unguarded.
    pub fn stranger(&self, origin: &Origin) -> Arc<Stranger> {
        let mut strangers = self.hosts.strangers.lock();
        if let Some(known) =
            strangers.get(&origin.name()).filter(|known| known.upstream.config.url.origin.secure == origin.secure)
        {
            return known.clone();
        }
        if strangers.len() >= self.config.limits.max_guarded_hosts {
            let now = clock::now();
            let idle = strangers.iter().filter(|(_, stranger)| Arc::strong_count(stranger) == 1);
            let statuses = idle.map(|(name, stranger)| (stranger.upstream.circuits.own.status(now), name));
            let oldest =
                statuses.filter(|(status, _)| status.state != State::Open).min_by_key(|(status, _)| status.last_used);
            match oldest.map(|(_, name)| name.clone()) {
                Some(name) => strangers.remove(&name),
                None => return self.make_stranger(origin, false, None),
            };
        }
        let made = self.make_stranger(origin, self.guards(), None);
        strangers.insert(origin.name(), made.clone());
        made
    }

    pub fn guarded(&self) -> Vec<Arc<Upstream>> {
        let mut all: Vec<_> =
            self.hosts.strangers.lock().values().filter(|_| self.guards()).map(|it| it.upstream.clone()).collect();
        all.sort_by(|a, b| a.config.name.cmp(&b.config.name));
        all
    }

    /// Guarded hosts keep their circuits across a reload.
    pub(super) fn adopt_strangers(&self, previous: &Self) {
        let unmatched = |old: &Arc<Upstream>| self.guards() && self.hosts.find(&old.config.url.origin, "").is_none();
        for old in previous.guarded().into_iter().filter(unmatched).take(self.config.limits.max_guarded_hosts) {
            let adopted = self.make_stranger(&old.config.url.origin, true, Some(&old));
            self.hosts.strangers.lock().insert(old.config.name.clone(), adopted);
        }
    }

    fn guards(&self) -> bool {
        self.config.unmatched == Some(Unmatched::Guard)
    }

    fn make_stranger(&self, origin: &Origin, guarded: bool, previous: Option<&Upstream>) -> Arc<Stranger> {
        let settings = if guarded { self.config.defaults.clone() } else { config::Settings::unguarded().into() };
        let upstream = Upstream::new(&config::Upstream::stranger(origin, settings).into(), previous, &self.network);
        Stranger { upstream: upstream.into() }.into()
    }
}
