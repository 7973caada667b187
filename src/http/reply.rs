//! The way back to the caller. A reply that is never finished is aborted, so that it cannot look complete.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use h2::server::SendResponse;
use http::{HeaderMap, Method, Response, StatusCode, Version, header};

use super::next_hop::{NextHop, put, put_header};
use super::sink::Http1Sink;
use super::socket::Writer;
use super::{Drain, Edit, Error, HeadersExt, Length, RequestHeader, ResponseHeader, Sink};

pub struct Reply {
    sink: Sink,
    /// Set for an HTTP/2 caller.
    respond: Option<SendResponse<Bytes>>,
    drain: Arc<Drain>,
    status: Option<StatusCode>,
    is_finished: bool,
    /// The request is a HEAD.
    wants_no_body: bool,
    is_http10: bool,
    owes_continue: bool,
    pub(super) keep_alive: bool,
}

impl Reply {
    pub(super) fn http1(writer: Writer, drain: Arc<Drain>) -> Self {
        Self::new(Sink::Http1(Http1Sink::new(writer)), None, drain)
    }

    pub(super) fn http2(respond: SendResponse<Bytes>, drain: Arc<Drain>) -> Self {
        Self::new(Sink::Closed, Some(respond), drain)
    }

    fn new(sink: Sink, respond: Option<SendResponse<Bytes>>, drain: Arc<Drain>) -> Self {
        Self {
            sink,
            respond,
            drain,
            status: None,
            is_finished: false,
            wants_no_body: false,
            is_http10: false,
            owes_continue: false,
            keep_alive: false,
        }
    }

    /// Makes this the reply to `request`. An HTTP/1.1 connection uses one `Reply` for all its requests.
    pub(super) fn prepare(&mut self, request: &RequestHeader, keep_alive: bool) {
        self.status = None;
        self.is_finished = false;
        self.wants_no_body = request.method == Method::HEAD;
        self.is_http10 = request.version < Version::HTTP_11;
        self.owes_continue = !self.is_http10 && request.headers.lists(header::EXPECT, "100-continue");
        self.keep_alive = keep_alive;
    }

    /// `None` until a head has been given.
    pub fn status(&self) -> Option<StatusCode> {
        self.status
    }

    pub fn owes_continue(&self) -> bool {
        self.owes_continue
    }

    /// Asks a caller that sent `Expect: 100-continue` for its body.
    pub async fn send_continue(&mut self) -> Result<(), Error> {
        if !self.owes_continue {
            return Ok(());
        }
        self.owes_continue = false;
        if let Some(respond) = &mut self.respond {
            let mut response = Response::new(());
            *response.status_mut() = StatusCode::CONTINUE;
            respond.send_informational(response)?;
        } else if let Sink::Http1(sink) = &mut self.sink {
            sink.gathered.extend_from_slice(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
        self.sink.flush().await
    }

    /// Queues the head, which leaves with the first flush.
    pub fn start(&mut self, head: &ResponseHeader, edits: &[Edit], length: Length) -> Result<(), Error> {
        self.status = Some(head.status);
        let headers = NextHop::new(&head.headers, edits, length);
        let has_body = !self.wants_no_body && !length.is_empty();
        let Some(respond) = &mut self.respond else {
            return self.start_http1(head, &headers, has_body && length == Length::Unknown);
        };
        let mut response = Response::new(());
        *response.status_mut() = head.status;
        *response.headers_mut() = headers.to_map();
        let stream = respond.send_response(response, !has_body)?;
        self.sink = if has_body { Sink::http2(stream) } else { Sink::Closed };
        Ok(())
    }

    fn start_http1(&mut self, head: &ResponseHeader, headers: &NextHop, is_open_ended: bool) -> Result<(), Error> {
        let Sink::Http1(sink) = &mut self.sink else { return Err(Error::Closed) };
        sink.is_chunked = is_open_ended && !self.is_http10;
        let ends_by_closing = is_open_ended && self.is_http10;
        // A caller that was never asked for its body may still send it.
        self.keep_alive &= self.drain.is_accepting() && !self.owes_continue && !ends_by_closing;

        let out = &mut sink.gathered;
        let phrase = head.get_reason_phrase().unwrap_or_default();
        put(out, [b"HTTP/1.1 ", head.status.as_str().as_bytes(), b" ", phrase.as_bytes(), b"\r\n"]);
        headers.write_http1(head.case_header_iter().map(|(name, _)| name.as_slice()), out);
        if sink.is_chunked {
            put_header(out, b"Transfer-Encoding", b"chunked");
        }
        if head.status == StatusCode::SWITCHING_PROTOCOLS
            && let Some(protocol) = head.headers.get(header::UPGRADE)
        {
            put(out, [b"Connection: Upgrade\r\nUpgrade: ", protocol.as_bytes(), b"\r\n"]);
        } else if !self.keep_alive {
            put_header(out, b"Connection", b"close");
        } else if self.is_http10 {
            put_header(out, b"Connection", b"keep-alive");
        }
        out.extend_from_slice(b"\r\n");
        Ok(())
    }

    pub async fn write(&mut self, piece: Bytes) -> Result<(), Error> {
        if self.wants_no_body { Ok(()) } else { self.sink.write(piece).await }
    }

    pub fn needs_flush(&self) -> bool {
        self.sink.needs_flush()
    }

    pub async fn flush(&mut self) -> Result<(), Error> {
        self.sink.flush().await
    }

    /// See [`Sink::join_burst`].
    pub async fn join_burst(&mut self) {
        self.sink.join_burst().await;
    }

    pub async fn finish(&mut self, last: Bytes, trailers: Option<HeaderMap>) -> Result<(), Error> {
        if !self.wants_no_body {
            self.sink.push(last);
        }
        self.sink.end(trailers);
        self.sink.flush().await?;
        self.is_finished = true;
        Ok(())
    }

    /// Sends a whole response. A caller that has left is not an error.
    pub async fn send(&mut self, response: Response<Bytes>) {
        let (head, body) = response.into_parts();
        let sending = async {
            self.start(&head.into(), &[], Length::Known(body.len() as u64))?;
            self.finish(body, None).await
        };
        if let Err(error) = sending.await {
            tracing::debug!(%error, "cannot write to a caller");
        }
    }

    /// Ends when an HTTP/2 caller resets its stream. An HTTP/1.1 caller's leaving shows in its body.
    pub async fn reset_by_caller(&mut self) {
        poll_fn(|context| match (&mut self.sink, &mut self.respond) {
            (Sink::Http2(sink), _) => sink.stream.poll_reset(context).map(drop),
            (_, Some(respond)) if self.status.is_none() => respond.poll_reset(context).map(drop),
            _ => Poll::Pending,
        })
        .await;
    }

    pub(super) fn take_writer(&mut self) -> Option<Writer> {
        match std::mem::replace(&mut self.sink, Sink::Closed) {
            Sink::Http1(sink) => Some(sink.writer),
            _ => None,
        }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.is_finished
    }

    pub(super) fn abort(self) {
        match (self.sink, self.respond) {
            // HTTP/1.0 has no chunks, so a plain close would look like the end of the body.
            (Sink::Http1(sink), _) if self.is_http10 => sink.writer.reset(),
            (Sink::Http2(mut sink), _) => sink.stream.send_reset(h2::Reason::INTERNAL_ERROR),
            (_, Some(mut respond)) => respond.send_reset(h2::Reason::INTERNAL_ERROR),
            _ => {}
        }
    }
}
