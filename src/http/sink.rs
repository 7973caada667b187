//! Writes a body. Pieces are queued until `flush`, so that a head and its body, or several events,
//! leave in one system call. A flush that is cancelled can be taken up again.

use std::future::poll_fn;
use std::io::{self, Write};
use std::task::Poll;

use bytes::{Buf, Bytes};
use http::HeaderMap;
use tokio::io::AsyncWriteExt;

use super::next_hop::{NextHop, put_header};
use super::socket::Writer;
use super::{Error, Length};

/// Up to this much is copied together. A piece that does not fit is written from where it is.
const GATHER: usize = 16 << 10;

pub enum Sink {
    Http1(Http1Sink),
    Http2(Box<Http2Sink>),
    /// There is nothing more to write, or nowhere to write it.
    Closed,
}

/// What is queued is `gathered`, `large` and `after_large`, in that order.
pub struct Http1Sink {
    pub(super) writer: Writer,
    pub(super) is_chunked: bool,
    pub(super) gathered: Vec<u8>,
    large: Bytes,
    after_large: Vec<u8>,
    /// How much of the queue has left.
    written: usize,
}

pub struct Http2Sink {
    pub(super) stream: h2::SendStream<Bytes>,
    queued: Bytes,
    /// Whether the stream is to end once `queued` has left.
    ends: bool,
    trailers: Option<HeaderMap>,
}

impl Sink {
    pub(super) fn http2(stream: h2::SendStream<Bytes>) -> Self {
        Self::Http2(Box::new(Http2Sink { stream, queued: Bytes::new(), ends: false, trailers: None }))
    }

    pub fn push(&mut self, piece: Bytes) {
        match self {
            _ if piece.is_empty() => {}
            Self::Http1(sink) => sink.push(piece),
            Self::Http2(sink) => sink.push(piece),
            Self::Closed => {}
        }
    }

    /// Queues the end of the body.
    pub fn end(&mut self, trailers: Option<HeaderMap>) {
        let trailers = trailers.map(|trailers| NextHop::new(&trailers, &[], Length::Unknown).to_map());
        match self {
            Self::Http1(sink) => sink.end(trailers),
            Self::Http2(sink) => {
                sink.ends = true;
                sink.trailers = trailers;
            }
            Self::Closed => {}
        }
    }

    /// Queues a piece, and waits for the peer only if it cannot be gathered with more.
    pub async fn write(&mut self, piece: Bytes) -> Result<(), Error> {
        if matches!(self, Self::Closed) && !piece.is_empty() {
            return Err(Error::Closed);
        }
        self.push(piece);
        match self {
            Self::Http1(sink) if sink.large.is_empty() => Ok(()),
            _ => self.flush().await,
        }
    }

    pub fn needs_flush(&self) -> bool {
        matches!(self, Self::Http1(sink) if !sink.gathered.is_empty())
    }

    /// Lets the worker's other ready calls go first, so that their writes leave in a burst. Spread out,
    /// each would have to wake the peer. Unlike `yield_now`, this costs no system call.
    pub async fn join_burst(&mut self) {
        let mut must_wait = self.needs_flush();
        poll_fn(|context| {
            if !must_wait {
                return Poll::Ready(());
            }
            must_wait = false;
            context.waker().wake_by_ref();
            Poll::Pending
        })
        .await;
    }

    /// Cancel-safe.
    pub async fn flush(&mut self) -> Result<(), Error> {
        match self {
            Self::Http1(sink) => Ok(sink.flush().await?),
            Self::Http2(sink) => sink.flush().await,
            Self::Closed => Ok(()),
        }
    }
}

impl Http1Sink {
    pub(super) fn new(writer: Writer) -> Self {
        Self {
            writer,
            is_chunked: false,
            gathered: Vec::new(),
            large: Bytes::new(),
            after_large: Vec::new(),
            written: 0,
        }
    }

    fn push(&mut self, piece: Bytes) {
        if self.is_chunked {
            // Writing to a `Vec` cannot fail.
            let _ = write!(self.end_of_queue(), "{:x}\r\n", piece.len());
        }
        if self.large.is_empty() && self.gathered.len() + piece.len() > GATHER {
            self.large = piece;
        } else {
            self.end_of_queue().extend_from_slice(&piece);
        }
        if self.is_chunked {
            self.end_of_queue().extend_from_slice(b"\r\n");
        }
    }

    fn end(&mut self, trailers: Option<HeaderMap>) {
        if !self.is_chunked {
            return;
        }
        let out = self.end_of_queue();
        out.extend_from_slice(b"0\r\n");
        for (name, value) in trailers.iter().flatten() {
            put_header(out, name.as_ref(), value.as_bytes());
        }
        out.extend_from_slice(b"\r\n");
    }

    fn end_of_queue(&mut self) -> &mut Vec<u8> {
        if self.large.is_empty() { &mut self.gathered } else { &mut self.after_large }
    }

    async fn flush(&mut self) -> io::Result<()> {
        let mut queue = Buf::chain(&self.gathered[..], &self.large[..]).chain(&self.after_large[..]);
        queue.advance(self.written);
        while queue.has_remaining() {
            let size = if self.large.is_empty() {
                let size = self.writer.write(queue.chunk()).await?;
                queue.advance(size);
                size
            } else {
                self.writer.write_buf(&mut queue).await?
            };
            if size == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            self.written += size;
        }
        self.gathered.clear();
        self.large = Bytes::new();
        self.after_large.clear();
        self.written = 0;
        self.writer.flush().await
    }
}

impl Http2Sink {
    fn push(&mut self, piece: Bytes) {
        self.queued = if self.queued.is_empty() { piece } else { [&self.queued[..], &piece].concat().into() };
    }

    async fn flush(&mut self) -> Result<(), Error> {
        while !self.queued.is_empty() {
            self.stream.reserve_capacity(self.queued.len());
            while self.stream.capacity() == 0 {
                poll_fn(|context| self.stream.poll_capacity(context)).await.ok_or(Error::Closed)??;
            }
            let data = self.queued.split_to(self.stream.capacity().min(self.queued.len()));
            if self.ends && self.queued.is_empty() && self.trailers.is_none() {
                self.ends = false;
                return Ok(self.stream.send_data(data, true)?);
            }
            self.stream.send_data(data, false)?;
        }
        if self.ends {
            self.ends = false;
            match self.trailers.take() {
                Some(trailers) => self.stream.send_trailers(trailers)?,
                None => self.stream.send_data(Bytes::new(), true)?,
            }
        }
        Ok(())
    }
}
