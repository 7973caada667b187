//! One request to an upstream: a [`Sink`] for its body, and a [`Download`] for its answer.

use std::time::Duration;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use http::uri::Scheme;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, header};
use pingora_core::protocols::http::v1::client::HttpSession;

use super::headers::{Crossing, put, put_header};
use super::sink::Output;
use super::socket::{Keep, MAX_HEAD, Reader};
use super::{Broken, Edit, HeadersExt, Length, RequestHeader, ResponseHeader, Sink, Socket, caller};

/// A caller's head, as it is to be sent on.
pub struct Outbound<'a> {
    pub head: &'a RequestHeader,
    pub target: &'a str,
    pub host: &'a [u8],
    pub secure: bool,
    /// Set if an HTTP/1.1 connection leads to a forward proxy.
    pub forwarded: Option<Forwarded<'a>>,
    pub edits: &'a [Edit<'a>],
    pub length: Length,
}

#[derive(Clone, Copy)]
pub struct Forwarded<'a> {
    pub authority: &'a str,
    pub authorization: Option<&'a HeaderValue>,
}

pub enum Connection {
    Http1(Http1),
    Http2(SendRequest<Bytes>),
}

pub struct Http1 {
    reader: Box<Reader>,
    output: Output,
}

/// Why no response head came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendError {
    /// The server says that it did not process the request.
    Unprocessed,
    /// The same, and it wants HTTP/1.1.
    NeedsHttp1,
    /// The connection ended before any byte of an answer.
    Closed,
    Malformed,
}

pub struct Download {
    source: Source,
    headless: bool,
    /// As the body should be framed for the caller, once the head has come.
    pub length: Length,
    trailers: Option<HeaderMap>,
}

enum Source {
    Http1 { session: Box<HttpSession>, head: usize },
    Awaited(ResponseFuture),
    Http2(Box<ResponseHeader>, h2::RecvStream),
}

impl Http1 {
    pub fn new(socket: Socket) -> Self {
        Self { reader: socket.reader, output: Output::new(socket.writer) }
    }

    pub fn is_quiet(&mut self) -> bool {
        self.reader.is_quiet()
    }
}

impl Connection {
    /// The connection's own task ends when its last handle and stream are dropped.
    pub async fn http2(socket: Socket) -> Result<SendRequest<Bytes>, Broken> {
        let mut options = h2::client::Builder::new();
        options.enable_push(false).max_header_list_size(MAX_HEAD as u32).initial_max_send_streams(100);
        options.initial_window_size(super::STREAM_WINDOW).initial_connection_window_size(super::CONNECTION_WINDOW);
        let (handle, connection) = options.handshake(socket).await?;
        tokio::spawn(connection);
        Ok(handle)
    }

    /// Gives the head, which leaves with the sink's first flush.
    pub fn send(self, request: &Outbound) -> Result<(Sink, Download), SendError> {
        let head = request.head;
        let crossing = Crossing { headers: &head.headers, edits: request.edits, length: request.length };
        let host = request.edits.iter().find(|(name, _)| **name == header::HOST).and_then(|(_, host)| *host);
        let host = host.map_or(request.host, HeaderValue::as_bytes);
        let takes_trailers = head.headers.lists(header::TE, "trailers");
        let (sink, source) = match self {
            Self::Http1(Http1 { mut reader, mut output }) => {
                let out = &mut output.buffer;
                put(out, [head.method.as_str().as_bytes(), b" "]);
                request.forwarded.inspect(|forwarded| put(out, [b"http://", forwarded.authority.as_bytes()]));
                put(out, [request.target.as_bytes(), b" HTTP/1.1\r\n"]);
                if let Some(authorization) = request.forwarded.and_then(|forwarded| forwarded.authorization) {
                    put_header(out, b"Proxy-Authorization", authorization.as_bytes());
                }
                put_header(out, b"Host", host);
                crossing.write_h1(head.case_header_iter().map(|(name, _)| name.as_slice()), out);
                output.chunked = request.length == Length::Unknown;
                if output.chunked {
                    put_header(out, b"Transfer-Encoding", b"chunked");
                }
                if let Some(protocol) = caller::upgrade(head) {
                    put(out, [b"Connection: Upgrade\r\nUpgrade: ", protocol.as_bytes(), b"\r\n"]);
                } else if takes_trailers {
                    out.extend_from_slice(b"Connection: TE\r\nTE: trailers\r\n");
                }
                out.extend_from_slice(b"\r\n");
                reader.start_head();
                (Sink::Http1(output), Source::Http1 { session: Box::new(HttpSession::new(reader)), head: 0 })
            }
            Self::Http2(mut handle) => {
                let uri = Uri::builder().scheme(if request.secure { Scheme::HTTPS } else { Scheme::HTTP });
                let uri = uri.authority(host).path_and_query(request.target);
                let mut message = http::Request::new(());
                *message.uri_mut() = uri.build().map_err(|_| SendError::Malformed)?;
                *message.method_mut() = head.method.clone();
                *message.headers_mut() = crossing.to_h2();
                if takes_trailers {
                    message.headers_mut().insert(header::TE, HeaderValue::from_static("trailers"));
                }
                let empty = matches!(request.length, Length::Absent | Length::Known(0));
                let (response, stream) = handle.send_request(message, empty).map_err(|_| SendError::Unprocessed)?;
                (if empty { Sink::Closed } else { Sink::Http2(stream) }, Source::Awaited(response))
            }
        };
        let headless = matches!(head.method, Method::HEAD | Method::CONNECT);
        Ok((sink, Download { source, headless, length: Length::Absent, trailers: None }))
    }
}

impl Download {
    /// Waits for the final head, past any interim ones.
    pub async fn read_head(&mut self) -> Result<(), SendError> {
        match &mut self.source {
            Source::Http1 { session, head } => loop {
                let read = session.read_response().await;
                let reader = Reader::of(session.stream()).ok_or(SendError::Malformed)?;
                *head +=
                    read.map_err(|_| if reader.taped() == 0 { SendError::Closed } else { SendError::Malformed })?;
                let response = session.resp_header().filter(|_| *head <= MAX_HEAD).ok_or(SendError::Malformed)?;
                if response.status == StatusCode::SWITCHING_PROTOCOLS {
                    break;
                } else if !response.status.is_informational() {
                    if !self.headless {
                        // Unannounced trailers are dropped: finding them would tax every token stream.
                        reader.keep(if response.headers.contains_key(header::TRAILER) {
                            Keep::Tail
                        } else {
                            Keep::Nothing
                        });
                    }
                    break;
                }
            },
            Source::Awaited(response) => {
                let (head, stream) = response.await.map_err(|error| send_error(&error))?.into_parts();
                self.source = Source::Http2(Box::new(head.into()), stream);
            }
            Source::Http2(..) => {}
        }
        self.length = self.framing();
        // DATA after a 204 or 304 would reach an HTTP/1.1 caller as the start of its next answer.
        self.headless |= self.length == Length::Absent && matches!(self.source, Source::Http2(..));
        Ok(())
    }

    pub fn head(&self) -> Result<&ResponseHeader, Broken> {
        match &self.source {
            Source::Http1 { session, .. } => session.resp_header().ok_or(Broken),
            Source::Http2(head, _) => Ok(head),
            Source::Awaited(_) => Err(Broken),
        }
    }

    fn framing(&self) -> Length {
        let Ok(head) = self.head() else { return Length::Absent };
        let may_trail = head.version == http::Version::HTTP_2 && head.headers.contains_key(header::TRAILER);
        match (&self.source, head.headers.content_length()) {
            _ if self.headless || matches!(head.status.as_u16(), 101 | 204 | 304) => Length::Absent,
            // gRPC reports an error in a lone head that ends the stream.
            (Source::Http2(_, stream), None) if stream.is_end_stream() => Length::Known(0),
            (_, Some(length)) if !may_trail => Length::Known(length),
            _ => Length::Unknown,
        }
    }

    /// Whether a body that was cut looks the same as one that ended.
    pub fn ends_by_closing(&self) -> bool {
        let unframed = |head: &ResponseHeader| !head.headers.contains_key(header::TRANSFER_ENCODING);
        matches!(self.source, Source::Http1 { .. }) && self.length == Length::Unknown && self.head().is_ok_and(unframed)
    }

    /// Cancel-safe. A piece may be empty.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Broken> {
        match &mut self.source {
            _ if self.headless => Ok(None),
            Source::Http1 { session, .. } => Ok(session.read_body_bytes().await?),
            Source::Http2(_, stream) => super::next_frame(stream, &mut self.trailers).await,
            Source::Awaited(_) => Err(Broken),
        }
    }

    pub fn is_done(&mut self) -> bool {
        match &mut self.source {
            _ if self.headless => true,
            Source::Http1 { session, .. } => session.is_body_done(),
            Source::Http2(_, stream) => stream.is_end_stream(),
            Source::Awaited(_) => false,
        }
    }

    pub fn trailers(&mut self) -> Option<HeaderMap> {
        match &self.source {
            Source::Http1 { session, .. } => Reader::of(session.stream())?.trailers(),
            _ => self.trailers.take(),
        }
    }

    /// The HTTP/1.1 connection if it can carry another request, with the server's idle limit.
    /// The whole request must have been written.
    pub async fn recycle(self, sink: Sink) -> Option<(Http1, Option<Duration>)> {
        let (Source::Http1 { mut session, head }, Sink::Http1(output)) = (self.source, sink) else { return None };
        let response = session.resp_header()?;
        static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
        let idle = response.headers.text(&KEEP_ALIVE).and_then(idle_limit);
        let reader = if self.headless {
            // The session did not see the request, and waits for a body that will not come.
            let lasts =
                response.version == http::Version::HTTP_11 && !response.headers.lists(header::CONNECTION, "close");
            Reader::back_from(session.into_inner()).filter(|reader| lasts && reader.taped() == head)?
        } else {
            session.respect_keepalive();
            Reader::back_from(session.reuse().await?)?
        };
        Some((Http1 { reader, output }, idle))
    }

    /// The whole connection, after a 101 or an answer to CONNECT.
    pub fn into_socket(self, sink: Sink) -> Option<Socket> {
        let (Source::Http1 { session, head }, Sink::Http1(output)) = (self.source, sink) else { return None };
        let mut reader = Reader::back_from(session.into_inner())?;
        reader.rewind_to(head);
        Some(Socket { reader, writer: output.writer })
    }
}

fn idle_limit(keep_alive: &str) -> Option<Duration> {
    keep_alive.split(',').find_map(|part| part.trim().strip_prefix("timeout=")?.parse().ok()).map(Duration::from_secs)
}

fn send_error(error: &h2::Error) -> SendError {
    match error.reason() {
        Some(h2::Reason::REFUSED_STREAM) => SendError::Unprocessed,
        Some(h2::Reason::HTTP_1_1_REQUIRED) if error.is_reset() => SendError::NeedsHttp1,
        // Only streams above the last one that the server took on end with its GOAWAY.
        Some(h2::Reason::NO_ERROR) if error.is_go_away() && error.is_remote() => SendError::Unprocessed,
        _ if error.is_io() => SendError::Closed,
        _ => SendError::Malformed,
    }
}
