//! Finds circuits by name: this pod's, and the fleet's.

use std::sync::{Arc, Weak};

use super::{Proxy, Table, Upstream};
use crate::breaker::{Circuit, Kind};
use crate::clock;
use crate::config::Budget;
use crate::shared::{Directory, Fleet};

impl Table {
    /// With `make`, a tool's or model's circuit is made if it is not there.
    pub fn circuit(&self, name: &str, make: bool) -> Option<Arc<Circuit>> {
        let mut parts = name.splitn(3, '/');
        let (first, kind, subject) = (parts.next()?, parts.next(), parts.next().unwrap_or_default());
        let upstream = self
            .upstreams
            .get(first)
            .cloned()
            .or_else(|| self.guarded().into_iter().find(|it| it.config.name == first))?;
        let kind = match kind {
            None => return Some(upstream.circuits.own.clone()),
            Some("endpoint") => return Some(upstream.endpoints.find(subject)?.circuit.clone()),
            Some("tool") => Kind::Tool,
            Some("model") => Kind::Model,
            Some("route") => Kind::Route,
            Some(_) => return None,
        };
        if make { upstream.circuits.named(kind, subject, clock::now()) } else { upstream.circuits.find(kind, subject) }
    }

    /// The fleet's name for a circuit. Pods that use one name for different URLs share nothing.
    pub fn field(&self, circuit: &Circuit) -> Option<String> {
        let upstream = self.upstreams.get(&*circuit.upstream).filter(|_| circuit.kind != Kind::Endpoint)?;
        let is_current = std::ptr::eq(&*self.circuit(&circuit.name, false)?, circuit);
        is_current.then(|| format!("{}/{}", upstream.config.url_hash, circuit.name))
    }
}

impl Upstream {
    pub(super) fn shared_name(&self) -> String {
        format!("{}/{}", self.config.url_hash, self.config.name)
    }

    /// The fleet's name for one of the budgets above this upstream's calls.
    pub(super) fn shared_budget(&self, budget: &Budget) -> String {
        if budget.name == "*" { budget.name.clone() } else { format!("{}/{}", self.config.url_hash, budget.name) }
    }
}

impl Directory for Weak<Proxy> {
    fn field(&self, circuit: &Circuit) -> Option<String> {
        self.upgrade()?.table().field(circuit)
    }

    fn circuit(&self, field: &str, make: bool) -> Option<Arc<Circuit>> {
        let (table, (url_hash, name)) = (self.upgrade()?.table(), field.split_once('/')?);
        table.upstreams.get(name.split('/').next()?).filter(|upstream| upstream.config.url_hash == url_hash)?;
        table.circuit(name, make).filter(|circuit| circuit.kind != Kind::Endpoint)
    }
}

impl Proxy {
    pub fn fleet(&self) -> Option<Arc<Fleet>> {
        self.fleet.load_full()
    }

    /// Joins, changes or leaves the fleet, as the configuration now says.
    pub fn follow_fleet(self: &Arc<Self>) {
        let table = self.table();
        let wanted = table.config.shared.as_ref();
        if wanted != self.fleet().as_deref().map(Fleet::settings) {
            let joined = wanted.map(|settings| Fleet::join(settings, Arc::downgrade(self))).transpose();
            self.fleet.store(
                joined
                    .inspect_err(|error| tracing::error!(%error, "cannot join the fleet"))
                    .ok()
                    .flatten()
                    .map(Arc::new),
            );
        }
    }
}
