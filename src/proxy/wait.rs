//! Waiting, under the calls' deadlines.

use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures_util::poll;
use http::HeaderMap;

use super::exchange::{Exchange, Stop};
use super::payload::Upload;
use super::pending::Pending;
use crate::breaker::Time;
use crate::clock;
use crate::http::{Broken, Length};

/// How often an MCP call looks for a cancellation, or the reply to a question.
const NOTES_EVERY: Duration = Duration::from_millis(250);
/// Only a wait this long registers to hear of a shutdown, so that busy calls share no lock.
const LONG_WAIT: Duration = Duration::from_secs(1);
const HOLD_STREAM: Duration = Duration::from_millis(250);

impl Exchange<'_> {
    /// Waits for the upstream. What was written to the caller leaves first, unless `work` is
    /// ready at once and more can go with it.
    pub async fn wait<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Stop> {
        let mut work = pin!(work);
        let mut long_from = None;
        loop {
            self.release_if_alive().await?;
            // Checked here too, or a flood that is always ready would never meet the timer.
            let now = clock::now();
            self.read_notes();
            if self.due() <= now && self.due_after_upload(now) <= now {
                return Err(Stop::Deadline);
            }
            let drain = &self.proxy.drain;
            let holds_exit = self.calls.iter().any(|call| !call.deadline.is_lifted());
            if holds_exit && drain.is_cut_off() {
                return Err(Stop::ShuttingDown);
            }
            if self.keep_alive_due().is_some_and(|due| due <= now) {
                Box::pin(self.keep_alive(now)).await?;
            }
            if self.reply.sink.needs_flush() {
                if let Poll::Ready(output) = poll!(&mut work) {
                    return Ok(output);
                }
                patiently(&mut self.calls, self.reply.sink.flush()).await?;
            }
            let has_id = self.calls.iter().any(|call| call.owed && call.id().is_some() && !call.deadline.is_lifted());
            let wake = if has_id { self.due().min(now + NOTES_EVERY) } else { self.due() };
            let hold_ends = self
                .reply
                .held()
                .and(self.stake.as_ref())
                .and_then(|stake| stake.holds_until.filter(|_| stake.holds_all));
            let turns_long = Some(*long_from.get_or_insert(now + LONG_WAIT)).filter(|from| now < *from);
            let wake = [hold_ends, turns_long, self.keep_alive_due()].into_iter().flatten().fold(wake, Time::min);
            tokio::select! {
                biased;
                output = &mut work => return Ok(output),
                () = self.reply.reset_by_caller() => return Err(Stop::CallerGone),
                () = clock::sleep_until(wake) => {}
                () = drain.was_cut_off(), if holds_exit && turns_long.is_none() => {}
            }
        }
    }

    pub async fn write(&mut self, data: Bytes) -> Result<(), Stop> {
        patiently(&mut self.calls, self.reply.write(data)).await?;
        self.release_if_alive().await
    }

    /// A held reply goes out once it is clear that no retry or fallback will replace it.
    async fn release_if_alive(&mut self) -> Result<(), Stop> {
        let (Some(stake), Some(held)) = (&mut self.stake, self.reply.held()) else { return Ok(()) };
        if stake.holds_all && matches!(held.head, Some((_, Length::Unknown))) {
            let now = clock::now();
            stake.holds_all = now < *stake.holds_until.get_or_insert(now + HOLD_STREAM);
        }
        let listens = self.calls.iter().any(|call| call.deadline.is_lifted());
        let has_begun = stake.ruling.get().is_some() || self.calls.iter().any(|call| call.deadline.is_answered());
        let is_alive = !stake.failed() && (listens || stake.spoke || (has_begun && !stake.holds_all));
        if held.head.is_some() && (is_alive || held.is_full()) {
            if self.reply.fits_sent_head() {
                Box::pin(patiently(&mut self.calls, self.reply.release())).await?;
                self.release_payload();
            } else if held.is_full() {
                return Err(Broken.into());
            }
        }
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<(), Stop> {
        patiently(&mut self.calls, self.reply.sink.flush()).await
    }

    pub async fn finish(&mut self, last: Bytes, trailers: Option<HeaderMap>) -> Result<(), Stop> {
        self.reply.sink.join_burst().await;
        patiently(&mut self.calls, self.reply.finish(last, trailers)).await
    }

    /// A stream can fail its calls one by one. Before it begins, they all share one reply.
    fn due(&self) -> Time {
        let deadlines = self.calls.iter().map(|call| call.deadline.at());
        if self.reply.status().is_some() { deadlines.min() } else { deadlines.max() }.unwrap_or(Time::NEVER)
    }

    /// An upload that moves is not an upstream that hangs.
    pub fn due_after_upload(&mut self, now: Time) -> Time {
        let moved = match self.upload.get() {
            Upload::Begun => Time::ZERO,
            Upload::AwaitingCaller => now,
            Upload::Moved(at) | Upload::Done(at) => at,
        };
        self.calls.iter_mut().for_each(|call| call.deadline.restart(moved));
        self.due()
    }
}

/// Waits for the caller to read. That time is not the upstream's, so only `max` bounds it.
async fn patiently(calls: &mut [Pending], writing: impl Future<Output = Result<(), Broken>>) -> Result<(), Stop> {
    let mut writing = pin!(writing);
    if let Poll::Ready(written) = poll!(&mut writing) {
        return written.map_err(|_| Stop::CallerGone);
    }
    let began = clock::now();
    let ceiling = calls.iter().map(|call| call.deadline.ceiling()).max().unwrap_or(Time::NEVER);
    // A call that has just hit its ceiling must still be told so.
    let written = tokio::time::timeout_at(clock::instant(ceiling.max(began + Duration::from_secs(1))), writing).await;
    let blocked = clock::now().since(began);
    calls.iter_mut().for_each(|call| call.deadline.extend(blocked));
    written.ok().and_then(Result::ok).ok_or(Stop::CallerGone)
}
