//! The data path: `ingress` takes a request, `route` finds a request's upstream, and `exchange` is the life of its call.

pub mod access;
mod admit;
mod balance;
mod cached;
mod conclude;
mod connections;
mod directory;
mod endpoints;
mod events;
mod exchange;
mod health;
mod hosts;
mod ingress;
mod keep_alive;
mod pass;
mod payload;
mod pending;
mod recover;
mod redial;
mod relay;
mod route;
mod send;
mod sessions;
mod signals;
mod table;
mod tasks;
mod tunnel;
mod wait;

use std::sync::Arc;

use arc_swap::{ArcSwap, ArcSwapOption};

pub use ingress::Front;
#[cfg(feature = "fuzz")]
pub use route::join;
pub use table::{Table, Upstream};

use crate::capture::Authority;
use crate::config::{Config, Listen};
use crate::http::Drain;
use crate::policy::cache::Cache;
use crate::shared::Fleet;

pub struct Proxy {
    table: ArcSwap<Table>,
    pub drain: Arc<Drain>,
    pub cache: Cache,
    /// Where it listens, with the ports that were chosen for port 0.
    pub bound: Listen,
    authority: Option<Authority>,
    fleet: ArcSwapOption<Fleet>,
}

impl Proxy {
    pub fn new(config: Config, bound: Listen, authority: Option<Authority>) -> Self {
        let table = ArcSwap::from_pointee(Table::new(config, None));
        let proxy = Self {
            table,
            drain: Arc::default(),
            cache: Cache::default(),
            bound,
            authority,
            fleet: ArcSwapOption::empty(),
        };
        proxy.warn();
        proxy
    }

    fn warn(&self) {
        for warning in &self.table().config.warnings {
            tracing::warn!(%warning, "a setting has no effect");
        }
        for upstream in
            self.table().config.upstreams.iter().filter(|upstream| upstream.intercept && self.authority.is_none())
        {
            tracing::warn!(
                upstream = upstream.name,
                "tls.intercept needs --ca-dir; this upstream's tunnels stay opaque"
            );
        }
    }

    pub fn table(&self) -> Arc<Table> {
        self.table.load_full()
    }

    /// Calls in flight finish under the table that they began with.
    pub fn reload(self: &Arc<Self>, config: Config) {
        self.table.store(Table::new(config, Some(&self.table())).into());
        self.warn();
        self.follow_fleet();
    }
}
