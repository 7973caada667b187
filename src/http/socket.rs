//! A connection as two halves, so that a body can go up while the answer comes down.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::Mutex;
use pingora_core::protocols::{self as pingora, Stream};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, tcp};

/// The largest head, and the largest trailers.
pub const MAX_HEAD: usize = 64 << 10;

pub struct Socket {
    pub(super) reader: Box<Reader>,
    pub(super) writer: Writer,
}

pub enum Writer {
    Tcp(tcp::OwnedWriteHalf),
    Layered(Pin<Box<dyn AsyncWrite + Send + Sync>>),
}

pub(super) struct Reader {
    half: Pin<Box<dyn AsyncRead + Send + Sync>>,
    unread: Bytes,
    /// A session lends its stream only by shared reference.
    tape: Mutex<Tape>,
}

/// A copy of what a session read, for what Pingora does not hand on: trailers, and the bytes
/// that follow a head.
#[derive(Default)]
struct Tape {
    keep: Keep,
    bytes: Vec<u8>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Keep {
    #[default]
    Nothing,
    Head,
    Tail,
}

impl Socket {
    pub fn tcp(stream: TcpStream) -> Self {
        let _ = stream.set_nodelay(true);
        let (reader, writer) = stream.into_split();
        Self { reader: Reader::new(Box::pin(reader)), writer: Writer::Tcp(writer) }
    }

    pub fn layered(stream: impl AsyncRead + AsyncWrite + Send + Sync + 'static) -> Self {
        let (reader, writer) = tokio::io::split(stream);
        Self { reader: Reader::new(Box::pin(reader)), writer: Writer::Layered(Box::pin(writer)) }
    }

    /// Waits for more bytes, and returns all that have come without consuming them. Cancel-safe.
    pub async fn peek_more(&mut self) -> io::Result<&[u8]> {
        let mut more = Vec::with_capacity(4096);
        if self.reader.half.read_buf(&mut more).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.reader.unread = [&self.reader.unread[..], &more].concat().into();
        Ok(self.peeked())
    }

    pub fn into_halves(self) -> (impl AsyncRead + Unpin + Send, Writer) {
        (self.reader, self.writer)
    }

    pub fn reset(self) {
        self.writer.reset();
    }

    pub fn peeked(&self) -> &[u8] {
        &self.reader.unread
    }
}

impl Reader {
    fn new(half: Pin<Box<dyn AsyncRead + Send + Sync>>) -> Box<Self> {
        Box::new(Self { half, unread: Bytes::new(), tape: Mutex::default() })
    }

    pub fn of(stream: &Stream) -> Option<&Self> {
        (**stream).as_any().downcast_ref()
    }

    pub fn back_from(stream: Stream) -> Option<Box<Self>> {
        stream.into_any().downcast().ok()
    }

    pub fn start_head(&mut self) {
        let tape = self.tape.get_mut();
        tape.bytes.clear();
        tape.bytes.shrink_to(4096);
        tape.keep = Keep::Head;
    }

    pub fn keep(&self, keep: Keep) {
        self.tape.lock().keep = keep;
    }

    pub fn began_with(&self, bytes: &[u8]) -> bool {
        self.tape.lock().bytes.starts_with(bytes)
    }

    pub fn taped(&self) -> usize {
        self.tape.lock().bytes.len()
    }

    /// Waits for one more byte from the peer, and leaves it unread. Cancel-safe.
    pub async fn peek_byte(&mut self) -> io::Result<()> {
        let byte = self.half.read_u8().await?;
        self.unread = [&self.unread[..], &[byte]].concat().into();
        Ok(())
    }

    pub fn take_unread(&mut self, most: usize) -> Bytes {
        if most < self.unread.len() { self.unread.split_to(most) } else { std::mem::take(&mut self.unread) }
    }

    pub fn unread(&mut self, bytes: Bytes) {
        self.unread = if self.unread.is_empty() { bytes } else { [&bytes[..], &self.unread].concat().into() };
    }

    /// Gives back all that the session read after the head.
    pub fn rewind_to(&mut self, head: usize) {
        let mut read = Bytes::from(std::mem::take(self.tape.get_mut()).bytes);
        if head < read.len() {
            read.advance(head);
            self.unread(read);
        }
    }

    /// Whether an idle connection has neither closed nor spoken. It costs no system call.
    pub fn is_quiet(&mut self) -> bool {
        let mut context = Context::from_waker(Waker::noop());
        self.unread.is_empty() && self.half.as_mut().poll_read(&mut context, &mut ReadBuf::new(&mut [0])).is_pending()
    }

    /// The refused request again, if it is in absolute form and its `Host` differs from its URL.
    /// Pingora refuses that, but a proxy must go by the URL (RFC 9112, 3.2.2).
    pub fn with_host_of_url(&self) -> Option<Vec<u8>> {
        let tape = &self.tape.lock().bytes;
        let mut headers = vec![httparse::EMPTY_HEADER; 256];
        let mut request = httparse::Request::new(&mut headers);
        request.parse(tape).ok().filter(httparse::Status::is_complete)?;
        let url = request.path?.parse::<http::Uri>().ok().filter(|url| url.scheme().is_some())?;
        let authority = url.authority()?.as_str().as_bytes();
        let host = request.headers.iter().find(|header| header.name.eq_ignore_ascii_case("host"))?.value;
        let (before, rest) = tape.split_at_checked(host.as_ptr().addr().checked_sub(tape.as_ptr().addr())?)?;
        (host != authority).then_some([before, authority, rest.get(host.len()..)?].concat())
    }

    /// The trailers of the chunked body that has just ended.
    pub fn trailers(&self) -> Option<HeaderMap> {
        const LAST_CHUNK: &[u8] = b"\r\n0\r\n";
        let tape = self.tape.lock();
        if tape.keep != Keep::Tail {
            return None;
        }
        let section = tape.bytes.get(memchr::memmem::rfind(&tape.bytes, LAST_CHUNK)? + LAST_CHUNK.len()..)?;
        let mut fields = vec![httparse::EMPTY_HEADER; 64];
        let httparse::Status::Complete((_, fields)) = httparse::parse_headers(section, &mut fields).ok()? else {
            return None;
        };
        let field = |field: &httparse::Header| {
            Some((HeaderName::try_from(field.name).ok()?, HeaderValue::from_bytes(field.value).ok()?))
        };
        Some(fields.iter().filter_map(field).collect()).filter(|all: &HeaderMap| !all.is_empty())
    }
}

impl AsyncRead for Reader {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let Self { half, unread, tape } = &mut *self;
        let tape = tape.get_mut();
        if tape.keep == Keep::Head && tape.bytes.len() > MAX_HEAD {
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        let before = buffer.filled().len();
        if unread.is_empty() {
            ready!(half.as_mut().poll_read(context, buffer))?;
        } else {
            buffer.put_slice(&unread.copy_to_bytes(unread.len().min(buffer.remaining())));
        }
        if tape.keep == Keep::Tail {
            tape.bytes.drain(..tape.bytes.len().saturating_sub(MAX_HEAD));
        }
        if tape.keep != Keep::Nothing {
            tape.bytes.extend_from_slice(buffer.filled().get(before..).unwrap_or_default());
        }
        Poll::Ready(Ok(()))
    }
}

impl Writer {
    /// Closes with a reset, which no peer can take for the end of a body.
    pub fn reset(self) {
        if let Self::Tcp(half) = self {
            let _ = socket2::SockRef::from(half.as_ref()).set_linger(Some(std::time::Duration::ZERO));
            half.forget();
        }
    }

    fn half(&mut self) -> Pin<&mut (dyn AsyncWrite + Send + Sync)> {
        match self {
            Self::Tcp(half) => Pin::<&mut tcp::OwnedWriteHalf>::new(half),
            Self::Layered(half) => half.as_mut(),
        }
    }
}

macro_rules! write_through {
    ($type:ty, |$this:ident| $half:expr) => {
        impl AsyncWrite for $type {
            fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
                let $this = self.get_mut();
                $half.poll_write(context, bytes)
            }

            fn poll_write_vectored(
                self: Pin<&mut Self>,
                context: &mut Context,
                slices: &[io::IoSlice],
            ) -> Poll<io::Result<usize>> {
                let $this = self.get_mut();
                $half.poll_write_vectored(context, slices)
            }

            fn is_write_vectored(&self) -> bool {
                true
            }

            fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
                let $this = self.get_mut();
                $half.poll_flush(context)
            }

            fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
                let $this = self.get_mut();
                $half.poll_shutdown(context)
            }
        }
    };
}

write_through!(Writer, |writer| writer.half());
write_through!(Socket, |socket| socket.writer.half());
// A session never writes, but its stream must be able to.
write_through!(Reader, |_reader| Pin::new(&mut tokio::io::sink()));

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.reader).poll_read(context, buffer)
    }
}

impl std::fmt::Debug for Reader {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Reader")
    }
}

#[async_trait::async_trait]
impl pingora::Shutdown for Reader {
    async fn shutdown(&mut self) {}
}

impl pingora::UniqueID for Reader {
    fn id(&self) -> pingora::UniqueIDType {
        0
    }
}

impl pingora::Ssl for Reader {}

impl pingora::Peek for Reader {}

impl pingora::GetTimingDigest for Reader {
    fn get_timing_digest(&self) -> Vec<Option<pingora::TimingDigest>> {
        Vec::new()
    }
}

impl pingora::GetProxyDigest for Reader {
    fn get_proxy_digest(&self) -> Option<Arc<pingora::raw_connect::ProxyDigest>> {
        None
    }
}

impl pingora::GetSocketDigest for Reader {
    fn get_socket_digest(&self) -> Option<Arc<pingora::SocketDigest>> {
        None
    }
}
