//! One request from a caller, with the way back.

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, Method, Version, header};
use pingora_core::protocols::http::v1::server::HttpSession;

use super::sized::SizedBody;
use super::socket::{Keep, Reader};
use super::{Broken, HeadersExt, Length, Reply, RequestHeader, ResponseHeader, Sink, Socket};

pub struct Caller {
    pub head: RequestHeader,
    pub body: RequestBody,
    pub reply: Reply,
}

pub struct RequestBody {
    pub(super) source: Source,
    pub length: Length,
    trailers: Option<HeaderMap>,
    /// After a framing error a session says that the body is done, and would take the rest for a request.
    is_broken: bool,
}

pub(super) enum Source {
    Sized(SizedBody),
    Chunked(Box<HttpSession>),
    Http2(h2::RecvStream),
    Taken,
}

impl Caller {
    /// The whole body, unless it is broken, slow or larger than `limit`.
    pub async fn collect(&mut self, limit: usize) -> Option<Vec<u8>> {
        self.reply.proceed().await.ok()?;
        let reading = async {
            let mut body = Vec::new();
            while let Some(piece) = self.body.next().await.ok()? {
                (body.len() + piece.len() <= limit).then(|| body.extend_from_slice(&piece))?;
            }
            Some(body)
        };
        tokio::time::timeout(std::time::Duration::from_secs(30), reading).await.ok()?
    }

    /// Answers CONNECT, and takes over the connection.
    pub async fn accept_tunnel(&mut self) -> Option<Socket> {
        self.reply.keep_alive = true;
        self.reply.start(&ResponseHeader::build(200, None).ok()?, &[], Length::Absent).ok()?;
        self.reply.sink.flush().await.ok()?;
        self.take_socket()
    }

    /// The whole connection, after a 101 or an answer to CONNECT has been flushed.
    pub fn take_socket(&mut self) -> Option<Socket> {
        let source = std::mem::replace(&mut self.body.source, Source::Taken);
        let sink = std::mem::replace(&mut self.reply.sink, Sink::Closed);
        let (Source::Sized(body), Sink::Http1(output)) = (source, sink) else { return None };
        Some(Socket { reader: body.reader, writer: output.writer })
    }
}

/// The protocol that a request asks to switch to. An offer of h2c is ignored, as servers may:
/// accepting it would hide the calls that follow.
pub(super) fn upgrade(head: &RequestHeader) -> Option<&http::HeaderValue> {
    let protocol = head.headers.get(header::UPGRADE)?;
    let asks = head.version == Version::HTTP_11 && head.headers.lists(header::CONNECTION, "upgrade");
    let may = head.method == Method::GET && !head.headers.contains_key(header::TRANSFER_ENCODING);
    (asks && may && !head.headers.lists(header::UPGRADE, "h2c")).then_some(protocol)
}

pub fn asks_to_upgrade(head: &RequestHeader) -> bool {
    upgrade(head).is_some()
}

/// `GET /`, which costs no allocation.
pub(super) fn blank_head() -> RequestHeader {
    http::Request::new(()).into_parts().0.into()
}

impl RequestBody {
    /// Takes the head out of a session that has just read it. Only a chunked body needs the session any longer.
    pub(super) fn http1(
        mut session: Box<HttpSession>,
        head_size: usize,
        length: Length,
    ) -> Option<(RequestHeader, Self)> {
        let is_chunked = length == Length::Unknown && session.req_header().method != Method::CONNECT;
        if is_chunked {
            // The session learns the body's framing from the head, so it must do that first.
            session.is_body_done();
            Reader::of(session.stream())?.keep(Keep::Tail);
        }
        let head = std::mem::replace(session.req_header_mut(), blank_head());
        let source = if is_chunked {
            Source::Chunked(session)
        } else {
            let mut reader = Reader::back_from(session.into_inner())?;
            reader.rewind_to(head_size);
            Source::Sized(SizedBody { reader, left: if let Length::Known(length) = length { length } else { 0 } })
        };
        Some((head, Self { source, length, trailers: None, is_broken: false }))
    }

    pub(super) fn http2(stream: h2::RecvStream, headers: &HeaderMap) -> Self {
        let length = match headers.content_length() {
            Some(length) if !headers.contains_key(header::TRAILER) => Length::Known(length),
            None if stream.is_end_stream() => Length::Absent,
            _ => Length::Unknown,
        };
        Self { source: Source::Http2(stream), length, trailers: None, is_broken: false }
    }

    /// Cancel-safe. A piece may be empty.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Broken> {
        match &mut self.source {
            _ if self.is_broken => Err(Broken),
            Source::Chunked(session) => Ok(session.read_body_bytes().await.inspect_err(|_| self.is_broken = true)?),
            Source::Http2(stream) => super::next_frame(stream, &mut self.trailers).await,
            Source::Sized(body) => body.next().await,
            Source::Taken => Ok(None),
        }
    }

    /// Adds the next piece to `buffer`, with no copy where that can be done.
    pub async fn read_into(&mut self, buffer: &mut BytesMut) -> Result<(), Broken> {
        match &mut self.source {
            Source::Sized(body) => body.read_into(buffer).await?,
            _ => buffer.extend_from_slice(&self.next().await?.ok_or(Broken)?),
        }
        Ok(())
    }

    pub fn is_done(&mut self) -> bool {
        match &mut self.source {
            Source::Chunked(session) => !self.is_broken && session.is_body_done(),
            Source::Http2(stream) => stream.is_end_stream(),
            Source::Sized(body) => body.left == 0,
            Source::Taken => true,
        }
    }

    pub fn trailers(&self) -> Option<HeaderMap> {
        match &self.source {
            Source::Chunked(session) => Reader::of(session.stream())?.trailers(),
            _ => self.trailers.clone(),
        }
    }

    /// Discards what is left of the body, and ends when an HTTP/1.1 caller closes its connection.
    pub async fn hung_up(&mut self) {
        match &mut self.source {
            Source::Chunked(session) => {
                while !self.is_broken {
                    self.is_broken = session.read_body_or_idle(false).await.is_err();
                }
            }
            Source::Sized(body) => body.hung_up().await,
            _ => std::future::pending().await,
        }
    }
}
