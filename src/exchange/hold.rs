//! Keeps a reply back from the caller until it shows life, since a better one may take its place.
//!
//! Slow servers send spaces or pings so that read timeouts do not fire. To pass those on, the head
//! must go out before it is known which attempt will answer. A later one continues in the same response.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, StatusCode, header};

use super::Held;
use crate::breaker::Time;
use crate::http::{Error, HeadersExt, Length, Reply, ResponseHeader};
use crate::policy::{Caching, Calls, Due, Summary};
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
    pub caches_answer: bool,
    /// A retry's answer is due when the first try's was.
    pub due: Option<Due>,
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
        let caching = if self.caches_answer { Caching::Wanted } else { Caching::Unwanted };
        Summary { caching, shared_ruling: Some(Arc::default()), ..Summary::default() }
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
                let stream_from = *self.stream_from.get_or_insert(now + STREAM_AFTER);
                if now >= stream_from {
                    self.terms.until_whole = false;
                }
            }
            match self.conflicts_with(held) {
                None if self.shows_life(calls) => return Release::Now,
                // A failure is about to be replaced, so it is worth its memory.
                None if held.is_too_large() || (held.is_over_limit && !calls.summary.has_failed()) => {
                    let upstream = &calls.sender.upstream.name;
                    tracing::debug!(upstream, "a reply is too large to hold, so nothing can take its place");
                    return Release::Now;
                }
                Some(_) if held.is_too_large() => return Release::Impossible,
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

    /// Whether the attempt has got so far that no other will take its place.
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
