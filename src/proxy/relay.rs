//! Brings an answer to the caller in one of three ways: whole, event by event, or unread.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, header};
use smallvec::SmallVec;
use tokio::time::{Instant, timeout_at};

use super::exchange::{Exchange, Stop};
use super::payload::Gathered;
use crate::clock;
use crate::config::Protocol;
use crate::http::{Broken, Download, Edit, HeadersExt, Length, asks_to_upgrade};
use crate::policy::{Allowance, Ruling};
use crate::protocol::json::Json;
use crate::protocol::{self, Answer, Coding, Dialect, Finding, Framing, Signal, StatusReport, blank_or_page, llm, mcp};

/// A model's error is held back for its body, which says whose fault it is, within these limits.
const ERROR_SIZE: usize = 64 << 10;
const ERROR_WITHIN: Duration = Duration::from_secs(1);

impl Exchange<'_> {
    pub async fn relay(&mut self, download: &mut Download) -> Result<(), Stop> {
        let head = download.head()?;
        let status = head.status;
        self.stake.iter_mut().for_each(|stake| stake.status = Some(status));
        let mut report = StatusReport::from(status.as_u16());
        if report.status >= 400 {
            report.retry_after = protocol::retry_after(&head.headers);
        }
        if status == StatusCode::SWITCHING_PROTOCOLS {
            asks_to_upgrade(self.request).then_some(()).ok_or(Broken)?;
            self.settle_all(Finding::Answered);
            self.start(download, Length::Absent, &[])?;
            return self.flush().await;
        }
        if status.is_server_error() && self.speaks_rpc() {
            let body = Box::pin(self.read_error(download)).await.unwrap_or_default();
            return Err(Stop::ServerError(Finding::Status(mcp::read_error(report, &body)), report.status, body));
        }
        if report.status >= 400 && self.inference().is_some() {
            return Box::pin(self.relay_model_error(download, report)).await;
        }
        if !status.is_success() {
            self.recall(Finding::Status(report), |_| None);
        }
        self.settle_unless_success(Finding::Status(report));
        self.check_caching_headers(&head.headers);

        let media_type = head.headers.media_type();
        let length = download.length;
        let answer = self.calls.first().map_or(Answer::Head, |pending| pending.call.answer);
        let coding = Coding::of(&head.headers);
        match (Framing::of(media_type), answer) {
            _ if !status.is_success() || length == Length::Absent => self.pass(download, Bytes::new()).await,
            (Some(Framing::Sse), _) if self.request.method == Method::GET => self.listen(download, coding).await,
            (_, Answer::Head | Answer::Unread(_)) if self.outbox.is_empty() => self.pass(download, Bytes::new()).await,
            _ if matches!(coding, Coding::Unknown) => self.pass_uninspected(download, Bytes::new()).await,
            (Some(framing), _) => Box::pin(self.relay_events(download, framing, coding, Bytes::new())).await,
            (None, Answer::FirstToken) if is_media(media_type) => self.pass(download, Bytes::new()).await,
            (None, Answer::FirstToken) if length == Length::Unknown => {
                Box::pin(self.relay_unlabelled(download, coding)).await
            }
            (None, Answer::Media) if !media_type.ends_with("json") => self.pass(download, Bytes::new()).await,
            (None, _) => self.relay_whole(download, coding).await,
        }
    }

    /// The API and the route of a call that runs a model.
    pub fn inference(&self) -> Option<(&'static llm::Api, &'static llm::Operation)> {
        let Dialect::Llm(api) = self.dialect else { return None };
        Some((api, self.calls.first()?.call.operation?))
    }

    /// A good status proves nothing until the body has come.
    fn settle_unless_success(&mut self, finding: Finding) {
        let (sender, now) = (self.sender(), clock::now());
        for call in &mut self.calls {
            if call.judge(finding, now).ruling != Ruling::Success {
                call.settle(finding, sender, now);
            }
        }
    }

    async fn relay_model_error(&mut self, download: &mut Download, by_status: StatusReport) -> Result<(), Stop> {
        let mut gathered = Gathered::default();
        // The status is a verdict even if the body breaks.
        let stopped = self.gather_error(download, &mut gathered).await;
        let beginning = gathered.into_bytes();
        let headers = &download.head()?.headers;
        let text = decode(headers, beginning.clone(), |size| size <= ERROR_SIZE).unwrap_or_default();
        self.settle_unless_success(Finding::Status(llm::read_error(by_status, headers, &text)));
        stopped?;
        self.pass(download, beginning).await
    }

    async fn gather_error(&mut self, download: &mut Download, gathered: &mut Gathered) -> Result<(), Stop> {
        let limit = Instant::now() + ERROR_WITHIN;
        while !download.is_done() && gathered.len() < ERROR_SIZE {
            let Some(piece) = self.wait(next_before(limit, download)).await?? else { break };
            gathered.push(piece, 0);
        }
        Ok(())
    }

    /// A stream whose media type does not say how it is cut into events, if it is. Gemini streams
    /// one JSON array unless it is asked for events.
    async fn relay_unlabelled(&mut self, download: &mut Download, coding: Coding) -> Result<(), Stop> {
        let (Some((api, _)), Coding::Identity) = (self.inference(), &coding) else {
            return self.pass(download, Bytes::new()).await;
        };
        self.start(download, Length::Unknown, &[])?;
        while let Some(piece) = self.wait(download.next()).await?? {
            if piece.trim_ascii().is_empty() {
                self.write(piece).await?;
            } else if let Some(framing) = api.sniff_framing(&piece) {
                return self.relay_events(download, framing, coding, piece).await;
            } else {
                return self.pass_body(download, piece).await;
            }
        }
        self.pass_body(download, Bytes::new()).await
    }

    async fn listen(&mut self, download: &mut Download, coding: Coding) -> Result<(), Stop> {
        let now = clock::now();
        self.calls.iter_mut().filter(|call| call.id().is_none()).for_each(|call| call.listen(Finding::Answered, now));
        self.hold_exit();
        let may_be_mcp = match (self.dialect, &coding) {
            (Dialect::Mcp, Coding::Known(_) | Coding::Identity) => true,
            (_, coding) => self.route.upstream.config.protocol == Protocol::Auto && matches!(coding, Coding::Identity),
        };
        if may_be_mcp {
            Box::pin(self.relay_events(download, Framing::Sse, coding, Bytes::new())).await
        } else {
            self.pass(download, Bytes::new()).await
        }
    }

    /// Holds the answer until it is whole, so that a failure can still be told in its place.
    async fn relay_whole(&mut self, download: &mut Download, coding: Coding) -> Result<(), Stop> {
        let status = download.head()?.status;
        let has_media = self.inference().is_some() && is_media(download.head()?.headers.media_type());
        let mut allowance = Allowance::new(&self.table.config.limits);
        let passes_spaces = matches!(coding, Coding::Identity) && status == StatusCode::OK;
        let mut body = match self.gather(download, &mut allowance, passes_spaces).await? {
            Ok(whole) => whole,
            Err(beginning) => return self.pass_uninspected(download, beginning).await,
        };
        let plain = match coding {
            Coding::Known(mut decoder) => decoder.decode(body.clone(), |size| allowance.resize(size)).map(Bytes::from),
            _ => Some(body.clone()),
        };
        match &plain {
            Some(plain) if has_media && !plain.is_empty() && !plain.starts_with(b"{") => {}
            Some(plain) if download.ends_by_closing() && Json::new(plain).is_cut_short() => return Err(Broken.into()),
            Some(plain) => self.inspect(plain, status),
            None => self.count_uninspected(),
        }
        let accepted = status == StatusCode::ACCEPTED && matches!(self.dialect, Dialect::Mcp);
        self.settle_all(if accepted {
            Finding::Nothing("the answer comes on another stream")
        } else {
            Finding::Answered
        });

        let trailers = download.trailers();
        let mut edits = None;
        if let Some(plain) = plain.filter(|_| !self.outbox.is_empty()) {
            body = mcp::join([&plain].into_iter().chain(&self.outbox).map(|message| &message[..]), true);
            if accepted {
                self.reply.send(protocol::json_response(StatusCode::OK, body)).await;
                return Ok(());
            }
            edits = Some(DECODED);
        }
        if !self.sent_spaces {
            let length = if trailers.is_some() { Length::Unknown } else { Length::Known(body.len() as u64) };
            self.start(download, length, edits.as_slice())?;
        }
        self.finish(body, trailers).await
    }

    fn inspect(&mut self, body: &[u8], status: StatusCode) {
        // Other good statuses may have no body.
        let promises_answer = status == StatusCode::OK;
        if let Some((api, operation)) = self.inference() {
            if promises_answer {
                self.settle_all(api.read_body(operation, body));
            }
            return;
        }
        self.read_notes();
        if let Some(finding) = blank_or_page(body).filter(|_| promises_answer) {
            let is_elsewhere = mcp::is_answered_on_stream(&self.route.target);
            return self.settle_all(if is_elsewhere {
                Finding::Nothing("the answer comes on another stream")
            } else {
                finding
            });
        }
        self.keep_result(body);
        let only_id = self.calls.first().and_then(|call| call.id()).filter(|_| !self.envelope.is_batch).cloned();
        mcp::read_messages(body, |signal| match (signal, &only_id) {
            // Whatever its id, it can answer only this call.
            (Signal::Response(_, finding) | Signal::End(finding), Some(id)) => {
                self.heed(Signal::Response(id.clone(), finding), clock::now());
            }
            (Signal::End(finding), None) => self.settle_all(finding),
            (signal, _) => self.heed(signal, clock::now()),
        });
    }

    pub fn keep_result(&mut self, message: &[u8]) {
        if let Some(stake) = self.stake.as_mut().filter(|stake| stake.wants_result && stake.result.is_none()) {
            stake.result = mcp::lasting_result(message).map(Bytes::copy_from_slice);
        }
    }

    /// The whole body, or as much as was read before it proved too large.
    async fn gather(
        &mut self,
        download: &mut Download,
        allowance: &mut Allowance,
        passes_spaces: bool,
    ) -> Result<Result<Bytes, Bytes>, Stop> {
        let declared = if let Length::Known(length) = download.length { length as usize } else { 0 };
        let mut gathered = Gathered::default();
        loop {
            if !allowance.resize(declared.max(gathered.len())) {
                return Ok(Err(gathered.into_bytes()));
            }
            let piece = if download.is_done() { None } else { self.wait(download.next()).await?? };
            let Some(piece) = piece else { return Ok(Ok(gathered.into_bytes())) };
            let is_spaces = gathered.len() == 0 && !piece.is_empty() && piece.trim_ascii_start().is_empty();
            if passes_spaces && is_spaces && !download.is_done() {
                Box::pin(self.pass_spaces(download, piece)).await?;
            } else {
                gathered.push(piece, declared);
            }
        }
    }

    async fn read_error(&mut self, download: &mut Download) -> Option<Bytes> {
        let mut allowance = Allowance::new(&self.table.config.limits);
        let body = self.gather(download, &mut allowance, false).await.ok()?.ok()?;
        decode(&download.head().ok()?.headers, body, |size| allowance.resize(size))
    }

    /// Gives the caller the upstream's head.
    pub fn start(&mut self, download: &Download, length: Length, edits: &[Edit]) -> Result<(), Stop> {
        static LOCATION: header::HeaderName = header::LOCATION;
        let head = download.head()?;
        let location = head.headers.text(&LOCATION).and_then(|location| self.route.relocate(location, self.request));
        let mut edits: SmallVec<[Edit; 4]> = edits.into();
        edits.extend(location.as_ref().map(|location| (&LOCATION, Some(location))));
        self.reply.start(head, &edits, length).map_err(|_| Stop::CallerGone)
    }
}

fn is_media(media_type: &str) -> bool {
    let kind = media_type.split('/').next().unwrap_or_default();
    ["audio", "image", "video"].iter().any(|media| kind.eq_ignore_ascii_case(media))
}

/// `None` if the body has ended, or sends nothing more by `limit`.
async fn next_before(limit: Instant, download: &mut Download) -> Result<Option<Bytes>, Broken> {
    timeout_at(limit, download.next()).await.unwrap_or(Ok(None))
}

pub fn decode(headers: &HeaderMap, body: Bytes, fits: impl FnMut(usize) -> bool) -> Option<Bytes> {
    match Coding::of(headers) {
        Coding::Known(mut decoder) => decoder.decode(body, fits).map(Bytes::from),
        _ => Some(body),
    }
}

static CONTENT_ENCODING: header::HeaderName = header::CONTENT_ENCODING;
pub static DECODED: Edit = (&CONTENT_ENCODING, None);
