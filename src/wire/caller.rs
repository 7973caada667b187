//! One request from a caller, with the way back.

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, Method, Version, header};
use pingora_core::protocols::http::v1::server::HttpSession;

use super::sized::SizedBody;
use super::socket::Reader;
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
}

#[expect(clippy::large_enum_variant, reason = "boxing the common case would cost each call an allocation")]
pub(super) enum Source {
    Http1 { session: HttpSession, head: usize },
    Sized(SizedBody),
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
        let (Source::Http1 { session, head }, Sink::Http1(output)) = (source, sink) else { return None };
        let mut reader = Reader::back_from(session.into_inner())?;
        reader.rewind_to(head);
        Some(Socket { reader, writer: output.writer })
    }
}

/// The protocol that a request asks to switch to. An offer of h2c is ignored, as servers may:
/// accepting it would hide the calls that follow.
pub(super) fn upgrade(head: &RequestHeader) -> Option<&http::HeaderValue> {
    let protocol = head.headers.get(header::UPGRADE)?;
    let asks = head.version == Version::HTTP_11 && head.headers.lists(header::CONNECTION, "upgrade");
    (asks && head.method == Method::GET && !head.headers.lists(header::UPGRADE, "h2c")).then_some(protocol)
}

pub fn asks_to_upgrade(head: &RequestHeader) -> bool {
    upgrade(head).is_some()
}

impl RequestBody {
    pub(super) fn new(source: Source, headers: &HeaderMap) -> Self {
        let length = match (&source, headers.content_length()) {
            (Source::Http2(_), Some(_)) if headers.contains_key(header::TRAILER) => Length::Unknown,
            (_, Some(length)) => Length::Known(length),
            (Source::Http2(stream), None) if !stream.is_end_stream() => Length::Unknown,
            _ if headers.contains_key(header::TRANSFER_ENCODING) => Length::Unknown,
            _ => Length::Absent,
        };
        Self { source, length, trailers: None }
    }

    /// Cancel-safe. A piece may be empty.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Broken> {
        match &mut self.source {
            Source::Http1 { session, .. } => Ok(session.read_body_bytes().await?),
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
            Source::Http1 { session, .. } => session.is_body_done(),
            Source::Http2(stream) => stream.is_end_stream(),
            Source::Sized(body) => body.left == 0,
            Source::Taken => true,
        }
    }

    pub fn trailers(&self) -> Option<HeaderMap> {
        match &self.source {
            _ if self.length != Length::Unknown => self.trailers.clone(),
            Source::Http1 { session, .. } => Reader::of(session.stream())?.trailers(),
            _ => self.trailers.clone(),
        }
    }

    /// Discards what is left of the body, and ends when an HTTP/1.1 caller closes its connection.
    pub async fn hung_up(&mut self) {
        match &mut self.source {
            Source::Http1 { session, .. } => while session.read_body_or_idle(false).await.is_ok() {},
            Source::Sized(body) => body.hung_up().await,
            _ => std::future::pending().await,
        }
    }
}
