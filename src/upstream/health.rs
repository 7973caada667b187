//! Health checks. They run beside the admin listener, so a saturated proxy does not fail them.

use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Response, StatusCode, header};
use tokio::sync::Mutex;

use super::fetch::FetchError;
use super::{Client, Fetch, Upstream, location};
use crate::breaker::{Circuit, Event, Failure, Reason, State, Time};
use crate::clock;
use crate::config::{HealthCheck, Probe};
use crate::http::{HeadersExt, RequestHeader};
use crate::protocol::mcp::Heartbeat;

const MAX_REDIRECTS: usize = 5;
/// Enough to lose a session, and go through every revision of MCP again.
const MAX_HEARTBEAT_REQUESTS: usize = 5;

/// Locked while a check runs.
pub type Checker = Mutex<Streak>;

#[derive(Default)]
pub struct Streak {
    began: Option<Time>,
    passed: u32,
    failed: u32,
    heartbeat: Heartbeat,
}

#[derive(Debug, thiserror::Error)]
enum CheckError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error("the server answered {0}")]
    Status(StatusCode),
    #[error("the server's answer is not that of a working MCP server")]
    NotMcp,
}

/// Starts the checks that are due: one for each endpoint, or else one for the upstream.
pub fn start_due(upstream: &Arc<Upstream>, now: Time) {
    let check = upstream.config.health_check.as_ref();
    let endpoints = upstream.endpoints.all();
    for endpoint in endpoints.iter() {
        start_if_due(check, upstream, &endpoint.checker, &endpoint.client, &endpoint.circuit, now);
    }
    let own_check = if endpoints.is_empty() { check } else { None };
    start_if_due(own_check, upstream, &upstream.checker, &upstream.client, &upstream.circuits.own, now);
}

fn start_if_due(
    check: Option<&HealthCheck>,
    upstream: &Arc<Upstream>,
    checker: &Arc<Checker>,
    client: &Arc<Client>,
    circuit: &Arc<Circuit>,
    now: Time,
) {
    let Ok(mut streak) = checker.clone().try_lock_owned() else { return };
    let Some(check) = check else {
        // A check that a reload removed must not keep its circuit open.
        if streak.began.is_some() {
            circuit.set_unhealthy(None, now);
            *streak = Streak::default();
        }
        return;
    };
    if streak.began.is_some_and(|began| now.since(began) < check.interval) {
        return;
    }
    streak.began = Some(now);
    let prober = Prober { check: check.clone(), upstream: upstream.clone(), client: client.clone() };
    let circuit = circuit.clone();
    tokio::spawn(async move {
        let failure = prober.run(&circuit, &mut streak.heartbeat).await;
        let event = if failure.is_none() { Event::CheckPassed } else { Event::CheckFailed };
        prober.upstream.circuits.own.stats(|stats| stats.count(event));
        streak.count(failure, &prober.check, &circuit);
        prober.upstream.follow_endpoints(clock::now());
    });
}

impl Streak {
    fn count(&mut self, failure: Option<Failure>, check: &HealthCheck, circuit: &Circuit) {
        let now = clock::now();
        if failure.is_none() {
            self.failed = 0;
            self.passed = self.passed.saturating_add(1);
            if self.passed >= check.success_threshold {
                circuit.set_unhealthy(None, now);
            }
            return;
        }
        self.passed = 0;
        self.failed = self.failed.saturating_add(1);
        // One failure is enough to agree with what real calls have found.
        if self.failed >= check.failure_threshold || circuit.status(now).state != State::Closed {
            circuit.set_unhealthy(failure, now);
        }
    }
}

/// One check of one server.
struct Prober {
    check: HealthCheck,
    upstream: Arc<Upstream>,
    client: Arc<Client>,
}

impl Prober {
    /// `None` if the check passes.
    async fn run(&self, circuit: &Circuit, heartbeat: &mut Heartbeat) -> Option<Failure> {
        let probed = tokio::time::timeout(self.check.timeout, self.probe(heartbeat)).await;
        let error = probed.unwrap_or(Err(FetchError::TimedOut.into())).err()?;
        match &error {
            CheckError::Fetch(FetchError::Connect(cause)) => cause.log(&self.upstream.config.name),
            _ => tracing::debug!(circuit = &*circuit.name, %error, "health check failed"),
        }
        Some(match error {
            CheckError::Fetch(cause) => cause.failure(),
            CheckError::Status(status) => Failure { code: Some(status.as_u16().into()), ..Reason::Status.into() },
            CheckError::NotMcp => Reason::RpcError.into(),
        })
    }

    async fn probe(&self, heartbeat: &mut Heartbeat) -> Result<(), CheckError> {
        match &self.check.probe {
            Probe::Tcp => {
                self.client.open(self.check.timeout).await.map_err(FetchError::Connect)?;
                Ok(())
            }
            Probe::Http(path) => self.probe_http(path).await,
            Probe::Mcp => self.probe_mcp(heartbeat).await,
        }
    }

    async fn probe_http(&self, path: &str) -> Result<(), CheckError> {
        let head = RequestHeader::build(Method::GET, b"/", None).map_err(|error| FetchError::Read(error.into()))?;
        let edits = self.upstream.edits();
        let fetch = Fetch { head: &head, target: path, edits: &edits, body: Bytes::new(), limit: self.check.timeout };
        let status = fetch.send(&self.client).await?.status();
        if status.as_u16() < 400 { Ok(()) } else { Err(CheckError::Status(status)) }
    }

    async fn probe_mcp(&self, heartbeat: &mut Heartbeat) -> Result<(), CheckError> {
        for _ in 0..MAX_HEARTBEAT_REQUESTS {
            let response = self.beat(heartbeat).await?;
            match heartbeat.read(&response) {
                Some(true) => return Ok(()),
                Some(false) => break,
                None => {}
            }
        }
        Err(CheckError::NotMcp)
    }

    /// Follows redirects as a client would, but only within the upstream, since its credentials go along.
    async fn beat(&self, heartbeat: &Heartbeat) -> Result<Response<Bytes>, CheckError> {
        let (head, body) = heartbeat.request().ok_or(CheckError::NotMcp)?;
        let edits = self.upstream.edits();
        let mut target = self.upstream.config.url.target();
        let mut redirects = 0;
        loop {
            let body = body.clone();
            let fetch = Fetch { head: &head, target: &target, edits: &edits, body, limit: self.check.timeout };
            let response = fetch.send_until(&self.client, heartbeat.is_enough()).await?;
            // After the other redirects, clients turn a POST into a GET.
            let keeps_method = matches!(response.status().as_u16(), 307 | 308) || head.method == Method::GET;
            if !response.status().is_redirection() || !keeps_method {
                return Ok(response);
            }
            let location = response.headers().text(header::LOCATION);
            match location.and_then(|location| location::resolve(&self.upstream, &target, location)) {
                Some(next) if redirects < MAX_REDIRECTS => target = next,
                _ => return Err(CheckError::Status(response.status())),
            }
            redirects += 1;
        }
    }
}
