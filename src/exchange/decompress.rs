//! Undoes `Content-Encoding` without holding up the worker's other calls. A few kilobytes can
//! swell to many megabytes, and nothing in that work would otherwise wait.

use std::io;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, header};

use crate::http::Edit;
use crate::protocol::{Coding, Decoder};

const YIELD_EVERY: usize = 256 << 10;

static CONTENT_ENCODING: HeaderName = header::CONTENT_ENCODING;
/// For a head whose body goes on decompressed.
pub(super) static DECODED: Edit = (&CONTENT_ENCODING, None);

pub(super) struct Decompressor {
    decoder: Box<Decoder>,
    since_yield: usize,
}

impl Decompressor {
    pub fn new(decoder: Box<Decoder>) -> Self {
        Self { decoder, since_yield: 0 }
    }

    /// Gives more input once [`Self::next`] has run dry. `None` is the end of it.
    pub fn push(&mut self, piece: Option<Bytes>) {
        self.decoder.push(piece);
    }

    /// `None` when the input so far is used up.
    pub async fn next(&mut self) -> io::Result<Option<Bytes>> {
        if self.since_yield >= YIELD_EVERY {
            self.since_yield = 0;
            tokio::task::yield_now().await;
        }
        let piece = self.decoder.pull()?;
        self.since_yield += piece.as_ref().map_or(0, Bytes::len);
        Ok(piece)
    }
}

/// A whole body, decompressed. `None` if it is damaged, or `fits` refuses its size.
pub async fn whole(headers: &HeaderMap, body: Bytes, fits: impl FnMut(usize) -> bool) -> Option<Bytes> {
    match Coding::of(headers) {
        // Some servers put a character set in the header.
        Coding::Identity | Coding::Unknown => Some(body),
        Coding::Known(decoder) => Box::pin(with(decoder, body, fits)).await,
    }
}

pub(super) async fn with(decoder: Box<Decoder>, body: Bytes, mut fits: impl FnMut(usize) -> bool) -> Option<Bytes> {
    let mut decompressor = Decompressor::new(decoder);
    let mut plain = Vec::new();
    for input in [Some(body), None] {
        decompressor.push(input);
        loop {
            match decompressor.next().await {
                Ok(Some(piece)) if fits(plain.len() + piece.len()) => plain.extend_from_slice(&piece),
                Ok(Some(_)) => return None,
                Ok(None) => break,
                Err(error) => {
                    tracing::debug!(%error, "cannot decompress a body");
                    return None;
                }
            }
        }
    }
    Some(plain.into())
}
