//! The read half of a connection, in the shape of the stream that Pingora's sessions take.
//!
//! A session owns its stream, and hands on neither trailers nor the bytes that it read past a head.
//! So the reader keeps a copy of what was read, and the session gives the reader back when it is done.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, BufMut, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::Mutex;
use pingora_core::protocols::{self as pingora, Stream};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::MAX_HEAD;

const ONLY_READERS: &str = "every session is made from a Reader";

pub(super) struct Reader {
    half: Pin<Box<dyn AsyncRead + Send + Sync>>,
    /// Bytes that have come, and that the next read gets first.
    peeked: Bytes,
    /// Locked only because a session lends its stream by shared reference.
    recording: Mutex<Recording>,
}

#[derive(Default)]
struct Recording {
    record: Record,
    bytes: Vec<u8>,
}

/// Which of the bytes that a session reads are copied.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Record {
    #[default]
    Nothing,
    Head,
    /// The latest bytes, which hold the trailers when the body ends.
    Tail,
}

impl Reader {
    pub fn new(half: impl AsyncRead + Send + Sync + 'static) -> Box<Self> {
        Box::new(Self { half: Box::pin(half), peeked: Bytes::new(), recording: Mutex::default() })
    }

    pub fn of(stream: &Stream) -> &Self {
        (**stream).as_any().downcast_ref().expect(ONLY_READERS)
    }

    pub fn back_from(stream: Stream) -> Box<Self> {
        stream.into_any().downcast().expect(ONLY_READERS)
    }

    pub fn start_head(&mut self) {
        let recording = self.recording.get_mut();
        recording.bytes.clear();
        recording.bytes.shrink_to(4096);
        recording.record = Record::Head;
    }

    pub fn record(&self, record: Record) {
        self.recording.lock().record = record;
    }

    pub fn with_recorded<T>(&self, read: impl FnOnce(&[u8]) -> T) -> T {
        read(&self.recording.lock().bytes)
    }

    pub fn recorded_size(&self) -> usize {
        self.with_recorded(<[u8]>::len)
    }

    /// Waits for up to `most` more bytes, and leaves them unread. Cancel-safe.
    pub async fn peek(&mut self, most: usize) -> io::Result<()> {
        let mut more = Vec::with_capacity(most).limit(most);
        if self.half.read_buf(&mut more).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.peeked = [&self.peeked[..], more.get_ref()].concat().into();
        Ok(())
    }

    /// As [`Self::peek`] for one byte, with nothing allocated unless it comes.
    pub async fn peek_byte(&mut self) -> io::Result<()> {
        let byte = self.half.read_u8().await?;
        self.peeked = [&self.peeked[..], &[byte]].concat().into();
        Ok(())
    }

    pub fn peeked(&self) -> &[u8] {
        &self.peeked
    }

    pub fn take_peeked(&mut self, most: usize) -> Bytes {
        if most < self.peeked.len() { self.peeked.split_to(most) } else { std::mem::take(&mut self.peeked) }
    }

    pub fn put_back(&mut self, bytes: Bytes) {
        self.peeked = if self.peeked.is_empty() { bytes } else { [&bytes[..], &self.peeked].concat().into() };
    }

    /// Puts back all that the session read after the head.
    pub fn rewind_to(&mut self, head_size: usize) {
        let mut read = Bytes::from(std::mem::take(self.recording.get_mut()).bytes);
        if head_size < read.len() {
            read.advance(head_size);
            self.put_back(read);
        }
    }

    /// Whether an idle connection has neither closed nor spoken. It costs no system call.
    pub fn is_quiet(&mut self) -> bool {
        let mut context = Context::from_waker(Waker::noop());
        self.peeked.is_empty() && self.half.as_mut().poll_read(&mut context, &mut ReadBuf::new(&mut [0])).is_pending()
    }

    /// The trailers of the chunked body that has just ended.
    pub fn trailers(&self) -> Option<HeaderMap> {
        let recording = self.recording.lock();
        if recording.record == Record::Tail { parse_trailers(&recording.bytes) } else { None }
    }
}

fn parse_trailers(tail: &[u8]) -> Option<HeaderMap> {
    const LAST_CHUNK: &[u8] = b"\r\n0\r\n";
    let section = tail.get(memchr::memmem::rfind(tail, LAST_CHUNK)? + LAST_CHUNK.len()..)?;
    let mut fields = vec![httparse::EMPTY_HEADER; 64];
    let Ok(httparse::Status::Complete((_, fields))) = httparse::parse_headers(section, &mut fields) else {
        return None;
    };
    let mut trailers = HeaderMap::new();
    for field in fields {
        if let Ok(name) = HeaderName::try_from(field.name)
            && let Ok(value) = HeaderValue::from_bytes(field.value)
        {
            trailers.append(name, value);
        }
    }
    if trailers.is_empty() { None } else { Some(trailers) }
}

impl AsyncRead for Reader {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let Self { half, peeked, recording } = &mut *self;
        let Recording { record, bytes: recorded } = recording.get_mut();
        if *record == Record::Head && recorded.len() > MAX_HEAD {
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::InvalidData, "the head is too large")));
        }
        let before = buffer.filled().len();
        if peeked.is_empty() {
            ready!(half.as_mut().poll_read(context, buffer))?;
        } else {
            buffer.put_slice(&peeked.copy_to_bytes(peeked.len().min(buffer.remaining())));
        }
        if *record == Record::Tail {
            recorded.drain(..recorded.len().saturating_sub(MAX_HEAD));
        }
        if *record != Record::Nothing {
            recorded.extend_from_slice(buffer.filled().get(before..).unwrap_or_default());
        }
        Poll::Ready(Ok(()))
    }
}

// The rest is what Pingora asks of a stream. A session that only reads uses none of it.

impl AsyncWrite for Reader {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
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
