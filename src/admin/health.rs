//! The body of `/health`.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::breaker::{Circuit, Event, Mode, State, Time};
use crate::clock;
use crate::sidecar::Sidecar;

#[derive(Serialize, Deserialize)]
pub struct Health {
    pub status: String,
    pub open_circuits: Vec<String>,
    pub total_breakers: usize,
    pub breakers: IndexMap<String, Breaker>,
    pub config: Config,
}

#[derive(Serialize, Deserialize)]
pub struct Breaker {
    pub state: State,
    pub mode: Mode,
    pub failure_count: u32,
    pub success_count: u64,
    pub times_opened: u64,
    pub last_failure_time: Option<String>,
    pub last_success_time: Option<String>,
    pub last_failure_reason: Option<String>,
    /// The HTTP status or JSON-RPC code behind the reason.
    pub last_failure_code: Option<i32>,
    pub retry_after: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub opaque_tunnels: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Config {
    pub hash: String,
    pub loaded_at: String,
    pub error: Option<String>,
    /// Changed settings that take effect only after a restart.
    pub needs_restart: Vec<String>,
}

pub fn report(sidecar: &Sidecar) -> Health {
    let (table, now) = (sidecar.proxy.table(), clock::now());
    let mut breakers = IndexMap::new();
    for upstream in table.all() {
        let used = upstream.circuits.all_named().into_iter().filter(|circuit| circuit.status(now).last_used.is_some());
        for circuit in [upstream.circuits.own.clone()]
            .into_iter()
            .chain(upstream.endpoints.all().iter().map(|it| it.circuit.clone()))
            .chain(used)
        {
            breakers.insert(circuit.name.to_string(), Breaker::of(&circuit, now));
        }
    }
    let open = breakers.iter().filter(|(_, breaker)| breaker.state == State::Open);
    let open_circuits: Vec<_> = open.map(|(name, _)| name.clone()).collect();
    let reloads = sidecar.reloads.lock().clone();
    Health {
        status: if open_circuits.is_empty() { "healthy" } else { "degraded" }.to_owned(),
        open_circuits,
        total_breakers: breakers.len(),
        breakers,
        config: Config {
            hash: table.config.hash.clone(),
            loaded_at: humantime::format_rfc3339_millis(reloads.loaded_at).to_string(),
            error: reloads.error,
            needs_restart: reloads.needs_restart.into_iter().map(str::to_owned).collect(),
        },
    }
}

impl Breaker {
    fn of(circuit: &Circuit, now: Time) -> Self {
        let status = circuit.status(now);
        let stats = circuit.stats(|stats| stats.clone());
        let opaque_tunnels = Some(stats.events(Event::OpaqueTunnel)).filter(|count| *count > 0);
        Self {
            opaque_tunnels,
            note: opaque_tunnels
                .map(|_| "tools and models are not visible in its tunnels; see tls.intercept".to_owned()),
            state: status.state,
            mode: status.mode,
            failure_count: status.failure_count,
            success_count: stats.successes,
            times_opened: stats.opened,
            last_failure_time: status.last_failure.map(|(at, _)| clock::rfc3339(at)),
            last_success_time: stats.last_success.map(clock::rfc3339),
            last_failure_reason: status.last_failure.map(|(_, failure)| failure.reason.name().to_owned()),
            last_failure_code: status.last_failure.and_then(|(_, failure)| failure.code),
            retry_after: status.retry_after.map(|wait| wait.as_millis() as f64 / 1000.0),
        }
    }
}
