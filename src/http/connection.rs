//! A connection to an upstream, and how a request's head goes out on it.

use bytes::Bytes;
use h2::PingPong;
use h2::client::SendRequest;
use http::uri::Scheme;
use http::{HeaderValue, Method, Uri, header};

use super::download::Awaited;
use super::next_hop::{NextHop, put, put_header};
use super::reader::Reader;
use super::sink::Http1Sink;
use super::{Edit, Error, HeadersExt, Length, MAX_HEAD, RequestHeader, SendError, Sink, Socket, headers, http2};

pub enum Connection {
    Http1(Http1),
    Http2(SendRequest<Bytes>),
}

pub struct Http1 {
    pub(super) reader: Box<Reader>,
    pub(super) sink: Http1Sink,
}

/// A caller's head, as it is to be sent on.
pub struct Outbound<'a> {
    pub head: &'a RequestHeader,
    pub target: &'a str,
    pub host: &'a [u8],
    pub secure: bool,
    /// Set if an HTTP/1.1 connection leads to a forward proxy.
    pub forward_proxy: Option<ForwardProxy<'a>>,
    pub edits: &'a [Edit<'a>],
    pub length: Length,
}

#[derive(Clone, Copy)]
pub struct ForwardProxy<'a> {
    /// The server that the proxy is asked for.
    pub authority: &'a str,
    pub authorization: Option<&'a HeaderValue>,
}

impl Connection {
    /// The connection's own task ends when its last handle and stream are dropped.
    ///
    /// It takes one stream until the server's settings say how many it may have. They come before the
    /// answer to a ping.
    pub async fn http2(socket: Socket) -> Result<(SendRequest<Bytes>, Option<PingPong>), Error> {
        let mut options = h2::client::Builder::new();
        options.enable_push(false).max_header_list_size(MAX_HEAD as u32).initial_max_send_streams(1);
        options.initial_window_size(http2::STREAM_WINDOW).initial_connection_window_size(http2::CONNECTION_WINDOW);
        let (handle, mut connection) = options.handshake(socket).await?;
        let pings = connection.ping_pong();
        tokio::spawn(connection);
        Ok((handle, pings))
    }

    /// Queues the head, which leaves with the sink's first flush.
    pub fn send(self, request: &Outbound) -> Result<(Sink, Awaited), SendError> {
        let wants_no_body = matches!(request.head.method, Method::HEAD | Method::CONNECT);
        match self {
            Self::Http1(Http1 { reader, mut sink }) => {
                sink.is_chunked = request.length == Length::Unknown;
                request.write_http1(&mut sink.gathered);
                Ok((Sink::Http1(sink), Awaited::http1(reader, wants_no_body)))
            }
            Self::Http2(mut handle) => {
                let message = request.to_http2().map_err(SendError::Failed)?;
                let sent = handle.send_request(message, request.length.is_empty());
                let (response, stream) = sent.map_err(|error| SendError::Unprocessed(error.into()))?;
                let sink = if request.length.is_empty() { Sink::Closed } else { Sink::http2(stream) };
                Ok((sink, Awaited::http2(response, wants_no_body)))
            }
        }
    }
}

impl Http1 {
    pub fn new(socket: Socket) -> Self {
        Self { reader: socket.reader, sink: Http1Sink::new(socket.writer) }
    }

    pub fn is_quiet(&mut self) -> bool {
        self.reader.is_quiet()
    }
}

impl Outbound<'_> {
    fn write_http1(&self, out: &mut Vec<u8>) {
        put(out, [self.head.method.as_str().as_bytes(), b" "]);
        if let Some(proxy) = self.forward_proxy {
            put(out, [b"http://", proxy.authority.as_bytes()]);
        }
        put(out, [self.target.as_bytes(), b" HTTP/1.1\r\n"]);
        if let Some(ForwardProxy { authorization: Some(authorization), .. }) = self.forward_proxy {
            put_header(out, b"Proxy-Authorization", authorization.as_bytes());
        }
        put_header(out, b"Host", self.final_host());
        self.next_hop().write_http1(self.head.case_header_iter().map(|(name, _)| name.as_slice()), out);
        if self.length == Length::Unknown {
            put_header(out, b"Transfer-Encoding", b"chunked");
        }
        if let Some(protocol) = headers::upgrade(self.head) {
            put(out, [b"Connection: Upgrade\r\nUpgrade: ", protocol.as_bytes(), b"\r\n"]);
        } else if self.takes_trailers() {
            out.extend_from_slice(b"Connection: TE\r\nTE: trailers\r\n");
        }
        out.extend_from_slice(b"\r\n");
    }

    fn to_http2(&self) -> Result<http::Request<()>, Error> {
        let scheme = if self.secure { Scheme::HTTPS } else { Scheme::HTTP };
        let uri = Uri::builder().scheme(scheme).authority(self.final_host()).path_and_query(self.target).build();
        let mut message = http::Request::new(());
        *message.uri_mut() = uri.map_err(|_| Error::Malformed("the host or path cannot be sent in HTTP/2"))?;
        *message.method_mut() = self.head.method.clone();
        *message.headers_mut() = self.next_hop().to_map();
        if self.takes_trailers() {
            message.headers_mut().insert(header::TE, HeaderValue::from_static("trailers"));
        }
        Ok(message)
    }

    fn next_hop(&self) -> NextHop<'_> {
        NextHop::new(&self.head.headers, self.edits, self.length)
    }

    /// A configured `Host` wins.
    fn final_host(&self) -> &[u8] {
        match self.edits.iter().find(|(name, _)| **name == header::HOST) {
            Some((_, Some(host))) => host.as_bytes(),
            _ => self.host,
        }
    }

    fn takes_trailers(&self) -> bool {
        self.head.headers.lists(header::TE, "trailers")
    }
}
