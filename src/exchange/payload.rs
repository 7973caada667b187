//! A request's body: held if it may name a tool or model, and streamed otherwise.

use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use pingora_timeout::tokio_timeout;

use super::decompress;
use super::gathered::Gathered;
use crate::config::Limits;
use crate::http::{Error, Length, RequestBody};
use crate::policy::Allowance;
use crate::protocol::{Body, Buffering, Coding, Splice, json};

/// The longest that a caller may pause in a body that is being held.
const CALLER_PAUSE: Duration = Duration::from_secs(60);
/// A small body, or enough of a large form to hold the fields that come before its file.
const SMALL: usize = 8 << 10;
/// Many clients write a head and its body apart.
const BODY_FOLLOWS_WITHIN: Duration = Duration::from_millis(50);

pub struct Payload {
    pub held: Bytes,
    pub length: Length,
    /// Whether `held` is all of it, so that it can be sent again.
    pub is_whole: bool,
    /// A compressed body has been replaced by a plain one.
    pub lost_coding: bool,
    /// What a compressed body says.
    decompressed: Option<Bytes>,
    /// Gives the caller's own body back, while a rewritten one is held.
    undo: Option<Box<Splice>>,
    /// It is too large to hold, or cannot be decompressed.
    is_uninspectable: bool,
    allowance: Allowance,
}

impl Payload {
    pub(super) fn unread(body: &RequestBody, limits: &Limits) -> Self {
        Self {
            held: Bytes::new(),
            length: body.length,
            is_whole: body.length.is_empty(),
            lost_coding: false,
            decompressed: None,
            undo: None,
            is_uninspectable: false,
            allowance: Allowance::new(limits),
        }
    }

    pub(super) async fn read(
        &mut self,
        body: &mut RequestBody,
        buffering: Buffering,
        headers: &HeaderMap,
    ) -> Result<(), Error> {
        self.held = self.gather(body, buffering).await?;
        if self.is_whole && body.trailers().is_none() {
            self.length = Length::Known(self.held.len() as u64);
        }
        match Coding::of(headers) {
            Coding::Identity => {}
            Coding::Known(decoder) if self.is_whole => {
                let fits = |size| self.allowance.resize(self.held.len() + size);
                self.decompressed = Box::pin(decompress::with(decoder, self.held.clone(), fits)).await;
                self.is_uninspectable = self.decompressed.is_none();
            }
            // It may be for any tool or model, as one that is too large may.
            _ => self.is_uninspectable = true,
        }
        if self.is_uninspectable {
            tracing::debug!("a request goes on uninspected: it is too large to hold, or cannot be decompressed");
        }
        Ok(())
    }

    /// Reads all of the body, unless it does not fit or was wanted only if it is JSON.
    async fn gather(&mut self, body: &mut RequestBody, buffering: Buffering) -> Result<Bytes, Error> {
        let mut gathered = Gathered::default();
        let mut is_json = true;
        while !self.is_whole && gathered.len() == 0 {
            let first = self.next_piece(body).await?;
            is_json = json::may_begin(&first);
            gathered.push(first, 0);
        }
        if !is_json && buffering != Buffering::Whole {
            return Ok(gathered.into_bytes());
        }
        if !self.gather_rest(body, &mut gathered).await? {
            self.is_uninspectable = is_json;
            // The beginning of a form may still name its model.
            while !is_json && !self.is_whole && gathered.len() < SMALL {
                gathered.push(self.next_piece(body).await?, 0);
            }
        }
        Ok(gathered.into_bytes())
    }

    /// Says whether it all fits.
    async fn gather_rest(&mut self, body: &mut RequestBody, gathered: &mut Gathered) -> Result<bool, Error> {
        let declared = self.length.known().unwrap_or(0) as usize;
        while self.allowance.resize(declared.max(gathered.len())) {
            if self.is_whole {
                return Ok(true);
            }
            if gathered.len() < declared {
                // With its length known, the rest goes straight to its place.
                tokio_timeout(CALLER_PAUSE, body.read_into(gathered.with_room(declared))).await??;
                self.is_whole = body.is_done();
            } else {
                gathered.push(self.next_piece(body).await?, 0);
            }
        }
        Ok(false)
    }

    async fn next_piece(&mut self, body: &mut RequestBody) -> Result<Bytes, Error> {
        let piece = tokio_timeout(CALLER_PAUSE, body.next()).await??;
        self.is_whole = piece.is_none() || body.is_done();
        Ok(piece.unwrap_or_default())
    }

    /// Takes a small body that comes with its head, so that a failure can be put down to it.
    pub(super) async fn read_if_small(&mut self, body: &mut RequestBody) -> Result<(), Error> {
        if matches!(self.length, Length::Known(length) if (1..=SMALL as u64).contains(&length))
            && let Ok(piece) = tokio_timeout(BODY_FOLLOWS_WITHIN, body.next()).await
        {
            self.held = piece?.unwrap_or_default();
            self.is_whole = body.is_done();
        }
        Ok(())
    }

    /// The whole body, with any `Content-Encoding` undone.
    pub fn decoded(&self) -> Option<&Bytes> {
        if self.is_whole && !self.is_uninspectable {
            Some(self.decompressed.as_ref().unwrap_or(&self.held))
        } else {
            None
        }
    }

    pub fn body(&self) -> Body<'_> {
        match self.decoded() {
            _ if self.is_uninspectable => Body::TooLarge,
            _ if self.held.is_empty() => Body::Unread,
            Some(whole) => Body::Whole(whole),
            None => Body::Beginning(&self.held),
        }
    }

    pub(super) fn replace(&mut self, body: Bytes) {
        self.lost_coding |= self.decompressed.take().is_some();
        self.length = Length::Known(body.len() as u64);
        self.held = body;
    }

    /// `edit` always gets the caller's own body, so one fallback step leaves nothing in the next.
    pub fn rewrite(&mut self, edit: impl FnOnce(&[u8]) -> Option<Splice>) {
        if let Some(undo) = self.undo.take() {
            self.splice(&undo);
        }
        if let Some(change) = self.decoded().and_then(|body| edit(body)) {
            self.undo = self.splice(&change).map(Box::new);
        }
    }

    fn splice(&mut self, change: &Splice) -> Option<Splice> {
        let (changed, undo) = change.apply(self.decoded()?)?;
        self.replace(changed);
        Some(undo)
    }

    /// Frees the memory once the call can no longer be repeated.
    pub(super) fn release(&mut self) {
        self.held = Bytes::new();
        self.decompressed = None;
        self.is_whole = false;
        self.allowance.resize(0);
    }
}
