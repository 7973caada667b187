//! Writes a body. Small pieces gather until `flush`, so that a head and its body, or several
//! events, leave in one system call.

use std::future::poll_fn;
use std::io::Write;
use std::task::Poll;

use bytes::{Buf, Bytes};
use http::HeaderMap;
use pingora_core::protocols::http::v2;
use tokio::io::AsyncWriteExt;

use super::headers::{Crossing, put_header};
use super::socket::Writer;
use super::{Broken, Length};

/// Larger pieces are written from where they are.
const GATHER: usize = 16 << 10;

pub enum Sink {
    Http1(Output),
    Http2(h2::SendStream<Bytes>),
    /// There is nothing more to write, or nowhere to write it.
    Closed,
}

pub struct Output {
    pub(super) writer: Writer,
    pub(super) buffer: Vec<u8>,
    pub(super) chunked: bool,
}

impl Sink {
    pub async fn write(&mut self, data: Bytes) -> Result<(), Broken> {
        match self {
            _ if data.is_empty() => Ok(()),
            Self::Http1(output) => output.write(&data).await,
            Self::Http2(stream) => Ok(v2::write_body(stream, data, false, None).await?),
            Self::Closed => Err(Broken),
        }
    }

    pub fn needs_flush(&self) -> bool {
        matches!(self, Self::Http1(output) if !output.buffer.is_empty())
    }

    /// Lets the worker's other ready calls go first, so that their writes leave in a burst. Spread out,
    /// each would have to wake the peer. Unlike `yield_now`, this costs no system call.
    pub async fn join_burst(&mut self) {
        let mut waits = self.needs_flush();
        poll_fn(|context| {
            if !std::mem::take(&mut waits) {
                return Poll::Ready(());
            }
            context.waker().wake_by_ref();
            Poll::Pending
        })
        .await;
    }

    pub async fn flush(&mut self) -> Result<(), Broken> {
        match self {
            Self::Http1(output) => output.flush().await,
            _ => Ok(()),
        }
    }

    pub async fn finish(&mut self, last: Bytes, trailers: Option<HeaderMap>) -> Result<(), Broken> {
        let allowed = |headers| Crossing { headers, edits: &[], length: Length::Unknown }.to_h2();
        match (self, trailers.as_ref().map(allowed)) {
            (Self::Http1(output), trailers) => output.finish(&last, trailers).await,
            (Self::Http2(stream), None) => Ok(v2::write_body(stream, last, true, None).await?),
            (Self::Http2(stream), Some(trailers)) => {
                if !last.is_empty() {
                    v2::write_body(stream, last, false, None).await?;
                }
                Ok(stream.send_trailers(trailers)?)
            }
            (Self::Closed, _) => Ok(()),
        }
    }
}

impl Output {
    pub(super) fn new(writer: Writer) -> Self {
        Self { writer, buffer: Vec::new(), chunked: false }
    }

    async fn write(&mut self, data: &[u8]) -> Result<(), Broken> {
        let end: &[u8] = if self.chunked { b"\r\n" } else { b"" };
        if self.chunked {
            write!(self.buffer, "{:x}\r\n", data.len())?;
        }
        if self.buffer.len() + data.len() <= GATHER {
            self.buffer.extend_from_slice(data);
            self.buffer.extend_from_slice(end);
            return Ok(());
        }
        self.writer.write_all_buf(&mut Buf::chain(self.buffer.as_slice(), data).chain(end)).await?;
        self.buffer.clear();
        Ok(self.writer.flush().await?)
    }

    async fn flush(&mut self) -> Result<(), Broken> {
        self.writer.write_all(&self.buffer).await?;
        self.buffer.clear();
        Ok(self.writer.flush().await?)
    }

    async fn finish(&mut self, last: &[u8], trailers: Option<HeaderMap>) -> Result<(), Broken> {
        if !last.is_empty() {
            self.write(last).await?;
        }
        if self.chunked {
            self.buffer.extend_from_slice(b"0\r\n");
            for (name, value) in trailers.iter().flatten() {
                put_header(&mut self.buffer, name.as_ref(), value.as_bytes());
            }
            self.buffer.extend_from_slice(b"\r\n");
        }
        self.flush().await
    }
}
