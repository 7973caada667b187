//! A request body of known length, read straight from the socket. Through a session each byte
//! would be copied twice more.

use bytes::{BufMut, Bytes, BytesMut};
use tokio::io::AsyncReadExt;

use super::Broken;
use super::socket::Reader;

const PIECE: u64 = 64 << 10;

pub struct SizedBody {
    pub reader: Box<Reader>,
    pub left: u64,
}

impl SizedBody {
    /// Cancel-safe.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Broken> {
        if self.left == 0 {
            return Ok(None);
        }
        let arrived = self.reader.take_unread(usize::try_from(self.left).unwrap_or(usize::MAX));
        if !arrived.is_empty() {
            self.left -= arrived.len() as u64;
            return Ok(Some(arrived));
        }
        let mut piece = BytesMut::with_capacity(self.left.min(PIECE) as usize);
        self.read_into(&mut piece).await?;
        Ok(Some(piece.freeze()))
    }

    /// Reads what has arrived into the buffer's spare room.
    pub async fn read_into(&mut self, buffer: &mut BytesMut) -> Result<(), Broken> {
        let most = usize::try_from(self.left).unwrap_or(usize::MAX);
        let read = self.reader.read_buf(&mut buffer.limit(most)).await?;
        self.left -= read as u64;
        (read > 0).then_some(()).ok_or(Broken)
    }

    pub async fn hung_up(&mut self) {
        while let Ok(Some(_)) = self.next().await {}
        if self.reader.peek_byte().await.is_ok() {
            // The next request has begun.
            std::future::pending().await
        }
    }
}
