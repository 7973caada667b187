//! Relays a stream event by event.
//!
//! Only whole events go out, so that the proxy can always add one of its own: clients hang on an
//! error that follows half an event, and take a stream that just ends for a complete answer.

use std::future::pending;

use bytes::Bytes;
use futures_util::future::Either;
use http::Method;

use super::exchange::{Exchange, Stop};
use super::relay::DECODED;
use super::sessions::{Inbox, Mail, Parked};
use crate::breaker::Time;
use crate::clock;
use crate::http::{Broken, Download, Length};
use crate::policy::Allowance;
use crate::protocol::json::Json;
use crate::protocol::mcp::{self, Resumption};
use crate::protocol::{Coding, Dialect, Finding, Framing, Signal, Splitter, Trouble};

struct Stream {
    framing: Framing,
    splitter: Splitter,
    allowance: Allowance,
    resumption: Resumption,
    inbox: Option<Inbox>,
    /// An event too large to hold is on its way through.
    large_event: Option<Ends>,
    /// A GET stream has turned out not to be MCP's.
    is_foreign: bool,
}

/// The first and the last bytes of an event.
struct Ends(Vec<u8>, Vec<u8>);

impl<'a> Exchange<'a> {
    /// `beginning` is what has been read of a stream that is not compressed.
    pub async fn relay_events(
        &mut self,
        download: &mut Download,
        framing: Framing,
        coding: Coding,
        beginning: Bytes,
    ) -> Result<(), Stop> {
        let mut decoder = if let Coding::Known(decoder) = coding { Some(decoder) } else { None };
        let mut stream = self.begin_stream(download, framing, decoder.is_some())?;
        self.feed(&mut stream, beginning).await?;
        let ended = loop {
            self.send_outbox(&stream).await?;
            let piece = match self.wait(next(download, &mut stream)).await {
                Ok(Either::Left(Ok(piece))) => piece,
                Ok(Either::Left(Err(broken))) => break Err(broken),
                Ok(Either::Right(mail)) => {
                    self.read_mail(mail);
                    continue;
                }
                Err(Stop::Deadline) if stream.large_event.is_none() => {
                    self.expire(clock::now(), framing);
                    if self.calls.is_empty() {
                        return self.end_stream(&stream, download).await;
                    }
                    continue;
                }
                Err(Stop::ShuttingDown) if stream.large_event.is_none() => {
                    self.cut_off_stream(framing);
                    return self.end_stream(&stream, download).await;
                }
                Err(stop) => return Err(stop),
            };
            let is_last = piece.is_none();
            match &mut decoder {
                None => self.feed(&mut stream, piece.unwrap_or_default()).await?,
                Some(decoder) => {
                    decoder.push(piece);
                    let damaged = loop {
                        match decoder.pull() {
                            Ok(Some(plain)) => self.feed(&mut stream, plain).await?,
                            ended => break ended.is_err(),
                        }
                        tokio::task::consume_budget().await;
                    };
                    if damaged {
                        break Err(Broken);
                    }
                }
            }
            if self.reply.held().is_some() && self.stake.as_ref().is_some_and(|stake| stake.failed()) {
                return self.end_stream(&stream, download).await;
            } else if stream.is_foreign {
                return self.pass_body(download, stream.splitter.take_rest()).await;
            } else if is_last {
                break Ok(());
            }
        };
        self.upstream_ended(&mut stream, ended).await?;
        self.end_stream(&stream, download).await
    }

    fn begin_stream(&mut self, download: &Download, framing: Framing, decoded: bool) -> Result<Stream, Stop> {
        if self.reply.status().is_none() {
            self.start(download, Length::Unknown, decoded.then_some(DECODED).as_slice())?;
        }
        for call in &mut self.calls {
            if call.call.rpc.as_ref().is_some_and(|rpc| rpc.method == mcp::Method::Listen) {
                call.listen(Finding::Answered, clock::now());
            }
        }
        Ok(Stream {
            framing,
            splitter: Splitter::new(framing),
            allowance: Allowance::new(&self.table.config.limits),
            resumption: Resumption::new(&self.request.headers),
            inbox: None,
            large_event: None,
            is_foreign: false,
        })
    }

    async fn feed(&mut self, stream: &mut Stream, piece: Bytes) -> Result<(), Stop> {
        let now = clock::now();
        self.read_notes();
        stream.splitter.push(piece);
        while let Some(mut event) = stream.splitter.next_event() {
            if stream.large_event.is_some() || event.len() > self.table.config.limits.max_inspected_body {
                self.look_away(stream, &event, now);
                stream.large_event.take().inspect(|ends| self.guess(ends, now));
            } else if let Some(rewritten) = self.read_event(stream, &event, now) {
                event = rewritten;
            }
            self.write(event).await?;
        }
        if stream.large_event.is_some() || !stream.allowance.resize(stream.splitter.held()) {
            let part = stream.splitter.take_rest();
            self.look_away(stream, &part, now);
            stream.allowance.resize(0);
            self.write(part).await?;
        }
        Ok(())
    }

    /// No error can be sent in the middle of an event, so deadlines wait while one moves.
    fn look_away(&mut self, stream: &mut Stream, part: &[u8], now: Time) {
        const END: usize = 256;
        let Ends(_, last) = stream.large_event.get_or_insert_with(|| {
            self.count_uninspected();
            Ends(part.get(..END).unwrap_or(part).to_vec(), Vec::new())
        });
        last.extend_from_slice(part.get(part.len().saturating_sub(END)..).unwrap_or_default());
        last.drain(..last.len().saturating_sub(END));
        self.calls.iter_mut().filter(|_| !part.is_empty()).for_each(|call| call.deadline.restart(now));
    }

    /// An event that went by unread may have been a token, or the answer itself.
    fn guess(&mut self, Ends(first, last): &Ends, now: Time) {
        let shown = self.calls.iter().filter_map(|call| call.id()).find(|id| mcp::ends_show(id, first, last));
        match (shown.cloned(), self.calls.as_mut_slice()) {
            (Some(id), _) => self.heed(Signal::Response(id, Finding::Answered), now),
            (None, [only]) => only.saw_unknown(now),
            (None, _) => {}
        }
    }

    /// Gives other bytes if the event must not go out as it came.
    fn read_event(&mut self, stream: &mut Stream, raw: &[u8], now: Time) -> Option<Bytes> {
        let event = stream.framing.parse(raw);
        if self.request.method == Method::GET && stream.inbox.is_none() && !stream.is_foreign {
            if let Some(endpoint) = mcp::endpoint(&event) {
                let target = self.route.resolve(endpoint)?;
                let inbox = self.route.upstream.sessions.open_mailbox(
                    self.route.visible(&target),
                    target,
                    self.route.endpoint.clone(),
                );
                let mailbox = self.route.mailbox.insert(stream.inbox.insert(inbox).mailbox.clone());
                self.dialect = Dialect::Mcp;
                return Some(mcp::with_endpoint(raw, endpoint, &mailbox.visible));
            }
            stream.is_foreign = !matches!(self.dialect, Dialect::Mcp) && !event.data.is_empty();
        }
        if self.is_late_response(&event.data) {
            return Some(Bytes::new());
        } else if matches!(self.dialect, Dialect::Mcp) {
            stream.resumption.follow(&event);
        }
        // A 2024 stream carries the whole session, so a message on it may be about any call.
        let is_about_calls = matches!(self.dialect, Dialect::Mcp) && !event.data.is_empty() && stream.inbox.is_none();
        for call in &mut self.calls {
            call.deadline.heard(now);
            if is_about_calls {
                call.deadline.show_life();
            }
        }
        self.dialect.read_event(&event, |signal| self.heed(signal, now));
        if self.stake.is_some() && matches!(self.dialect, Dialect::Mcp) && !event.data.is_empty() {
            self.keep_result(&event.data);
            self.stake.iter_mut().for_each(|stake| stake.spoke = true);
        }
        None
    }

    async fn send_outbox(&mut self, stream: &Stream) -> Result<(), Stop> {
        self.hold_exit();
        if stream.large_event.is_none() {
            for message in std::mem::take(&mut self.outbox) {
                self.write(if matches!(self.dialect, Dialect::Mcp) { mcp::as_event(&message) } else { message })
                    .await?;
            }
        }
        Ok(())
    }

    /// Settles every call that is left, or leaves it for the client to resume.
    async fn upstream_ended(&mut self, stream: &mut Stream, ended: Result<(), Broken>) -> Result<(), Stop> {
        let now = clock::now();
        if let Some(inbox) = &mut stream.inbox {
            inbox.receiver.close();
            std::iter::from_fn(|| inbox.receiver.try_recv().ok()).for_each(|mail| self.read_mail(mail));
        }
        self.read_notes();
        if stream.large_event.is_some() {
            return Err(Broken.into());
        } else if ended.is_ok() {
            self.read_last_event(stream, now).await?;
        }
        let only_listened = self.calls.iter().any(|call| call.id().is_none() && call.deadline.is_lifted());
        self.calls.retain(|call| match call.call.rpc.as_ref().map(|rpc| rpc.method) {
            None => !call.deadline.is_lifted(),
            Some(method) => method != mcp::Method::Listen || ended.is_err(),
        });
        if let Some(point) =
            stream.resumption.point(&self.request.headers).filter(|_| ended.is_ok() && stream.inbox.is_none())
            && self.calls.iter().any(|call| call.owed && !call.stream.may_be_answered())
        {
            let calls = self.calls.drain(..).filter(|call| call.owed).collect();
            let parked = Parked { calls, questions: std::mem::take(&mut self.questions), notes_read: self.notes_read };
            self.route.upstream.sessions.park(self.session(), point, parked);
        }
        for mut call in std::mem::take(&mut self.calls).into_iter().filter(|call| call.owed) {
            if call.stream.is_complete || (call.stream.may_be_answered() && ended.is_ok()) {
                call.end(Finding::Answered, now);
            } else {
                call.end(Finding::Cut, now);
                self.tell_in_stream(&call, Trouble::Cut, stream.framing);
                // A retry has the same id, and could overtake the cancellation.
                let may_retry = self.reply.held().is_some() && call.settings.recovery.retry.is_some();
                if stream.resumption.is_offered() && !may_retry {
                    self.cancel(&call, "The stream broke");
                }
            }
        }
        if only_listened && ended.is_err() {
            self.send_outbox(stream).await?;
            self.flush().await?;
            return Err(Broken.into());
        }
        Ok(())
    }

    /// Some servers leave out the blank line after their last event. Anything else that is left
    /// over is half an event, and is dropped if an error must follow.
    async fn read_last_event(&mut self, stream: &mut Stream, now: Time) -> Result<(), Stop> {
        let rest = stream.splitter.take_rest();
        if let Some(finding) = self.read_mislabelled(&rest) {
            self.settle_all(finding);
            return self.write(rest).await;
        }
        let awaited = |calls: &[super::pending::Pending]| {
            calls
                .iter()
                .filter(|call| call.owed && !call.deadline.is_lifted() && !call.stream.may_be_answered())
                .count()
        };
        let (before, dialect) = (awaited(&self.calls), self.dialect);
        // Half of an event is not an unknown format.
        let mut is_whole = rest.trim_ascii().is_empty() || rest.starts_with(b":");
        dialect.read_event(&stream.framing.parse(&rest), |signal| {
            if signal != Signal::Unknown {
                is_whole = true;
                self.heed(signal, now);
            }
        });
        self.calls.iter_mut().for_each(|call| call.stream.may_end &= is_whole);
        let after = awaited(&self.calls);
        if after < before && matches!(self.dialect, Dialect::Mcp) {
            self.write([&rest[..], b"\n\n"].concat().into()).await
        } else if after == 0 {
            self.write(rest).await
        } else {
            Ok(())
        }
    }

    /// Judges a whole JSON answer that came with a stream's media type.
    fn read_mislabelled(&self, body: &[u8]) -> Option<Finding> {
        let (Dialect::Llm(api), [only]) = (self.dialect, self.calls.as_slice()) else { return None };
        let is_all = only.owed && !only.stream.is_understood && !only.deadline.is_answered();
        let is_json = matches!(body.trim_ascii_start().first(), Some(b'{' | b'[')) && !Json::new(body).is_cut_short();
        if is_all && is_json { Some(api.read_body(only.call.operation?, body)) } else { None }
    }

    async fn end_stream(&mut self, stream: &Stream, download: &mut Download) -> Result<(), Stop> {
        self.send_outbox(stream).await?;
        self.busy.set(true);
        self.finish(Bytes::new(), download.trailers()).await
    }
}

/// Mail comes first: a call is always handed over before its answer can arrive.
async fn next(download: &mut Download, stream: &mut Stream) -> Either<Result<Option<Bytes>, Broken>, Mail> {
    let mail = async {
        match &mut stream.inbox {
            Some(inbox) => inbox.receiver.recv().await,
            None => pending().await,
        }
    };
    tokio::select! {
        biased;
        Some(mail) = mail => Either::Right(mail),
        piece = download.next() => Either::Left(piece),
    }
}
