//! The data path: `route` finds a request's upstream, and `exchange` is the life of its call.

pub mod access;
mod conclude;
mod events;
mod exchange;
mod payload;
mod pending;
mod relay;
mod route;
mod send;
mod sessions;
mod signals;
mod table;
mod tunnel;
mod wait;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

pub use table::{Table, Upstream};

use crate::config::Config;
use crate::policy::Buffers;
use crate::wire::{Caller, Drain, Service};
use crate::{clock, telemetry};

pub struct Proxy {
    table: ArcSwap<Table>,
    pub drain: Arc<Drain>,
    pub buffers: Buffers,
}

impl Proxy {
    pub fn new(config: Config) -> Self {
        Self {
            table: ArcSwap::from_pointee(Table::new(config, None)),
            drain: Arc::default(),
            buffers: Buffers::default(),
        }
    }

    pub fn table(&self) -> Arc<Table> {
        self.table.load_full()
    }

    /// Calls in flight finish under the table that they began with.
    pub fn reload(&self, config: Config) {
        self.table.store(Table::new(config, Some(&self.table())).into());
    }
}

impl Service for Proxy {
    /// Longer than any client's pool keeps a connection, so that the client is the one to close.
    const IDLE: Duration = Duration::from_secs(15 * 60);

    async fn call(&self, caller: &mut Caller) {
        let started = clock::now();
        let busy = self.drain.busy();
        let table = self.table();
        let mut upstream = "";
        match route::by_name(&table, &caller.head) {
            Ok(route) => {
                upstream = &route.upstream.config.name;
                exchange::carry(self, &table, route, caller, busy).await;
            }
            Err(refusal) => caller.reply.send(*refusal).await,
        }
        telemetry::log_access(caller, upstream, started);
    }
}
