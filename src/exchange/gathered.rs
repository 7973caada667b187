//! Joins the pieces of a body, without copying one that came in one piece.
//!
//! A body of unknown length is kept in blocks until it ends. One buffer that doubled would take up to
//! twice what `limits.max_buffered` counts.

use bytes::{Bytes, BytesMut};

const BLOCK: usize = 256 << 10;

#[derive(Default)]
pub struct Gathered {
    /// The only piece, until a second comes.
    first: Bytes,
    full_blocks: Vec<BytesMut>,
    size_of_full_blocks: usize,
    block: BytesMut,
}

impl Gathered {
    /// `expected` is the size to make room for, or 0.
    pub fn push(&mut self, piece: Bytes, expected: usize) {
        if self.len() == 0 {
            self.first = piece;
            return;
        }
        if piece.is_empty() {
            return;
        }
        let spare = self.block.capacity() - self.block.len();
        if expected == 0 && self.block.capacity() >= BLOCK && spare < piece.len() {
            self.size_of_full_blocks += self.block.len();
            self.full_blocks.push(std::mem::replace(&mut self.block, BytesMut::with_capacity(BLOCK)));
        }
        self.with_room(expected).extend_from_slice(&piece);
    }

    /// For reading straight into, when the body's length is known.
    pub fn with_room(&mut self, expected: usize) -> &mut BytesMut {
        self.block.reserve(expected.saturating_sub(self.block.len()));
        self.block.extend_from_slice(&std::mem::take(&mut self.first));
        &mut self.block
    }

    pub fn len(&self) -> usize {
        self.first.len() + self.size_of_full_blocks + self.block.len()
    }

    pub fn into_bytes(self) -> Bytes {
        if self.full_blocks.is_empty() {
            return if self.block.is_empty() { self.first } else { self.block.freeze() };
        }
        let mut whole = Vec::with_capacity(self.len());
        for block in self.full_blocks.into_iter().chain([self.block]) {
            whole.extend_from_slice(&block);
        }
        whole.into()
    }
}
