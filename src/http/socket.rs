//! A connection as two halves, so that a body can go up while the answer comes down.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, tcp};

use super::reader::Reader;

pub struct Socket {
    pub(super) reader: Box<Reader>,
    pub(super) writer: Writer,
}

pub enum Writer {
    Tcp(tcp::OwnedWriteHalf),
    Layered(Pin<Box<dyn AsyncWrite + Send + Sync>>),
}

impl Socket {
    pub fn tcp(stream: TcpStream) -> Self {
        let _ = stream.set_nodelay(true);
        let (reader, writer) = stream.into_split();
        Self { reader: Reader::new(reader), writer: Writer::Tcp(writer) }
    }

    /// For TLS, or any other stream that is not bare TCP.
    pub fn layered(stream: impl AsyncRead + AsyncWrite + Send + Sync + 'static) -> Self {
        let (reader, writer) = tokio::io::split(stream);
        Self { reader: Reader::new(reader), writer: Writer::Layered(Box::pin(writer)) }
    }

    /// Waits for more bytes, and returns all that have come without consuming them. Cancel-safe.
    pub async fn peek_more(&mut self) -> io::Result<&[u8]> {
        self.reader.peek(4096).await?;
        Ok(self.peeked())
    }

    pub fn peeked(&self) -> &[u8] {
        self.reader.peeked()
    }

    pub fn into_halves(self) -> (impl AsyncRead + Unpin + Send, Writer) {
        (self.reader, self.writer)
    }

    pub fn reset(self) {
        self.writer.reset();
    }
}

impl Writer {
    /// Closes with a reset, which no peer can take for the end of a body.
    pub fn reset(self) {
        if let Self::Tcp(half) = self {
            let _ = socket2::SockRef::from(half.as_ref()).set_linger(Some(Duration::ZERO));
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

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.reader).poll_read(context, buffer)
    }
}
