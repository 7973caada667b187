//! The caller's side of an attempt. What is written goes to the caller, or into a [`Hold`] while a
//! retry or a fallback may still replace it.

use bytes::Bytes;
use http::{HeaderMap, Response};

use super::hold::Release;
use super::{Error, Held, Hold, Terms};
use crate::breaker::Time;
use crate::http::{Busy, Edit, Length, Reply, RequestBody, ResponseHeader};
use crate::policy::Calls;

pub struct Downstream<'a> {
    reply: &'a mut Reply,
    busy: &'a mut Busy,
    hold: Option<&'a mut Hold>,
    /// A head has been given, and after it only the spaces that came before a JSON answer.
    has_only_spaces: bool,
}

impl<'a> Downstream<'a> {
    pub fn new(reply: &'a mut Reply, busy: &'a mut Busy, hold: Option<&'a mut Hold>) -> Self {
        Self { reply, busy, hold, has_only_spaces: false }
    }

    pub(super) fn hold(&self) -> Option<&Hold> {
        self.hold.as_deref()
    }

    pub(super) fn terms(&self) -> Option<&Terms> {
        Some(&self.hold()?.terms)
    }

    pub(super) fn is_held(&self) -> bool {
        self.hold().is_some_and(|hold| hold.held.is_some())
    }

    fn held(&mut self) -> Option<&mut Held> {
        self.hold.as_mut()?.held.as_mut()
    }

    /// Whether this attempt has given a head.
    pub(super) fn has_started(&self) -> bool {
        match self.hold().and_then(|hold| hold.held.as_ref()) {
            Some(held) => held.head.is_some(),
            None => self.reply.status().is_some(),
        }
    }

    /// Whether a JSON error can still take the answer's place, though a head has been given.
    pub(super) fn has_only_spaces(&self) -> bool {
        self.has_only_spaces
    }

    pub(super) fn set_busy(&mut self, is_busy: bool) {
        self.busy.set(is_busy);
    }

    pub(super) async fn send_continue(&mut self) -> Result<(), Error> {
        self.reply.send_continue().await.map_err(caller_left)
    }

    /// Gives the head, unless one has been given. What is written next is the answer itself.
    pub(super) fn start(&mut self, head: &ResponseHeader, edits: &[Edit], length: Length) -> Result<(), Error> {
        self.has_only_spaces = false;
        if self.has_started() {
            return Ok(());
        }
        match self.held() {
            Some(held) => held.start(head, edits, length),
            None => self.reply.start(head, edits, length).map_err(caller_left)?,
        }
        Ok(())
    }

    pub(super) fn note_only_spaces(&mut self) {
        self.has_only_spaces = true;
    }

    pub(super) async fn write(&mut self, piece: Bytes) -> Result<(), Error> {
        match self.held() {
            Some(held) => held.push(piece),
            None => self.reply.write(piece).await.map_err(caller_left)?,
        }
        Ok(())
    }

    pub(super) fn needs_flush(&self) -> bool {
        self.reply.needs_flush()
    }

    pub(super) async fn flush(&mut self) -> Result<(), Error> {
        self.reply.flush().await.map_err(caller_left)
    }

    pub(super) async fn join_burst(&mut self) {
        self.reply.join_burst().await;
    }

    pub(super) async fn finish(&mut self, last: Bytes, trailers: Option<HeaderMap>) -> Result<(), Error> {
        match self.held() {
            Some(held) => held.finish(last, trailers),
            None => self.reply.finish(last, trailers).await.map_err(caller_left)?,
        }
        Ok(())
    }

    pub(super) async fn send(&mut self, response: Response<Bytes>) -> Result<(), Error> {
        let (head, body) = response.into_parts();
        self.start(&head.into(), &[], Length::Known(body.len() as u64))?;
        self.finish(body, None).await
    }

    pub(super) fn decide(&mut self, calls: &Calls, now: Time) -> Release {
        self.hold.as_mut().map_or(Release::NotYet, |hold| hold.decide(calls, now))
    }

    pub(super) async fn release(&mut self) -> Result<(), Error> {
        let Some(hold) = &mut self.hold else { return Ok(()) };
        hold.release(self.reply).await.map_err(caller_left)
    }

    pub(super) async fn keep_alive(&mut self, filler: Bytes, now: Time) -> Result<(), Error> {
        let Some(hold) = &mut self.hold else { return Ok(()) };
        hold.keep_alive(self.reply, filler, now).await.map_err(caller_left)
    }

    /// Ends when an HTTP/2 caller resets its stream.
    pub(super) async fn reset_by_caller(&mut self) {
        self.reply.reset_by_caller().await;
    }

    /// Ends when the caller has left. In HTTP/1.1 that shows only once its body `is_read`.
    pub async fn caller_left(&mut self, body: &mut RequestBody, is_read: bool) {
        tokio::select! {
            () = body.hung_up(), if is_read => {}
            () = self.reply.reset_by_caller() => {}
        }
    }
}

fn caller_left(error: crate::http::Error) -> Error {
    tracing::debug!(%error, "cannot write to a caller");
    Error::CallerLeft
}
