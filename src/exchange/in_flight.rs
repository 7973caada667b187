//! An attempt whose calls have been admitted. It waits here for the upstream and for the caller, so
//! that neither can keep it past a deadline or a shutdown. DNS and Redis have timeouts of their own.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures_util::poll;
use http::{HeaderMap, Response};

use super::error::Stage;
use super::hold::Release;
use super::upload::{Movement, Progress};
use super::{Downstream, Error, Payload};
use crate::adapter::Adapter;
use crate::breaker::Time;
use crate::clock;
use crate::http::Drain;
use crate::policy::{Calls, Summary};

/// How often a call looks for a cancellation, or for the reply to a question.
const CATCH_UP_EVERY: Duration = Duration::from_millis(250);
/// Only a wait this long registers to hear of a shutdown, so that busy calls share no lock.
const LONG_WAIT: Duration = Duration::from_secs(1);
/// A call that has just hit its ceiling must still be told so.
const LEAST_WRITE_TIME: Duration = Duration::from_secs(1);

pub struct InFlight<'a> {
    pub calls: Calls<'a>,
    pub adapter: Box<dyn Adapter + 'a>,
    pub downstream: Downstream<'a>,
    pub payload: &'a mut Payload,
    pub upload: &'a Progress,
    drain: &'a Drain,
    /// When the current wait becomes a long one.
    long_from: Option<Time>,
}

pub enum Waited<T> {
    Ready(T),
    /// Something else came first, such as mail that may have filled the outbox.
    Woken,
}

impl<'a> InFlight<'a> {
    pub fn new(
        calls: Calls<'a>,
        adapter: Box<dyn Adapter + 'a>,
        downstream: Downstream<'a>,
        payload: &'a mut Payload,
        upload: &'a Progress,
        drain: &'a Drain,
    ) -> Self {
        Self { calls, adapter, downstream, payload, upload, drain, long_from: None }
    }

    pub fn into_summary(self) -> Summary {
        self.calls.summary
    }

    /// Waits for the upstream.
    pub async fn wait<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Error> {
        let mut work = pin!(work);
        loop {
            if let Waited::Ready(output) = self.wait_or_wake(work.as_mut()).await? {
                return Ok(output);
            }
        }
    }

    /// What was written to the caller leaves before the wait, unless `work` is ready at once and
    /// more can go with it.
    pub async fn wait_or_wake<T>(&mut self, mut work: Pin<&mut impl Future<Output = T>>) -> Result<Waited<T>, Error> {
        if self.downstream.is_held() {
            Box::pin(self.tend_hold()).await?;
        }
        // Checked before each wait, or a flood that is always ready would never meet the timer.
        let now = clock::now();
        self.adapter.catch_up(&mut self.calls);
        self.check_deadline(now)?;
        let has_deadline = self.calls.have_deadline();
        if has_deadline && self.drain.is_cut_off() {
            return Err(Error::ShuttingDown);
        }
        if self.downstream.needs_flush() {
            if let Poll::Ready(output) = poll!(&mut work) {
                self.long_from = None;
                return Ok(Waited::Ready(output));
            }
            self.flush().await?;
        }

        let long_from = *self.long_from.get_or_insert(now + LONG_WAIT);
        let is_long = long_from <= now;
        let wake = if is_long { self.next_look(now) } else { self.next_look(now).min(long_from) };
        tokio::select! {
            biased;
            output = &mut work => {
                self.long_from = None;
                return Ok(Waited::Ready(output));
            }
            () = poll_fn(|context| self.adapter.poll_mail(context, &mut self.calls)) => {}
            () = self.downstream.reset_by_caller() => return Err(Error::CallerLeft),
            () = clock::sleep_until(wake) => {}
            () = self.drain.was_cut_off(), if has_deadline && is_long => {}
        }
        Ok(Waited::Woken)
    }

    pub async fn write(&mut self, piece: Bytes) -> Result<(), Error> {
        wait_for_caller(&mut self.calls, self.downstream.write(piece)).await?;
        if self.downstream.is_held() {
            Box::pin(self.tend_hold()).await?;
        } else if self.calls.answer_has_begun() {
            self.release_request();
        }
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<(), Error> {
        wait_for_caller(&mut self.calls, self.downstream.flush()).await
    }

    pub async fn finish(&mut self, last: Bytes, trailers: Option<HeaderMap>) -> Result<(), Error> {
        self.downstream.join_burst().await;
        wait_for_caller(&mut self.calls, self.downstream.finish(last, trailers)).await
    }

    /// Sends a whole response of the proxy's own.
    pub async fn send(&mut self, response: Response<Bytes>) -> Result<(), Error> {
        wait_for_caller(&mut self.calls, self.downstream.send(response)).await
    }

    /// Sends a held reply's head, and `filler` that says nothing. The body stays held.
    pub async fn keep_alive(&mut self, filler: Bytes) -> Result<(), Error> {
        wait_for_caller(&mut self.calls, self.downstream.keep_alive(filler, clock::now())).await
    }

    /// A stream that only listens does not hold up a shutdown.
    pub fn update_busy(&mut self) {
        self.downstream.set_busy(self.calls.have_deadline());
    }

    /// The time that a body took on its way up is not the upstream's.
    pub fn discount_upload(&mut self, now: Time) {
        let moved = match self.upload.get() {
            Movement::None => return,
            Movement::AwaitingCaller => now,
            Movement::At(moved) => moved,
        };
        for call in self.calls.iter_mut() {
            call.deadline.restart(moved);
        }
    }

    fn check_deadline(&mut self, now: Time) -> Result<(), Error> {
        if now < self.due() {
            return Ok(());
        }
        self.discount_upload(now);
        if now < self.due() {
            return Ok(());
        }
        Err(Error::Deadline(match self.upload.get() {
            _ if !self.calls.summary.was_sent => Stage::Connecting,
            Movement::AwaitingCaller => Stage::CallersBody,
            _ => Stage::Upstream,
        }))
    }

    /// A stream can fail its calls one by one. Before it begins, they all share one reply.
    fn due(&self) -> Time {
        if self.downstream.has_started() { self.calls.earliest_deadline() } else { self.calls.latest_deadline() }
    }

    /// When there will be something to do, if nothing comes before.
    fn next_look(&self, now: Time) -> Time {
        let mut next = self.due();
        if self.calls.iter().any(|call| call.awaits_response() && !call.deadline.is_lifted()) {
            next = next.min(now + CATCH_UP_EVERY);
        }
        match self.downstream.hold() {
            Some(hold) => next.min(hold.next_look(&self.calls)),
            None => next,
        }
    }

    /// Lets a held reply go once no retry or fallback will replace it, and keeps the caller waiting until then.
    async fn tend_hold(&mut self) -> Result<(), Error> {
        match self.downstream.decide(&self.calls, clock::now()) {
            Release::NotYet => Ok(()),
            Release::KeepAlive => {
                let comment = self.adapter.outbox().keep_alive();
                self.keep_alive(comment).await
            }
            Release::Impossible => Err(Error::Unusable("it cannot follow the head that has gone out")),
            Release::Now => {
                wait_for_caller(&mut self.calls, self.downstream.release()).await?;
                self.release_request();
                Ok(())
            }
        }
    }

    /// Frees the request's body, which can no longer be sent again.
    fn release_request(&mut self) {
        if !self.payload.held.is_empty() || self.payload.is_whole {
            self.payload.release();
            self.calls.drop_large_bodies();
        }
    }
}

/// Waits for the caller to read. That time is not the upstream's, so only `timeouts.max` bounds it.
async fn wait_for_caller(calls: &mut Calls<'_>, writing: impl Future<Output = Result<(), Error>>) -> Result<(), Error> {
    let mut writing = pin!(writing);
    if let Poll::Ready(written) = poll!(&mut writing) {
        return written;
    }
    let began = clock::now();
    let ceiling = calls.iter().map(|call| call.deadline.ceiling()).max();
    let ceiling = ceiling.unwrap_or(began + calls.sender.upstream.own.timeouts.max);
    let written = tokio::time::timeout_at(clock::instant(ceiling.max(began + LEAST_WRITE_TIME)), writing).await;
    let blocked = clock::now().since(began);
    for call in calls.iter_mut() {
        call.deadline.extend(blocked);
    }
    written.unwrap_or(Err(Error::CallerStalled))
}
