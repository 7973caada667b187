//! An upstream's response: [`Awaited`] until its head has come, and then a [`Download`].

use std::time::Duration;

use bytes::Bytes;
use h2::client::ResponseFuture;
use http::{HeaderMap, HeaderName, StatusCode, Version, header};
use pingora_core::protocols::http::v1::client::HttpSession;

use super::reader::{Reader, Record};
use super::{Error, HeadersExt, Http1, Length, MAX_HEAD, ResponseHeader, Sink, Socket, http2};

const HAS_HEAD: &str = "the session has read a head";

/// Why no response head came. It decides whether the request may be sent again.
#[derive(Debug, thiserror::Error)]
pub enum SendError {
    #[error("the server did not process the request: {0}")]
    Unprocessed(#[source] Error),
    #[error("the server wants HTTP/1.1: {0}")]
    NeedsHttp1(#[source] Error),
    #[error("the connection ended before any byte of an answer: {0}")]
    Closed(#[source] Error),
    #[error(transparent)]
    Failed(Error),
}

pub struct Awaited {
    response: AwaitedResponse,
    /// The request was a HEAD or a CONNECT, which a session cannot know.
    wants_no_body: bool,
}

enum AwaitedResponse {
    Http1(Box<HttpSession>),
    Http2(ResponseFuture),
}

pub struct Download {
    source: Source,
    /// Any body is to be left unread.
    skips_body: bool,
    /// How the body is to be framed for the caller.
    pub length: Length,
}

enum Source {
    Http1 { session: Box<HttpSession>, head_size: usize },
    Http2 { head: Box<ResponseHeader>, body: Box<http2::Body> },
}

impl SendError {
    pub fn cause(&self) -> &Error {
        let (Self::Unprocessed(cause) | Self::NeedsHttp1(cause) | Self::Closed(cause) | Self::Failed(cause)) = self;
        cause
    }
}

impl From<h2::Error> for SendError {
    fn from(error: h2::Error) -> Self {
        match error.reason() {
            Some(h2::Reason::REFUSED_STREAM) => Self::Unprocessed(error.into()),
            Some(h2::Reason::HTTP_1_1_REQUIRED) if error.is_reset() => Self::NeedsHttp1(error.into()),
            // Only streams above the last one that the server took on end with its GOAWAY.
            Some(h2::Reason::NO_ERROR) if error.is_go_away() && error.is_remote() => Self::Unprocessed(error.into()),
            _ if error.is_io() => Self::Closed(error.into()),
            _ => Self::Failed(error.into()),
        }
    }
}

impl Awaited {
    pub(super) fn http1(mut reader: Box<Reader>, wants_no_body: bool) -> Self {
        reader.start_head();
        Self { response: AwaitedResponse::Http1(Box::new(HttpSession::new(reader))), wants_no_body }
    }

    pub(super) fn http2(response: ResponseFuture, wants_no_body: bool) -> Self {
        Self { response: AwaitedResponse::Http2(response), wants_no_body }
    }

    /// Waits for the final head, past any interim ones.
    pub async fn read_head(self) -> Result<Download, SendError> {
        let source = match self.response {
            AwaitedResponse::Http1(mut session) => {
                let head_size = read_final_head(&mut session, self.wants_no_body).await?;
                Source::Http1 { session, head_size }
            }
            AwaitedResponse::Http2(response) => {
                let (head, stream) = response.await?.into_parts();
                Source::Http2 { head: Box::new(head.into()), body: Box::new(http2::Body::new(stream)) }
            }
        };
        Ok(Download::new(source, self.wants_no_body))
    }
}

/// Gives the size of all the heads together.
async fn read_final_head(session: &mut HttpSession, wants_no_body: bool) -> Result<usize, SendError> {
    let mut size = 0;
    loop {
        let read = session.read_response().await;
        let reader = Reader::of(session.stream());
        match read {
            Ok(read) => size += read,
            Err(error) if reader.recorded_size() == 0 => return Err(SendError::Closed(error.into())),
            Err(error) => return Err(SendError::Failed(error.into())),
        }
        if size > MAX_HEAD {
            return Err(SendError::Failed(Error::TooLarge("head")));
        }
        let head = session.resp_header().expect(HAS_HEAD);
        let is_upgrade = head.status == StatusCode::SWITCHING_PROTOCOLS;
        if head.status.is_informational() && !is_upgrade {
            continue;
        }
        if !is_upgrade && !wants_no_body {
            // Unannounced trailers are dropped: finding them would tax every token stream.
            reader.record(if head.headers.contains_key(header::TRAILER) { Record::Tail } else { Record::Nothing });
        }
        return Ok(size);
    }
}

impl Download {
    fn new(source: Source, wants_no_body: bool) -> Self {
        let mut download = Self { source, skips_body: wants_no_body, length: Length::Absent };
        if !wants_no_body && !matches!(download.head().status.as_u16(), 101 | 204 | 304) {
            download.length = download.framing();
        } else if matches!(download.source, Source::Http2 { .. }) {
            // DATA after a 204 or 304 would reach an HTTP/1.1 caller as the start of its next answer.
            download.skips_body = true;
        }
        download
    }

    fn framing(&self) -> Length {
        let headers = &self.head().headers;
        match (&self.source, headers.content_length()) {
            // gRPC reports an error in a lone head that ends the stream.
            (Source::Http2 { body, .. }, None) if body.is_done() => Length::Known(0),
            (Source::Http2 { .. }, _) if headers.contains_key(header::TRAILER) => Length::Unknown,
            (_, Some(length)) => Length::Known(length),
            (_, None) => Length::Unknown,
        }
    }

    pub fn head(&self) -> &ResponseHeader {
        match &self.source {
            Source::Http1 { session, .. } => session.resp_header().expect(HAS_HEAD),
            Source::Http2 { head, .. } => head,
        }
    }

    /// Whether a body that was cut looks the same as one that ended.
    pub fn ends_by_closing(&self) -> bool {
        matches!(self.source, Source::Http1 { .. })
            && self.length == Length::Unknown
            && !self.head().headers.contains_key(header::TRANSFER_ENCODING)
    }

    /// Cancel-safe. A piece may be empty.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        match &mut self.source {
            _ if self.skips_body => Ok(None),
            Source::Http1 { session, .. } => Ok(session.read_body_bytes().await?),
            Source::Http2 { body, .. } => body.next().await,
        }
    }

    pub fn is_done(&mut self) -> bool {
        match &mut self.source {
            _ if self.skips_body => true,
            Source::Http1 { session, .. } => session.is_body_done(),
            Source::Http2 { body, .. } => body.is_done(),
        }
    }

    pub fn trailers(&mut self) -> Option<HeaderMap> {
        match &mut self.source {
            Source::Http1 { session, .. } => Reader::of(session.stream()).trailers(),
            Source::Http2 { body, .. } => body.trailers.take(),
        }
    }

    /// How long the server says that it keeps an idle connection.
    pub fn idle_limit(&self) -> Option<Duration> {
        static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
        let mut parameters = self.head().headers.text(&KEEP_ALIVE)?.split(',');
        let seconds = parameters.find_map(|parameter| parameter.trim().strip_prefix("timeout=")?.parse().ok())?;
        Some(Duration::from_secs(seconds))
    }

    /// The HTTP/1.1 connection, if it can carry another request. The whole request must have been written.
    pub async fn recycle(self, sink: Sink) -> Option<Http1> {
        let (Source::Http1 { mut session, head_size }, Sink::Http1(sink)) = (self.source, sink) else { return None };
        if !self.skips_body {
            session.respect_keepalive();
            return Some(Http1 { reader: Reader::back_from(session.reuse().await?), sink });
        }
        // The session did not see the request, and waits for a body that will not come.
        let head = session.resp_header()?;
        let stays_open = head.version == Version::HTTP_11 && !head.headers.lists(header::CONNECTION, "close");
        let reader = Reader::back_from(session.into_inner());
        if stays_open && reader.recorded_size() == head_size { Some(Http1 { reader, sink }) } else { None }
    }

    /// The whole HTTP/1.1 connection, after a 101 or an answer to CONNECT.
    pub fn into_socket(self, sink: Sink) -> Option<Socket> {
        let (Source::Http1 { session, head_size }, Sink::Http1(sink)) = (self.source, sink) else { return None };
        let mut reader = Reader::back_from(session.into_inner());
        reader.rewind_to(head_size);
        Some(Socket { reader, writer: sink.writer })
    }
}
