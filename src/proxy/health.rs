//! Health checks. They run beside the admin listener, so a saturated proxy does not fail them.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::Upstream;
use crate::breaker::{Circuit, Event, Reason, State, Time};
use crate::clock;
use crate::config::{HealthCheck, Probe};
use crate::http::RequestHeader;
use crate::protocol::mcp::Heartbeat;
use crate::upstream::Client;

/// Locked while a check runs.
pub type Checker = Mutex<Streak>;

#[derive(Default)]
pub struct Streak {
    began: Option<Time>,
    passed: u32,
    failed: u32,
    heartbeat: Heartbeat,
}

/// Starts the checks that are due: one for each endpoint, or else one for the upstream.
pub fn start_due(upstream: &Arc<Upstream>, now: Time) {
    let endpoints = upstream.endpoints.all();
    let own = (&upstream.checker, &upstream.client, &upstream.circuits.own, endpoints.is_empty());
    for (checker, client, circuit, is_checked) in
        endpoints.iter().map(|it| (&it.checker, &it.client, &it.circuit, true)).chain([own])
    {
        let Ok(mut streak) = checker.clone().try_lock_owned() else { continue };
        let Some(check) = upstream.config.health_check.clone().filter(|_| is_checked) else {
            // A check that a reload removed must not keep its circuit open.
            std::mem::take(&mut *streak).began.inspect(|_| circuit.set_sick(None, now));
            continue;
        };
        if streak.began.is_none_or(|began| now.since(began) >= check.interval) {
            streak.began = Some(now);
            let (upstream, client, circuit) = (upstream.clone(), client.clone(), circuit.clone());
            tokio::spawn(async move {
                let probing = probe(&check, &upstream, &client, &mut streak.heartbeat);
                let result = tokio::time::timeout(check.timeout, probing).await.unwrap_or(Err(Reason::Timeout));
                let event = if result.is_ok() { Event::CheckPassed } else { Event::CheckFailed };
                upstream.circuits.own.stats(|stats| stats.count(event));
                streak.count(result, &check, &circuit);
                upstream.mirror_endpoints(clock::now());
            });
        }
    }
}

impl Streak {
    fn count(&mut self, result: Result<(), Reason>, check: &HealthCheck, circuit: &Circuit) {
        let now = clock::now();
        (self.passed, self.failed) =
            if result.is_ok() { (self.passed.saturating_add(1), 0) } else { (0, self.failed.saturating_add(1)) };
        match result {
            Ok(()) if self.passed >= check.success_threshold => circuit.set_sick(None, now),
            // One failure is enough to agree with what real calls have found.
            Err(reason) if self.failed >= check.failure_threshold || circuit.status(now).state != State::Closed => {
                circuit.set_sick(Some(reason), now);
            }
            _ => {}
        }
    }
}

async fn probe(
    check: &HealthCheck,
    upstream: &Upstream,
    client: &Client,
    heartbeat: &mut Heartbeat,
) -> Result<(), Reason> {
    let edits = upstream.edits();
    match &check.probe {
        Probe::Tcp => client.open(Instant::now() + check.timeout).await.map(drop),
        Probe::Http(path) => {
            let head = RequestHeader::build("GET", b"/", None).map_err(|_| Reason::Status)?;
            let status = client.fetch(&head, path, &edits, Bytes::new(), check.timeout).await?.status();
            (status.as_u16() < 400).then_some(()).ok_or(Reason::Status)
        }
        Probe::Mcp => {
            let target = upstream.config.url.target();
            // Enough to lose a session, and go through every revision again.
            for _ in 0..5 {
                let (head, body) = heartbeat.request().ok_or(Reason::RpcError)?;
                let response =
                    client.fetch_until(&head, &target, &edits, body, check.timeout, heartbeat.is_enough()).await?;
                if let Some(healthy) = heartbeat.read(&response) {
                    return healthy.then_some(()).ok_or(Reason::RpcError);
                }
            }
            Err(Reason::RpcError)
        }
    }
}
