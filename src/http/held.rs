//! A reply that is kept back from the caller, because a better one may take its place.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};

use super::{Edit, Length, ResponseHeader};

#[derive(Default)]
pub struct Held {
    pub head: Option<(ResponseHeader, Length)>,
    pub pieces: Vec<Bytes>,
    /// Set, with any trailers, once the reply is whole.
    pub end: Option<Option<HeaderMap>>,
    size: usize,
    /// Set if a fallback made this reply.
    pub served_by: Option<HeaderValue>,
}

impl Held {
    /// A reply that grows this large must go out after all.
    pub fn is_full(&self) -> bool {
        self.size > 1 << 20
    }

    pub fn by(served_by: Option<HeaderValue>) -> Self {
        Self { served_by, ..Self::default() }
    }

    pub fn whole(response: http::Response<Bytes>, served_by: HeaderValue) -> Self {
        let (head, body) = response.into_parts();
        let head = Some((head.into(), Length::Known(body.len() as u64)));
        Self { head, pieces: vec![body], end: Some(None), ..Self::by(Some(served_by)) }
    }

    pub(super) fn start(&mut self, head: &ResponseHeader, edits: &[Edit], length: Length) {
        let mut head = head.clone();
        for (name, value) in edits {
            head.remove_header(*name);
            value.and_then(|value| head.insert_header(*name, value).ok());
        }
        self.head = Some((head, length));
    }

    pub(super) fn push(&mut self, piece: Bytes) {
        self.size += piece.len() + size_of::<Bytes>();
        self.pieces.push(piece);
    }
}
