//! A caller's body, in any of its framings.
//!
//! One of known length is read straight from the socket. Through a session each byte would be
//! copied twice more.

use bytes::{BufMut, Bytes, BytesMut};
use http::{HeaderMap, Method, header};
use pingora_core::protocols::http::v1::server::HttpSession;
use tokio::io::AsyncReadExt;

use super::reader::{Reader, Record};
use super::{Error, HeadersExt, Length, RequestHeader, http2};

const PIECE: usize = 64 << 10;

pub struct RequestBody {
    pub length: Length,
    source: Source,
}

enum Source {
    Sized(SizedBody),
    Chunked(ChunkedBody),
    Http2(Box<http2::Body>),
    /// The connection has become a tunnel.
    Taken,
}

struct SizedBody {
    reader: Box<Reader>,
    left: u64,
}

struct ChunkedBody {
    session: Box<HttpSession>,
    /// After a framing error a session says that the body is done, and would take the rest for a request.
    is_broken: bool,
}

/// `GET /`, which costs no allocation.
pub(super) fn blank_head() -> RequestHeader {
    http::Request::new(()).into_parts().0.into()
}

impl RequestBody {
    /// Takes the head out of a session that has just read it. Only a chunked body needs the session any longer.
    pub(super) fn http1(mut session: Box<HttpSession>, head_size: usize, length: Length) -> (RequestHeader, Self) {
        let is_chunked = length == Length::Unknown && session.req_header().method != Method::CONNECT;
        if is_chunked {
            // The session learns the body's framing from the head, so it must do that first.
            session.is_body_done();
            Reader::of(session.stream()).record(Record::Tail);
        }
        let head = std::mem::replace(session.req_header_mut(), blank_head());
        let source = if is_chunked {
            Source::Chunked(ChunkedBody { session, is_broken: false })
        } else {
            let mut reader = Reader::back_from(session.into_inner());
            reader.rewind_to(head_size);
            Source::Sized(SizedBody { reader, left: length.known().unwrap_or(0) })
        };
        (head, Self { length, source })
    }

    pub(super) fn http2(stream: h2::RecvStream, headers: &HeaderMap) -> Self {
        let length = match headers.content_length() {
            Some(length) if !headers.contains_key(header::TRAILER) => Length::Known(length),
            None if stream.is_end_stream() => Length::Absent,
            _ => Length::Unknown,
        };
        Self { length, source: Source::Http2(Box::new(http2::Body::new(stream))) }
    }

    /// Cancel-safe. A piece may be empty.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        match &mut self.source {
            Source::Sized(body) => body.next().await,
            Source::Chunked(body) => body.next().await,
            Source::Http2(body) => body.next().await,
            Source::Taken => Ok(None),
        }
    }

    /// Adds the next piece to `buffer`, with no copy where that can be done.
    pub async fn read_into(&mut self, buffer: &mut BytesMut) -> Result<(), Error> {
        match &mut self.source {
            Source::Sized(body) => body.read_into(buffer).await?,
            _ => buffer.extend_from_slice(&self.next().await?.ok_or(Error::Closed)?),
        }
        Ok(())
    }

    pub fn is_done(&mut self) -> bool {
        match &mut self.source {
            Source::Sized(body) => body.left == 0,
            Source::Chunked(body) => !body.is_broken && body.session.is_body_done(),
            Source::Http2(body) => body.is_done(),
            Source::Taken => true,
        }
    }

    pub fn trailers(&self) -> Option<HeaderMap> {
        match &self.source {
            Source::Chunked(body) => Reader::of(body.session.stream()).trailers(),
            Source::Http2(body) => body.trailers.clone(),
            Source::Sized(_) | Source::Taken => None,
        }
    }

    /// Discards what is left of the body, and ends when an HTTP/1.1 caller closes its connection. Cancel-safe.
    pub async fn hung_up(&mut self) {
        match &mut self.source {
            Source::Sized(body) => body.hung_up().await,
            Source::Chunked(body) => body.hung_up().await,
            Source::Http2(_) | Source::Taken => std::future::pending().await,
        }
    }

    /// For a tunnel, whose request has no chunked body.
    pub(super) fn take_reader(&mut self) -> Option<Box<Reader>> {
        match std::mem::replace(&mut self.source, Source::Taken) {
            Source::Sized(body) => Some(body.reader),
            _ => None,
        }
    }

    /// The HTTP/1.1 connection. If it `goes_on`, the reader stands at the start of the next request.
    pub(super) async fn into_reader(self, goes_on: bool) -> Option<Box<Reader>> {
        match self.source {
            Source::Sized(body) => Some(body.reader),
            Source::Chunked(body) if goes_on => {
                let (stream, pipelined) = Box::pin(body.session.reuse()).await.ok()??.into_parts();
                let mut reader = Reader::back_from(stream);
                reader.put_back(pipelined.unwrap_or_default().freeze());
                Some(reader)
            }
            Source::Chunked(body) => Some(Reader::back_from(body.session.into_inner())),
            Source::Http2(_) | Source::Taken => None,
        }
    }
}

impl SizedBody {
    fn most(&self) -> usize {
        usize::try_from(self.left).unwrap_or(usize::MAX)
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if self.left == 0 {
            return Ok(None);
        }
        let arrived = self.reader.take_peeked(self.most());
        if !arrived.is_empty() {
            self.left -= arrived.len() as u64;
            return Ok(Some(arrived));
        }
        let mut piece = BytesMut::with_capacity(self.most().min(PIECE));
        self.read_into(&mut piece).await?;
        Ok(Some(piece.freeze()))
    }

    /// Reads what has arrived into the buffer's spare room.
    async fn read_into(&mut self, buffer: &mut BytesMut) -> Result<(), Error> {
        let mut room = buffer.limit(self.most());
        let size = self.reader.read_buf(&mut room).await?;
        if size == 0 {
            return Err(Error::Closed);
        }
        self.left -= size as u64;
        Ok(())
    }

    async fn hung_up(&mut self) {
        while let Ok(Some(_)) = self.next().await {}
        if self.reader.peek_byte().await.is_ok() {
            // The next request has begun.
            std::future::pending().await
        }
    }
}

impl ChunkedBody {
    async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if self.is_broken {
            return Err(Error::Closed);
        }
        let read = self.session.read_body_bytes().await;
        self.is_broken = read.is_err();
        Ok(read?)
    }

    async fn hung_up(&mut self) {
        while !self.is_broken {
            self.is_broken = self.session.read_body_or_idle(false).await.is_err();
        }
    }
}
