//! Finds circuits by name: this pod's, and the fleet's.
//!
//! The fleet's names begin with a hash of the URL, so pods that use one name for different URLs share nothing.

use std::sync::{Arc, Weak};

use super::{Router, Table};
use crate::breaker::{Circuit, Kind};
use crate::clock;
use crate::config::{Budget, Upstream};
use crate::shared::Directory;

/// With `make`, a tool's or model's circuit is made if it is not there.
pub fn circuit(table: &Table, name: &str, make: bool) -> Option<Arc<Circuit>> {
    let mut parts = name.splitn(3, '/');
    let upstream_name = parts.next()?;
    let upstream = match table.upstreams.get(upstream_name) {
        Some(upstream) => upstream.clone(),
        None => table.unmatched.guarded().into_iter().find(|host| host.config.name == upstream_name)?,
    };
    let Some(kind) = parts.next() else { return Some(upstream.circuits.own.clone()) };
    let subject = parts.next().unwrap_or_default();
    let kind = match kind {
        "endpoint" => return Some(upstream.endpoints.find(subject)?.circuit.clone()),
        "tool" => Kind::Tool,
        "model" => Kind::Model,
        "route" => Kind::Route,
        _ => return None,
    };
    if make { upstream.circuits.named(kind, subject, clock::now()) } else { upstream.circuits.find(kind, subject) }
}

/// `None` for a circuit that is not shared, or is no longer in use.
pub fn shared_circuit_name(table: &Table, wanted: &Circuit) -> Option<String> {
    let upstream = table.upstreams.get(&*wanted.upstream)?;
    let current = circuit(table, &wanted.name, false)?;
    if wanted.kind == Kind::Endpoint || !std::ptr::eq(&*current, wanted) {
        return None;
    }
    Some(format!("{}/{}", upstream.config.url_hash, wanted.name))
}

pub fn shared_upstream_name(upstream: &Upstream) -> String {
    format!("{}/{}", upstream.url_hash, upstream.name)
}

/// For one of the budgets above this upstream's calls. `*` is the one over all upstreams.
pub fn shared_budget_name(upstream: &Upstream, budget: &Budget) -> String {
    if budget.name == "*" { budget.name.clone() } else { format!("{}/{}", upstream.url_hash, budget.name) }
}

impl Directory for Weak<Router> {
    fn field(&self, circuit: &Circuit) -> Option<String> {
        shared_circuit_name(&self.upgrade()?.table(), circuit)
    }

    fn circuit(&self, field: &str, make: bool) -> Option<Arc<Circuit>> {
        let table = self.upgrade()?.table();
        let (url_hash, name) = field.split_once('/')?;
        if table.upstreams.get(name.split('/').next()?)?.config.url_hash != url_hash {
            return None;
        }
        circuit(&table, name, make).filter(|circuit| circuit.kind != Kind::Endpoint)
    }
}
