//! As much of one attempt's reply as has been kept back from the caller.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use crate::config::Limits;
use crate::http::{Edit, Length, ResponseHeader};
use crate::policy::{Allowance, MAX_CACHED_ANSWER};

pub struct Held {
    pub head: Option<(ResponseHeader, Length)>,
    pub pieces: Vec<Bytes>,
    pub is_whole: bool,
    pub trailers: Option<HeaderMap>,
    /// Set if a fallback made this reply.
    pub(super) served_by: Option<HeaderValue>,
    size: usize,
    allowance: Allowance,
    /// `limits.max_buffered` has no room for all of it.
    pub(super) is_over_limit: bool,
}

impl Held {
    pub fn new(served_by: Option<HeaderValue>, limits: &Limits) -> Self {
        Self {
            head: None,
            pieces: Vec::new(),
            is_whole: false,
            trailers: None,
            served_by,
            size: 0,
            allowance: Allowance::of_any_size(limits),
            is_over_limit: false,
        }
    }

    pub fn set_whole(&mut self, response: Response<Bytes>) {
        let (head, body) = response.into_parts();
        self.head = Some((head.into(), Length::Known(body.len() as u64)));
        self.replace_body(body);
    }

    pub fn replace_body(&mut self, body: Bytes) {
        self.pieces.clear();
        self.finish(body, None);
    }

    pub fn status(&self) -> Option<StatusCode> {
        self.head.as_ref().map(|(head, _)| head.status)
    }

    /// Whether it has grown so large that it must go out after all.
    pub(super) fn is_too_large(&self) -> bool {
        self.size > MAX_CACHED_ANSWER
    }

    pub(super) fn start(&mut self, head: &ResponseHeader, edits: &[Edit], length: Length) {
        let mut head = head.clone();
        for (name, value) in edits {
            head.remove_header(*name);
            if let Some(value) = value {
                // A name and a value that are parsed already cannot be refused.
                let _ = head.insert_header(*name, *value);
            }
        }
        self.head = Some((head, length));
    }

    pub(super) fn push(&mut self, piece: Bytes) {
        self.size += piece.len() + size_of::<Bytes>();
        self.is_over_limit = !self.allowance.resize(self.size);
        self.pieces.push(piece);
    }

    /// A whole answer that comes in `last` counts against the limits by itself.
    pub(super) fn finish(&mut self, last: Bytes, trailers: Option<HeaderMap>) {
        self.pieces.push(last);
        self.is_whole = true;
        self.trailers = trailers;
    }
}
