//! Chooses which of an upstream's endpoints takes a request, and another if that cannot be reached.

use std::sync::Arc;

use super::{Attempt, Error, InFlight};
use crate::breaker::{Failure, Reason, Ticket, Verdict};
use crate::clock;
use crate::http::ResponseHeader;
use crate::mcp_session::{Affinity, Binding};
use crate::upstream::{Client, ConnectError, Endpoint};

const MAX_ENDPOINTS_TRIED: usize = 3;

pub struct Destination {
    /// The last is the one in use. An upstream that has no endpoints has none here.
    tried: Vec<Arc<Endpoint>>,
    binding: Binding,
}

pub async fn choose(attempt: &Attempt<'_>, flight: &mut InFlight<'_>) -> Result<Destination, Error> {
    let mut destination = Destination { tried: Vec::new(), binding: Binding::Free };
    if attempt.route.upstream.has_endpoints() {
        Box::pin(destination.choose_first(attempt, flight)).await?;
    }
    Ok(destination)
}

pub fn follow_endpoints(attempt: &Attempt) {
    if attempt.route.upstream.has_endpoints() {
        attempt.route.upstream.follow_endpoints(clock::now());
    }
}

impl Destination {
    pub fn client<'a>(&'a self, attempt: &Attempt<'a>) -> &'a Client {
        match self.tried.last() {
            Some(endpoint) => &endpoint.client,
            None => attempt.route.client,
        }
    }

    /// Moves on to another endpoint after `error`, or else gives the attempt's error.
    pub fn fail_over(&mut self, error: ConnectError, attempt: &Attempt, flight: &mut InFlight) -> Result<(), Error> {
        let reason = error.reason();
        if self.binding == Binding::Session && matches!(reason, Reason::Connect | Reason::Dns) {
            return Err(Error::SessionUnreachable(Box::new(error)));
        }
        let may_move = self.binding == Binding::Free
            && reason.is_unreachable()
            && (1..MAX_ENDPOINTS_TRIED).contains(&self.tried.len());
        if may_move && let Some((next, ticket)) = self.pick(attempt, flight) {
            error.log(attempt.upstream_name());
            self.move_to(next, Some(ticket), Some(error.failure()), flight);
            return Ok(());
        }
        Err(Error::Connect(Box::new(error)))
    }

    /// Notes which server has a session that this response begins.
    pub async fn learn_from(&self, attempt: &Attempt<'_>, response: &ResponseHeader) {
        let endpoint = self.tried.last().map(Arc::as_ref);
        if endpoint.is_some() || attempt.route.diverted_from.is_some() {
            Box::pin(affinity(attempt).learn(endpoint, response)).await;
        }
    }

    async fn choose_first(&mut self, attempt: &Attempt<'_>, flight: &mut InFlight<'_>) -> Result<(), Error> {
        let upstream = attempt.route.upstream;
        if upstream.config.headless && upstream.endpoints.all().is_empty() {
            upstream.discover().await;
        }
        if upstream.endpoints.all().is_empty() {
            return Ok(());
        }
        let (binding, owner) = affinity(attempt).find(&flight.calls).await;
        self.binding = binding;
        let now = clock::now();
        if binding == Binding::Free {
            if let Some((endpoint, ticket)) = self.pick(attempt, flight) {
                self.move_to(endpoint, Some(ticket), None, flight);
                return Ok(());
            }
        } else if let Some(owner) = owner.filter(|owner| !owner.circuit.status(now).would_refuse()) {
            // While others probe, the calls that are bound to it still have nowhere else to go.
            let ticket = owner.circuit.admit(now, || flight.calls.first()?.fingerprint(attempt.head), |_| {}).ok();
            self.move_to(owner, ticket, None, flight);
            return Ok(());
        }
        if matches!(binding, Binding::Session | Binding::Stream) {
            return Err(Error::SessionGone);
        }
        for call in flight.calls.iter_mut() {
            call.reject(now);
        }
        Err(Error::NoEndpoint)
    }

    fn pick(&self, attempt: &Attempt, flight: &InFlight) -> Option<(Arc<Endpoint>, Ticket)> {
        let fingerprint = || flight.calls.first()?.fingerprint(attempt.head);
        attempt.route.upstream.endpoints.pick(&self.tried, fingerprint, clock::now())
    }

    /// `failure` is why the request leaves the endpoint that it was to go to.
    fn move_to(
        &mut self,
        endpoint: Arc<Endpoint>,
        mut ticket: Option<Ticket>,
        failure: Option<Failure>,
        flight: &mut InFlight,
    ) {
        tracing::debug!(circuit = &*endpoint.circuit.name, binding = ?self.binding, "chose an endpoint");
        let now = clock::now();
        for permit in flight.calls.iter_mut().filter_map(|call| call.permit.as_mut()) {
            permit.use_endpoint(&endpoint.circuit, ticket.take(), failure, now);
        }
        if let Some(unused) = ticket {
            endpoint.circuit.judge(unused, Verdict::Neutral, now);
        }
        flight.adapter.set_endpoint(&endpoint);
        self.tried.push(endpoint);
    }
}

fn affinity<'a>(attempt: &Attempt<'a>) -> Affinity<'a> {
    Affinity { sessions: attempt.context.sessions, route: attempt.route, request: attempt.head }
}
