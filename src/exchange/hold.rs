//! Keeps a reply back from the caller until it shows life, since a better one may take its place.
//!
//! Slow servers send spaces or pings so that read timeouts do not fire. To pass those on, the head
//! must go out before it is known which attempt will answer. A later one continues in the same response.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};

use crate::breaker::Time;
use crate::config::Limits;
use crate::http::{Edit, Error, HeadersExt, Length, Reply, ResponseHeader};
use crate::policy::{Allowance, Calls, Keeping, MAX_KEPT, Summary};
use crate::protocol::Framing;

/// How long after the call began a held stream's head goes out.
const HEAD_AFTER: Duration = Duration::from_secs(15);
const KEEP_ALIVE_EVERY: Duration = Duration::from_secs(5);
/// A good reply of unknown length that goes on for longer than this is a stream, and is not held to its end.
const STREAM_AFTER: Duration = Duration::from_millis(250);

/// It lasts for all the attempts of one request.
pub struct Hold {
    /// `None` once it has been released.
    pub held: Option<Held>,
    pub(super) terms: Terms,
    /// When the held reply will have proved to be a stream.
    stream_from: Option<Time>,
    /// The media type of a head that has gone out while its body is still held.
    sent_ahead: Option<Box<str>>,
    keep_alive_due: Time,
}

/// What is asked of one attempt.
#[derive(Clone, Copy, Default)]
pub struct Terms {
    /// Hold even a good reply to its end, in order to keep or to judge it.
    pub until_whole: bool,
    /// The answer is wanted for a `cached` fallback.
    pub keeps_answer: bool,
    /// A retry's answer is due when the first try's was, with the timeout that says so.
    pub due: Option<(Time, Duration)>,
}

pub struct Held {
    pub head: Option<(ResponseHeader, Length)>,
    pub pieces: Vec<Bytes>,
    pub is_whole: bool,
    pub trailers: Option<HeaderMap>,
    /// Set if a fallback made this reply.
    served_by: Option<HeaderValue>,
    size: usize,
    allowance: Allowance,
    /// It has grown so large that it must go out after all.
    is_full: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    NotYet,
    /// Not yet, and the caller must hear something now.
    KeepAlive,
    Now,
    /// It can be held no longer, and does not fit the head that has gone out.
    Impossible,
}

impl Terms {
    pub(super) fn summary(&self) -> Summary {
        let keeping = if self.keeps_answer { Keeping::Wanted } else { Keeping::Unwanted };
        Summary { keeping, shared_ruling: Some(Arc::default()), ..Summary::default() }
    }
}

impl Hold {
    pub fn new(now: Time) -> Self {
        Self {
            held: None,
            terms: Terms::default(),
            stream_from: None,
            sent_ahead: None,
            keep_alive_due: now + HEAD_AFTER,
        }
    }

    /// From here on, what the next attempt writes goes into `held`.
    pub fn begin(&mut self, held: Held, terms: Terms) {
        self.held = Some(held);
        self.terms = terms;
        self.stream_from = None;
    }

    /// The media type of the head that has gone out, if `held` cannot follow it as it is.
    pub fn conflicts_with(&self, held: &Held) -> Option<&str> {
        let sent = self.sent_ahead.as_deref()?;
        let fits = held.head.as_ref().is_some_and(|(head, _)| {
            head.status == StatusCode::OK
                && !head.headers.contains_key(header::CONTENT_ENCODING)
                && head.headers.media_type().eq_ignore_ascii_case(sent)
        });
        if fits { None } else { Some(sent) }
    }

    pub(super) fn decide(&mut self, calls: &Calls, now: Time) -> Release {
        let Some(held) = &self.held else { return Release::NotYet };
        if let Some((_, length)) = &held.head {
            if self.terms.until_whole && *length == Length::Unknown {
                self.terms.until_whole = now < *self.stream_from.get_or_insert(now + STREAM_AFTER);
            }
            match self.conflicts_with(held) {
                None if held.is_full || self.shows_life(calls) => return Release::Now,
                Some(_) if held.is_full => return Release::Impossible,
                _ => {}
            }
        }
        if self.needs_keep_alive(calls) && self.keep_alive_due <= now { Release::KeepAlive } else { Release::NotYet }
    }

    /// When [`Self::decide`] may next say something else, if nothing comes before.
    pub(super) fn next_look(&self, calls: &Calls) -> Time {
        let keep_alive = if self.needs_keep_alive(calls) { self.keep_alive_due } else { Time::NEVER };
        match self.stream_from {
            Some(stream_from) if self.terms.until_whole && self.held.is_some() => keep_alive.min(stream_from),
            _ => keep_alive,
        }
    }

    fn shows_life(&self, calls: &Calls) -> bool {
        let summary = &calls.summary;
        let listens = calls.iter().any(|call| call.deadline.is_lifted());
        let has_begun = summary.ruling().is_some() || calls.answer_has_begun();
        !summary.has_failed() && (listens || summary.has_message || (has_begun && !self.terms.until_whole))
    }

    fn needs_keep_alive(&self, calls: &Calls) -> bool {
        let Some(held) = &self.held else { return false };
        let media_type = match (&self.sent_ahead, &held.head) {
            (Some(sent), _) => sent,
            (None, Some((head, _))) if head.status == StatusCode::OK && !calls.summary.has_failed() => {
                head.headers.media_type()
            }
            _ => return false,
        };
        // Only server-sent events have comments. A session's id is in the head, so that must be the answer's own.
        Framing::of(media_type) == Some(Framing::Sse) && !calls.iter().any(|call| call.call.opens_session())
    }

    pub(super) async fn keep_alive(&mut self, reply: &mut Reply, filler: Bytes, now: Time) -> Result<(), Error> {
        self.keep_alive_due = now + KEEP_ALIVE_EVERY;
        if self.sent_ahead.is_none() {
            let Some(Held { head: Some((head, _)), served_by, .. }) = &self.held else { return Ok(()) };
            tracing::debug!("a held reply's head goes out, to keep its caller waiting");
            start(reply, head, served_by.as_ref(), Length::Unknown)?;
            self.sent_ahead = Some(head.headers.media_type().into());
        }
        reply.write(filler).await?;
        reply.flush().await
    }

    /// Sends what is held. A reply that is not whole is left for its attempt to go on with.
    pub async fn release(&mut self, reply: &mut Reply) -> Result<(), Error> {
        let Some(held) = self.held.take() else { return Ok(()) };
        let Some((head, length)) = &held.head else { return Ok(()) };
        if self.sent_ahead.is_none() {
            start(reply, head, held.served_by.as_ref(), *length)?;
        }
        for piece in held.pieces {
            reply.write(piece).await?;
        }
        if held.is_whole { reply.finish(Bytes::new(), held.trailers).await } else { reply.flush().await }
    }
}

fn start(reply: &mut Reply, head: &ResponseHeader, by: Option<&HeaderValue>, length: Length) -> Result<(), Error> {
    static SERVED_BY: HeaderName = HeaderName::from_static("x-fuseline-served-by");
    reply.start(head, by.map(|name| (&SERVED_BY, Some(name))).as_slice(), length)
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
            is_full: false,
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
        self.is_full = self.size > MAX_KEPT || !self.allowance.resize(self.size);
        self.pieces.push(piece);
    }

    /// A whole answer that comes in `last` counts against the limits by itself.
    pub(super) fn finish(&mut self, last: Bytes, trailers: Option<HeaderMap>) {
        self.pieces.push(last);
        self.is_whole = true;
        self.trailers = trailers;
    }
}
