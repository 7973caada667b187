//! Gets a connection, and runs the upload and the download side by side.

use std::pin::pin;
use std::time::Duration;

use http::{HeaderValue, Method, header};
use smallvec::SmallVec;

use super::Upstream;
use super::balance::Binding;
use super::exchange::{Exchange, Stop};
use super::payload::{self, Payload, Upload};
use super::pending::Pending;
use super::relay::DECODED;
use crate::breaker::Reason;
use crate::clock;
use crate::config::Protocol;
use crate::http::{Download, Edit, HeadersExt, RequestBody, SendError, Socket, asks_to_upgrade};
use crate::protocol::{Answer, Dialect, Finding, Trouble, llm, mcp, signature};
use crate::upstream::{Leg, Wants};

/// A pooled connection that closes this soon after a request was closing already. Later than
/// this, the server had the request and died on it.
const STALE_WITHIN: Duration = Duration::from_millis(200);
const MAX_ENDPOINTS_TRIED: usize = 3;

impl Upstream {
    pub(super) fn edits(&self) -> SmallVec<[Edit<'_>; 4]> {
        self.config.headers.iter().map(|(name, value)| (name, Some(value))).collect()
    }
}

impl Exchange<'_> {
    /// Gives the upstream's connection if it switched protocols.
    pub async fn send(&mut self, body: &mut RequestBody) -> Result<Option<Socket>, Stop> {
        self.reply.proceed().await.map_err(|_| Stop::CallerGone)?;
        let http2 = self.request.version == http::Version::HTTP_2;
        let grpc = http2 && self.request.headers.media_type().starts_with("application/grpc");
        let mut wants = Wants { upgrade: asks_to_upgrade(self.request), http2, grpc, fresh: false };
        let balances = self.route.upstream.config.headless || !self.route.upstream.config.endpoints.is_empty();
        let binding = if balances { Box::pin(self.choose_endpoint(&[], None)).await? } else { Binding::Free };
        let mut tried = Vec::new();
        loop {
            let stop = match self.send_once(body, wants).await {
                Err(stop) => stop,
                sent => return sent,
            };
            match stop {
                Stop::Stale { unprocessed }
                    if !wants.fresh && self.payload.is_whole && (unprocessed || self.is_safe_to_repeat()) =>
                {
                    (wants.fresh, self.sent) = (true, !unprocessed);
                }
                Stop::Fault(finding @ Finding::Unreachable(Reason::Connect | Reason::Dns), _)
                    if binding == Binding::Session && self.route.mailbox.is_none() =>
                {
                    return Err(Stop::Fault(finding, Trouble::SessionGone));
                }
                Stop::Fault(Finding::Unreachable(reason), _)
                    if balances
                        && binding == Binding::Free
                        && reason != Reason::Reset
                        && self.upload.get() == Upload::Begun =>
                {
                    tried.extend(self.route.endpoint.clone());
                    if !(1..MAX_ENDPOINTS_TRIED).contains(&tried.len())
                        || Box::pin(self.choose_endpoint(&tried, Some(reason))).await.is_err()
                    {
                        return Err(stop);
                    }
                }
                _ => return Err(stop),
            }
        }
    }

    async fn send_once(&mut self, body: &mut RequestBody, wants: Wants) -> Result<Option<Socket>, Stop> {
        let (upstream, endpoint) = (self.route.upstream, self.route.endpoint.clone());
        let client = endpoint.as_ref().map_or(self.route.own_client, |endpoint| &endpoint.client);
        self.upload.set(Upload::Begun);
        let Leg { connection, reused, lease } = match client.pooled(wants, clock::now()) {
            Some(leg) => leg,
            None => Box::pin(self.connect(body, wants)).await?,
        };
        let edits = self.edits(upstream);
        let mut outbound = client.outbound(self.request, &self.route.target, &edits, self.payload.length);
        if let Some(host) = self.route.signed_host(self.request) {
            outbound.host = host.as_bytes();
        }
        let (mut sink, mut download) =
            connection.send(&outbound).map_err(|error| self.unanswered(error, wants, reused))?;
        self.sent = true;
        sink.join_burst().await;

        let received = {
            // Pinned first, or `select!` would copy both.
            let Payload { held, is_whole, .. } = &self.payload;
            let uploading = pin!(payload::upload(held.clone(), *is_whole, body, &mut sink, self.upload));
            let receiving = pin!(self.receive(&mut download, wants, reused));
            tokio::select! {
                biased;
                () = uploading => Err(Stop::CallerGone),
                received = receiving => received,
            }
        };
        match received {
            Ok(()) if self.reply.status() == Some(http::StatusCode::SWITCHING_PROTOCOLS) => {
                return Ok(download.into_socket(sink));
            }
            Ok(()) | Err(Stop::ServerError(..)) if matches!(self.upload.get(), Upload::Done(_)) => {
                client.release(download, sink).await;
            }
            Err(Stop::Deadline | Stop::Stale { .. }) => lease.iter().for_each(|lease| lease.retire()),
            Err(Stop::CallerGone) if self.calls.iter().any(|call| call.waited_enough(clock::now())) => {
                lease.iter().for_each(|lease| lease.retire());
            }
            _ => {}
        }
        received.map(|()| None)
    }

    async fn connect(&mut self, body: &mut RequestBody, wants: Wants) -> Result<Leg, Stop> {
        let limit = self.calls.iter().map(|call| call.settings.timeouts.connect).max().unwrap_or_default();
        let (client, is_whole) = (self.route.client().clone(), self.payload.is_whole);
        tokio::select! {
            connected = self.wait(client.connect(wants, limit)) => {
                connected?.map_err(|reason| Stop::Fault(Finding::Unreachable(reason), Trouble::Unreachable))
            }
            () = body.hung_up(), if is_whole => Err(Stop::CallerGone),
        }
    }

    async fn receive(&mut self, download: &mut Download, wants: Wants, reused: bool) -> Result<(), Stop> {
        let sent = clock::now();
        for call in &mut self.calls {
            if call.call.rpc.as_ref().is_some_and(|rpc| rpc.method == mcp::Method::TaskResult) {
                call.listen(Finding::Nothing("it waits for a task"), sent);
            }
        }
        self.hold_exit();
        let head = self.wait(download.read_head()).await?;
        head.map_err(|error| self.unanswered(error, wants, reused && clock::now().since(sent) < STALE_WITHIN))?;
        if download.head()?.status == http::StatusCode::PROXY_AUTHENTICATION_REQUIRED
            && self.route.client().is_forwarded()
        {
            return Err(Stop::Fault(Finding::Unreachable(self.route.client().turned_away()), Trouble::Unreachable));
        }
        if self.route.endpoint.is_some() || self.route.diverted_from.is_some() {
            Box::pin(self.follow_session(download.head()?)).await;
        }
        self.relay(download).await
    }

    fn unanswered(&self, error: SendError, wants: Wants, may_be_stale: bool) -> Stop {
        if error == SendError::NeedsHttp1 {
            self.route.client().prefer_http1();
        }
        let may_resend = !wants.fresh && self.payload.is_whole;
        match error {
            SendError::Unprocessed | SendError::NeedsHttp1 if may_be_stale || may_resend => {
                Stop::Stale { unprocessed: true }
            }
            SendError::Closed if may_be_stale => Stop::Stale { unprocessed: false },
            _ => Stop::Fault(Finding::Unreachable(Reason::Reset), Trouble::Unreachable),
        }
    }

    fn is_safe_to_repeat(&self) -> bool {
        let is_safe = |Pending { call, settings, .. }: &Pending| match (self.dialect, call.operation) {
            _ if call.read_only || (call.subject.is_some() && settings.recovery.idempotent) => true,
            (Dialect::Llm(api), Some(operation)) => llm::is_repeatable(api, operation, self.payload.body()),
            _ => false,
        };
        !self.envelope.has_one_way && self.calls.iter().all(is_safe)
    }

    /// A stream that only listens does not hold up a shutdown.
    pub fn hold_exit(&mut self) {
        self.busy.set(self.calls.iter().any(|call| !call.deadline.is_lifted()));
    }

    fn edits<'u>(&self, upstream: &'u Upstream) -> SmallVec<[Edit<'u>; 4]> {
        static ACCEPT_ENCODING: header::HeaderName = header::ACCEPT_ENCODING;
        static IDENTITY: HeaderValue = HeaderValue::from_static("identity");
        let headers = &self.request.headers;
        let may_be_mcp_stream = || {
            (matches!(self.dialect, Dialect::Mcp) || upstream.config.protocol == Protocol::Auto)
                && self.request.method == Method::GET
                && headers.lists(header::ACCEPT, "text/event-stream")
        };
        let inspected = self.calls.iter().any(|call| !matches!(call.call.answer, Answer::Head | Answer::Unread(_)));
        let mut edits = upstream.edits();
        let configured = edits.iter().any(|(name, _)| **name == ACCEPT_ENCODING);
        let may_change = || !configured && !signature::covers(self.request, "accept-encoding");
        if (inspected || may_be_mcp_stream()) && headers.contains_key(&ACCEPT_ENCODING) && may_change() {
            edits.push((&ACCEPT_ENCODING, Some(&IDENTITY)));
        }
        if self.payload.lost_coding {
            edits.push(DECODED);
        }
        edits
    }
}
