//! Joins the pieces of a body, without copying one that came in one piece.

use bytes::{Bytes, BytesMut};

#[derive(Default)]
pub struct Gathered {
    first: Bytes,
    joined: BytesMut,
}

impl Gathered {
    /// `expected` is the size to make room for, or 0.
    pub fn push(&mut self, piece: Bytes, expected: usize) {
        if self.len() == 0 {
            self.first = piece;
        } else if !piece.is_empty() {
            self.with_room(expected).extend_from_slice(&piece);
        }
    }

    pub fn with_room(&mut self, expected: usize) -> &mut BytesMut {
        self.joined.reserve(expected.saturating_sub(self.joined.len()));
        self.joined.extend_from_slice(&std::mem::take(&mut self.first));
        &mut self.joined
    }

    pub fn len(&self) -> usize {
        self.first.len() + self.joined.len()
    }

    pub fn into_bytes(self) -> Bytes {
        if self.joined.is_empty() { self.first } else { self.joined.freeze() }
    }
}
