//! Tries to connect to an upstream that could not be reached.
//!
//! An unready pod gets no calls to probe with. So the sidecar repeats the step that failed, and the
//! circuit turns half-open when that works.

use std::sync::Arc;

use tokio::sync::Mutex;

use super::{Client, Upstream};
use crate::breaker::{Circuit, REDIAL_EVERY, Time};
use crate::clock;

/// When the latest attempt began. It is locked while one runs.
pub type Redialler = Mutex<Option<Time>>;

pub fn start_due(upstream: &Arc<Upstream>, now: Time) {
    start_if_due(upstream, &upstream.circuits.own, &upstream.client, &upstream.redialler, now);
    for endpoint in upstream.endpoints.all().iter() {
        start_if_due(upstream, &endpoint.circuit, &endpoint.client, &endpoint.redialler, now);
    }
}

fn start_if_due(
    upstream: &Arc<Upstream>,
    circuit: &Arc<Circuit>,
    client: &Arc<Client>,
    redialler: &Arc<Redialler>,
    now: Time,
) {
    let status = circuit.status(now);
    let Some(step) = status.awaited_step else { return };
    // A guarded host is only one that the app once named, so the sidecar never dials it unasked.
    if upstream.config.places.is_empty() {
        if status.recovery_in.is_some_and(|left| left.is_zero()) {
            circuit.reached(now);
        }
        return;
    }
    let Ok(mut began) = redialler.clone().try_lock_owned() else { return };
    let last_try = (*began).max(status.last_failure.map(|(at, _)| at));
    if last_try.is_some_and(|at| now.since(at) < REDIAL_EVERY) {
        return;
    }
    *began = Some(now);
    let upstream = upstream.clone();
    let circuit = circuit.clone();
    let client = client.clone();
    tokio::spawn(async move {
        let reached = client.reach(step, upstream.config.own.timeouts.connect).await;
        let failed_at = reached.as_ref().err().map(|error| error.reason().name());
        tracing::debug!(circuit = &*circuit.name, failed_at, "redialled");
        match reached {
            Ok(()) => {
                circuit.reached(clock::now());
                upstream.follow_endpoints(clock::now());
            }
            Err(error) => error.log(&upstream.config.name),
        }
        drop(began);
    });
}
