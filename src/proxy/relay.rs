//! Brings an answer to the caller in one of three ways: whole, event by event, or unread.

use bytes::Bytes;
use http::{Method, StatusCode, header};
use smallvec::SmallVec;

use super::exchange::{Exchange, Stop};
use super::payload::Gathered;
use crate::breaker::Event;
use crate::clock;
use crate::config::Protocol;
use crate::policy::{Allowance, Ruling};
use crate::protocol::json::Json;
use crate::protocol::{self, Answer, Coding, Dialect, Finding, Framing, Signal, llm, mcp};
use crate::wire::{Broken, Download, Edit, HeadersExt, Length, asks_to_upgrade};

impl Exchange<'_> {
    pub async fn relay(&mut self, download: &mut Download) -> Result<(), Stop> {
        let head = download.head()?;
        let status = head.status;
        let retry_after = (status.as_u16() >= 400).then(|| protocol::retry_after(&head.headers)).flatten();
        let by_status = Finding::Status { code: status.as_u16(), retry_after };
        if status == StatusCode::SWITCHING_PROTOCOLS {
            asks_to_upgrade(self.request).then_some(()).ok_or(Broken)?;
            self.settle_all(Finding::Answered);
            self.start(download, Length::Absent, &[])?;
            return self.flush().await;
        }
        if status.is_server_error() && self.speaks_rpc() {
            let body = Box::pin(self.read_error(download)).await.unwrap_or_default();
            return Err(Stop::ServerError(by_status, status.as_u16(), body));
        }
        if !status.is_success() {
            self.recall(by_status, |_| None);
        }
        let (quota_key, now) = (self.quota_key(), clock::now());
        for call in self.calls.iter_mut().filter(|call| call.judge(by_status) != Ruling::Success) {
            call.settle(by_status, quota_key, now);
        }

        self.check_caching_headers(&head.headers);
        let framing = Framing::of(head.headers.media_type());
        let length = download.length;
        let answer = self.calls.first().map_or(Answer::Head, |pending| pending.call.answer);
        let coding = Coding::of(&head.headers);
        match (framing, answer) {
            _ if !status.is_success() || length == Length::Absent => self.pass(download, Bytes::new()).await,
            (Some(Framing::Sse), _) if self.request.method == Method::GET => self.listen(download, coding).await,
            (_, Answer::Head | Answer::Unread(_)) if self.outbox.is_empty() => self.pass(download, Bytes::new()).await,
            _ if matches!(coding, Coding::Unknown) => self.pass_uninspected(download, Bytes::new()).await,
            (Some(framing), _) => Box::pin(self.relay_events(download, framing, coding)).await,
            // Gemini streams one JSON array unless it is asked for events.
            (None, Answer::FirstToken) if length == Length::Unknown => self.pass(download, Bytes::new()).await,
            (None, _) => self.relay_whole(download, coding).await,
        }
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
            Box::pin(self.relay_events(download, Framing::Sse, coding)).await
        } else {
            self.pass(download, Bytes::new()).await
        }
    }

    /// Holds the answer until it is whole, so that a failure can still be told in its place.
    async fn relay_whole(&mut self, download: &mut Download, coding: Coding) -> Result<(), Stop> {
        let mut allowance = Allowance::new(&self.table.config.limits);
        let mut body = match self.gather(download, &mut allowance).await? {
            Ok(whole) => whole,
            Err(beginning) => return self.pass_uninspected(download, beginning).await,
        };
        let plain = match coding {
            Coding::Known(mut decoder) => decoder.decode(body.clone(), |size| allowance.resize(size)).map(Bytes::from),
            _ => Some(body.clone()),
        };
        match &plain {
            Some(plain) if download.ends_by_closing() && Json::new(plain).is_cut_short() => return Err(Broken.into()),
            Some(plain) => self.inspect(plain),
            None => self.count_uninspected(),
        }
        let accepted = download.head()?.status == StatusCode::ACCEPTED && matches!(self.dialect, Dialect::Mcp);
        self.settle_all(if accepted { Finding::Nothing } else { Finding::Answered });

        let trailers = download.trailers();
        if let Some(plain) = plain.filter(|_| !self.outbox.is_empty()) {
            body = mcp::join([&plain].into_iter().chain(&self.outbox).map(|message| &message[..]), true);
            if accepted {
                self.reply.send(protocol::json_response(StatusCode::OK, body)).await;
                return Ok(());
            }
            self.start(download, Length::Known(body.len() as u64), &[DECODED])?;
        } else {
            self.start(
                download,
                if trailers.is_some() { Length::Unknown } else { Length::Known(body.len() as u64) },
                &[],
            )?;
        }
        self.finish(body, trailers).await
    }

    fn inspect(&mut self, body: &[u8]) {
        if let Dialect::Llm(_) = self.dialect {
            return self.settle_all(llm::read_body(body));
        }
        self.read_notes();
        self.keep_result(body);
        mcp::read_messages(body, |signal| match signal {
            Signal::Response(_, finding) if !self.envelope.is_batch => self.settle_all(finding),
            signal => self.heed(signal, clock::now()),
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
    ) -> Result<Result<Bytes, Bytes>, Stop> {
        let declared = if let Length::Known(length) = download.length { length as usize } else { 0 };
        let mut gathered = Gathered::default();
        loop {
            if !allowance.resize(declared.max(gathered.len())) {
                return Ok(Err(gathered.into_bytes()));
            }
            match if download.is_done() { None } else { self.wait(download.next()).await?? } {
                Some(piece) => gathered.push(piece, declared),
                None => return Ok(Ok(gathered.into_bytes())),
            }
        }
    }

    async fn read_error(&mut self, download: &mut Download) -> Option<Bytes> {
        let mut allowance = Allowance::new(&self.table.config.limits);
        let body = self.gather(download, &mut allowance).await.ok()?.ok()?;
        match Coding::of(&download.head().ok()?.headers) {
            Coding::Known(mut decoder) => decoder.decode(body, |size| allowance.resize(size)).map(Bytes::from),
            _ => Some(body),
        }
    }

    pub fn count_uninspected(&self) {
        self.calls.first().inspect(|call| call.count(Event::Uninspected));
    }

    async fn pass_uninspected(&mut self, download: &mut Download, mut beginning: Bytes) -> Result<(), Stop> {
        self.count_uninspected();
        if self.outbox.is_empty() || !matches!(Coding::of(&download.head()?.headers), Coding::Identity) {
            return self.pass(download, beginning).await;
        }
        // A batch's refusals go in at the start of the array.
        while beginning.trim_ascii().is_empty() {
            beginning = self.wait(download.next()).await??.ok_or(Broken)?;
        }
        if let Some(members) = beginning.trim_ascii_start().strip_prefix(b"[") {
            beginning = [b"[", &mcp::join(self.outbox.iter().map(|message| &message[..]), false)[..], b",", members]
                .concat()
                .into();
        }
        self.start(download, Length::Unknown, &[])?;
        self.pass_body(download, beginning).await
    }

    async fn pass(&mut self, download: &mut Download, beginning: Bytes) -> Result<(), Stop> {
        self.start(download, download.length, &[])?;
        let now = clock::now();
        for call in self.calls.iter_mut().filter(|call| call.call.answer != Answer::FirstToken) {
            call.deadline.delivered(now);
            call.permit.iter_mut().for_each(|permit| permit.answered(now));
        }
        self.pass_body(download, beginning).await
    }

    /// Forwards each piece as it comes, under `idle`.
    pub async fn pass_body(&mut self, download: &mut Download, mut piece: Bytes) -> Result<(), Stop> {
        let mut passed = 0;
        while !download.is_done() {
            passed += piece.len() as u64;
            if download.length == Length::Known(passed) {
                // An HTTP/2 stream may end later than its body, and the caller need not wait for that.
                self.settle_all(Finding::Answered);
            }
            self.write(piece).await?;
            piece = Bytes::new();
            let Some(next) = self.wait(download.next()).await?? else { break };
            let is_llm_stream = self.calls.iter().any(|pending| pending.call.answer == Answer::FirstToken);
            if let Some(finding) = is_llm_stream.then(|| llm::read_piece(&next)).flatten() {
                self.settle_all(finding);
            }
            let now = clock::now();
            for call in &mut self.calls {
                match call.call.answer {
                    Answer::FirstToken if next.trim_ascii().len() > 1 => call.token(now),
                    Answer::FirstToken => {}
                    _ if next.is_empty() => {}
                    _ => call.deadline.delivered(now),
                }
            }
            piece = next;
        }
        // Before the last byte leaves, so that the caller's next call meets the result.
        self.settle_all(Finding::Answered);
        self.finish(piece, download.trailers()).await
    }

    /// Gives the caller the upstream's head.
    pub fn start(&mut self, download: &Download, length: Length, edits: &[Edit]) -> Result<(), Stop> {
        static LOCATION: header::HeaderName = header::LOCATION;
        let head = download.head()?;
        let location = head.headers.text(&LOCATION).and_then(|location| self.route.relocate(location, self.request));
        let mut edits: SmallVec<[Edit; 4]> = edits.into();
        edits.extend(location.as_ref().map(|location| (&LOCATION, Some(location))));
        if self.stake.is_none() {
            self.payload.release();
        }
        self.reply.start(head, &edits, length).map_err(|_| Stop::CallerGone)
    }
}

static CONTENT_ENCODING: header::HeaderName = header::CONTENT_ENCODING;
pub static DECODED: Edit = (&CONTENT_ENCODING, None);
