//! A request's body: held if it may name a tool or model, and streamed otherwise.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use parking_lot::Mutex;

use crate::breaker::Time;
use crate::clock;
use crate::http::{Broken, Length, RequestBody, Sink};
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
    too_large: bool,
    allowance: Allowance,
}

/// Joins pieces, without copying a body that came in one.
#[derive(Default)]
pub struct Gathered {
    first: Bytes,
    joined: BytesMut,
}

/// How far a body has got on its way up.
#[derive(Default)]
pub struct Progress(Mutex<Upload>);

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Upload {
    #[default]
    Begun,
    AwaitingCaller,
    /// A streamed body last moved at this time.
    Moved(Time),
    Done(Time),
}

impl Payload {
    pub fn unread(body: &RequestBody, allowance: Allowance) -> Self {
        let is_whole = matches!(body.length, Length::Absent | Length::Known(0));
        Self {
            held: Bytes::new(),
            length: body.length,
            is_whole,
            lost_coding: false,
            decompressed: None,
            undo: None,
            too_large: false,
            allowance,
        }
    }

    /// Stops early at a body that does not fit, or that was wanted only if it is JSON.
    pub async fn read(
        &mut self,
        body: &mut RequestBody,
        buffering: Buffering,
        headers: &HeaderMap,
    ) -> Result<(), Broken> {
        let declared = if let Length::Known(length) = self.length { length as usize } else { 0 };
        let (mut gathered, mut is_json) = (Gathered::default(), true);
        while !self.is_whole {
            let piece = tokio::time::timeout(CALLER_PAUSE, body.next()).await??;
            self.is_whole = piece.is_none() || body.is_done();
            let piece = piece.unwrap_or_default();
            is_json &= gathered.len() > 0 || json::may_begin(&piece);
            let is_wanted = is_json || buffering == Buffering::Whole;
            let fits = is_wanted && self.allowance.resize(declared.max(gathered.len() + piece.len()));
            self.too_large = is_json && !fits;
            gathered.push(piece, if fits { declared } else { 0 });
            if !fits && (is_json || !is_wanted || gathered.len() >= SMALL) {
                break;
            }
            // Once it is known to be wanted, the rest goes straight to its place.
            while fits && (1..declared).contains(&gathered.len()) {
                tokio::time::timeout(CALLER_PAUSE, body.read_into(gathered.with_room(declared))).await??;
                self.is_whole = body.is_done();
            }
        }
        self.held = gathered.into_bytes();
        if self.is_whole && body.trailers().is_none() {
            self.length = Length::Known(self.held.len() as u64);
        }
        self.decompress(Coding::of(headers));
        Ok(())
    }

    /// A body that cannot be decompressed may be for any tool or model, as one that is too large may.
    fn decompress(&mut self, coding: Coding) {
        match coding {
            Coding::Identity => return,
            Coding::Known(mut decoder) if self.is_whole => {
                let fits = |size| self.allowance.resize(self.held.len() + size);
                self.decompressed = decoder.decode(self.held.clone(), fits).map(Bytes::from);
            }
            _ => {}
        }
        self.too_large = self.decompressed.is_none();
    }

    /// Takes a small body that comes with its head, so that a failure can be put down to it.
    pub async fn read_if_small(&mut self, body: &mut RequestBody) -> Result<(), Broken> {
        if matches!(self.length, Length::Known(length) if (1..=SMALL as u64).contains(&length))
            && let Ok(piece) = tokio::time::timeout(BODY_FOLLOWS_WITHIN, body.next()).await
        {
            self.held = piece?.unwrap_or_default();
            self.is_whole = body.is_done();
        }
        Ok(())
    }

    /// The whole body, with any `Content-Encoding` undone.
    pub fn decoded(&self) -> Option<&Bytes> {
        if self.is_whole && !self.too_large { Some(self.decompressed.as_ref().unwrap_or(&self.held)) } else { None }
    }

    pub fn body(&self) -> Body<'_> {
        match self.decoded() {
            _ if self.too_large => Body::TooLarge,
            _ if self.held.is_empty() => Body::Unread,
            Some(whole) => Body::Whole(whole),
            None => Body::Beginning(&self.held),
        }
    }

    pub fn replace(&mut self, body: Bytes) {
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
    pub fn release(&mut self) {
        self.held = Bytes::new();
        self.decompressed = None;
        self.is_whole = false;
        self.allowance.resize(0);
    }
}

/// Sends the body, and then waits for the caller to leave. It ends only when the caller has.
pub async fn upload(held: Bytes, is_whole: bool, body: &mut RequestBody, sink: &mut Sink, progress: &Progress) {
    let mut next = held;
    // An upstream that stops reading may have answered, so a failed write ends nothing.
    let sent = if is_whole {
        sink.finish(next, body.trailers()).await.map(|()| Time::ZERO)
    } else {
        loop {
            if let Err(broken) = async { sink.write(next).await.and(sink.flush().await) }.await {
                break Err(broken);
            }
            progress.set(Upload::AwaitingCaller);
            let Ok(piece) = body.next().await else { return };
            progress.set(Upload::Moved(clock::now()));
            match piece {
                Some(piece) if !body.is_done() => next = piece,
                last => break sink.finish(last.unwrap_or_default(), body.trailers()).await.map(|()| clock::now()),
            }
        }
    };
    if let Ok(at) = sent {
        progress.set(Upload::Done(at));
    }
    body.hung_up().await;
}

impl Progress {
    pub fn get(&self) -> Upload {
        *self.0.lock()
    }

    pub fn set(&self, upload: Upload) {
        *self.0.lock() = upload;
    }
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

    fn with_room(&mut self, expected: usize) -> &mut BytesMut {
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
