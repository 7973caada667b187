//! The way back to the caller.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use h2::server::SendResponse;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version, header};

use super::headers::{Crossing, put, put_header};
use super::sink::Output;
use super::socket::{Reader, Socket, Writer};
use super::{Broken, Drain, Edit, HeadersExt, Held, Length, RequestHeader, ResponseHeader, Sink};

pub struct Reply {
    pub sink: Sink,
    respond: Option<SendResponse<Bytes>>,
    drain: Arc<Drain>,
    status: Option<StatusCode>,
    held: Option<Box<Held>>,
    /// The media type of a head that has gone out while its body is still held.
    sent_ahead: Option<Box<str>>,
    finished: bool,
    headless: bool,
    legacy: bool,
    pub(super) keep_alive: bool,
    pub(super) owes_continue: bool,
}

impl Reply {
    pub(super) fn http1(writer: Writer, drain: Arc<Drain>) -> Self {
        Self::new(Sink::Http1(Output::new(writer)), None, drain)
    }

    pub(super) fn http2(respond: SendResponse<Bytes>, drain: Arc<Drain>) -> Self {
        Self::new(Sink::Closed, Some(respond), drain)
    }

    fn new(sink: Sink, respond: Option<SendResponse<Bytes>>, drain: Arc<Drain>) -> Self {
        let [finished, headless, legacy, keep_alive, owes_continue] = [false; 5];
        Self {
            sink,
            respond,
            drain,
            status: None,
            held: None,
            sent_ahead: None,
            finished,
            headless,
            legacy,
            keep_alive,
            owes_continue,
        }
    }

    pub(super) fn prepare(&mut self, request: &RequestHeader, keep_alive: bool) {
        self.status = None;
        self.sent_ahead = None;
        self.finished = false;
        self.headless = request.method == Method::HEAD;
        self.legacy = request.version < Version::HTTP_11;
        self.keep_alive = keep_alive;
        self.owes_continue = !self.legacy && request.headers.lists(header::EXPECT, "100-continue");
    }

    /// `None` until a head has been given.
    pub fn status(&self) -> Option<StatusCode> {
        self.status
    }

    pub fn owes_continue(&self) -> bool {
        self.owes_continue
    }

    /// Asks a caller that sent `Expect: 100-continue` for its body.
    pub async fn proceed(&mut self) -> Result<(), Broken> {
        if !std::mem::take(&mut self.owes_continue) {
            return Ok(());
        }
        if let Some(respond) = &mut self.respond {
            respond.send_informational(http::Response::builder().status(StatusCode::CONTINUE).body(())?)?;
        } else if let Sink::Http1(output) = &mut self.sink {
            output.buffer.extend_from_slice(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
        self.sink.flush().await
    }

    /// Gives the head, which leaves with the first flush.
    pub fn start(&mut self, head: &ResponseHeader, edits: &[Edit], length: Length) -> Result<(), Broken> {
        self.status = Some(head.status);
        if let Some(held) = &mut self.held {
            held.start(head, edits, length);
            return Ok(());
        }
        let crossing = Crossing { headers: &head.headers, edits, length };
        let bodiless = self.headless || matches!(length, Length::Absent | Length::Known(0));
        if let Some(respond) = &mut self.respond {
            let mut response = http::Response::new(());
            *response.status_mut() = head.status;
            *response.headers_mut() = crossing.to_h2();
            let stream = respond.send_response(response, bodiless)?;
            self.sink = if bodiless { Sink::Closed } else { Sink::Http2(stream) };
            return Ok(());
        }
        let Sink::Http1(Output { buffer, chunked, .. }) = &mut self.sink else { return Err(Broken) };
        let open_ended = length == Length::Unknown && !bodiless;
        *chunked = open_ended && !self.legacy;
        self.keep_alive &= self.drain.is_accepting() && !self.owes_continue && !(open_ended && self.legacy);

        let phrase = head.get_reason_phrase().unwrap_or_default();
        put(buffer, [b"HTTP/1.1 ", head.status.as_str().as_bytes(), b" ", phrase.as_bytes(), b"\r\n"]);
        crossing.write_h1(head.case_header_iter().map(|(name, _)| name.as_slice()), buffer);
        if *chunked {
            put_header(buffer, b"Transfer-Encoding", b"chunked");
        }
        match head.headers.get(header::UPGRADE).filter(|_| head.status == StatusCode::SWITCHING_PROTOCOLS) {
            Some(protocol) => put(buffer, [b"Connection: Upgrade\r\nUpgrade: ", protocol.as_bytes(), b"\r\n"]),
            None if !self.keep_alive => put_header(buffer, b"Connection", b"close"),
            None if self.legacy => put_header(buffer, b"Connection", b"keep-alive"),
            None => {}
        }
        buffer.extend_from_slice(b"\r\n");
        Ok(())
    }

    pub async fn write(&mut self, piece: Bytes) -> Result<(), Broken> {
        match &mut self.held {
            Some(held) => held.push(piece),
            None => self.sink.write(piece).await?,
        }
        Ok(())
    }

    /// From here on nothing reaches the caller until [`Self::release`].
    pub fn hold(&mut self, held: Held) {
        self.held = Some(held.into());
    }

    pub fn held(&self) -> Option<&Held> {
        self.held.as_deref()
    }

    /// Leaves the reply as if it had not begun. `None` if it was released.
    pub fn take_held(&mut self) -> Option<Held> {
        let held = self.held.take()?;
        self.status = None;
        Some(*held)
    }

    /// Sends the held head, unless an earlier one has gone, and `filler`. The body stays held.
    pub async fn send_ahead(&mut self, filler: Bytes) -> Result<(), Broken> {
        if self.sent_ahead.is_none() {
            let held = self.held.take().ok_or(Broken)?;
            let (head, _) = held.head.as_ref().ok_or(Broken)?;
            self.start_served_by(head, held.served_by.as_ref(), Length::Unknown)?;
            self.sent_ahead = Some(head.headers.media_type().into());
            self.held = Some(held);
        }
        self.sink.write(filler).await?;
        self.sink.flush().await
    }

    pub fn sent_ahead(&self) -> Option<&str> {
        self.sent_ahead.as_deref()
    }

    /// Whether the held body can follow the head that was sent ahead, if one was.
    pub fn fits_sent_head(&self) -> bool {
        let Some(sent) = self.sent_ahead() else { return true };
        self.held().and_then(|held| held.head.as_ref()).is_some_and(|(head, _)| {
            let is_compressed = head.headers.contains_key(header::CONTENT_ENCODING);
            head.status == StatusCode::OK && !is_compressed && head.headers.media_type().eq_ignore_ascii_case(sent)
        })
    }

    fn start_served_by(
        &mut self,
        head: &ResponseHeader,
        by: Option<&HeaderValue>,
        length: Length,
    ) -> Result<(), Broken> {
        static SERVED_BY: header::HeaderName = header::HeaderName::from_static("x-fuseline-served-by");
        self.start(head, by.map(|name| (&SERVED_BY, Some(name))).as_slice(), length)
    }

    pub async fn release(&mut self) -> Result<(), Broken> {
        let Some(Held { head: Some((head, length)), pieces, end, served_by, .. }) = self.take_held() else {
            return Ok(());
        };
        match self.sent_ahead {
            Some(_) => self.status = Some(StatusCode::OK),
            None => self.start_served_by(&head, served_by.as_ref(), length)?,
        }
        for piece in pieces {
            if !self.headless {
                self.sink.write(piece).await?;
            }
        }
        match end {
            Some(trailers) => self.finish(Bytes::new(), trailers).await,
            None => self.sink.flush().await,
        }
    }

    /// A reply that is never finished is aborted, so that it cannot look complete.
    pub async fn finish(&mut self, last: Bytes, trailers: Option<HeaderMap>) -> Result<(), Broken> {
        if let Some(held) = &mut self.held {
            held.push(last);
            held.end = Some(trailers);
            return Ok(());
        }
        self.sink.finish(if self.headless { Bytes::new() } else { last }, trailers).await?;
        self.finished = true;
        Ok(())
    }

    /// Sends a whole response. A caller that has left is not an error.
    pub async fn send(&mut self, response: http::Response<Bytes>) {
        let (head, body) = response.into_parts();
        if self.start(&head.into(), &[], Length::Known(body.len() as u64)).is_ok() {
            let _ = self.finish(body, None).await;
        }
    }

    /// Ends when an HTTP/2 caller resets its stream. An HTTP/1.1 caller's leaving shows in its body.
    pub async fn reset_by_caller(&mut self) {
        poll_fn(|context| match (&mut self.sink, &mut self.respond) {
            (Sink::Http2(stream), _) => stream.poll_reset(context).map(drop),
            (_, Some(respond)) if self.status.is_none() || self.held.is_some() => respond.poll_reset(context).map(drop),
            _ => Poll::Pending,
        })
        .await;
    }

    pub(super) fn into_socket(self, reader: Box<Reader>) -> Option<Socket> {
        let Sink::Http1(output) = self.sink else { return None };
        Some(Socket { reader, writer: output.writer })
    }

    pub(super) fn is_finished(&self) -> bool {
        self.finished
    }

    pub(super) fn abort(mut self) {
        match self.sink {
            Sink::Http1(output) if self.legacy => output.writer.reset(),
            Sink::Http2(mut stream) => stream.send_reset(h2::Reason::INTERNAL_ERROR),
            _ => self.respond.iter_mut().for_each(|respond| respond.send_reset(h2::Reason::INTERNAL_ERROR)),
        }
    }
}
