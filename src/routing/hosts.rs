//! Finds the upstream of a call by its host, for apps that do not know of the proxy.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::HashMap;

use crate::config::Origin;
use crate::upstream::Upstream;

/// By port and host, with the longest path prefix first.
#[derive(Default)]
pub struct Hosts(HashMap<u16, HashMap<String, Vec<Arc<Upstream>>>>);

impl Hosts {
    pub fn new<'a>(upstreams: impl Iterator<Item = &'a Arc<Upstream>>) -> Self {
        let mut upstreams: Vec<_> = upstreams.collect();
        upstreams.sort_by_key(|upstream| Reverse(upstream.config.url.prefix().len()));
        let mut hosts = Self::default();
        for upstream in upstreams {
            for (host, port) in &upstream.config.places {
                hosts.0.entry(*port).or_default().entry(host.clone()).or_default().push(upstream.clone());
            }
        }
        hosts
    }

    pub fn uses_port(&self, port: u16) -> bool {
        self.0.contains_key(&port)
    }

    /// A path under none of the host's upstreams belongs to the one that reaches widest.
    pub fn find(&self, origin: &Origin, path: &str) -> Option<&Arc<Upstream>> {
        let all = self.0.get(&origin.port)?.get(origin.host.trim_end_matches('.'))?;
        all.iter().find(|upstream| upstream.config.url.rest(path).is_some()).or(all.last())
    }
}
