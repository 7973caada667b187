//! The live side of one budget: calls in flight with a short queue, and a sliding window.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::breaker::Time;
use crate::config::{Budget, RateLimit};

/// Calls this close together share an entry, so a window takes constant memory.
const WINDOW_ENTRIES: u32 = 100;

#[derive(Default)]
pub struct Limiter {
    state: Mutex<State>,
    freed: Notify,
}

#[derive(Default)]
struct State {
    in_flight: u32,
    queued: u32,
    /// When each entry began, its latest call, and how many it holds.
    window: VecDeque<(Time, Time, u32)>,
    in_window: u32,
    /// When the burst's bucket will be full again.
    refilled: Time,
    /// The fleet has used up this limit until then.
    blocked: Option<(RateLimit, Time)>,
}

/// A place among the calls in flight, given back on drop.
pub struct Seat(Arc<Limiter>);

struct Queued<'a>(&'a Limiter);

impl Limiter {
    /// Calls that wait go first.
    pub fn seat(self: &Arc<Self>, most: u32) -> Option<Seat> {
        let mut state = self.state.lock();
        (state.queued == 0).then(|| self.sit(&mut state, most))?
    }

    pub async fn queue(self: &Arc<Self>, budget: &Budget, patience: Duration) -> Option<Seat> {
        let most = budget.max_concurrent?;
        let (_place, mut is_next) = {
            let mut state = self.state.lock();
            (state.queued < budget.max_queued).then(|| state.queued += 1)?;
            (Queued(self), state.queued == 1)
        };
        let waiting = async {
            loop {
                if let Some(seat) = is_next.then(|| self.sit(&mut self.state.lock(), most)).flatten() {
                    return seat;
                }
                self.freed.notified().await;
                is_next = true;
            }
        };
        tokio::time::timeout(patience, waiting).await.ok()
    }

    fn sit(self: &Arc<Self>, state: &mut State, most: u32) -> Option<Seat> {
        (state.in_flight < most).then(|| {
            state.in_flight += 1;
            // Several seats that are freed at once leave only one wake-up behind.
            if state.in_flight < most && state.queued > 1 {
                self.freed.notify_one();
            }
            Seat(self.clone())
        })
    }

    /// Counts a call, or says how long to wait.
    pub fn spend(&self, rate: RateLimit, now: Time) -> Result<(), Duration> {
        let state = &mut *self.state.lock();
        if let Some((_, until)) = state.blocked.filter(|(blocked, until)| *blocked == rate && now < *until) {
            return Err(until.since(now));
        }
        while let Some((.., calls)) = state.window.pop_front_if(|(_, last, _)| now.since(*last) >= rate.per) {
            state.in_window -= calls;
        }
        if state.in_window >= rate.requests {
            return Err(state.window.front().map_or(rate.per, |(_, last, _)| (*last + rate.per).since(now)));
        }
        if let Some(burst) = rate.burst {
            let each = rate.per / rate.requests;
            let early = state.refilled.since(now + each * (burst - 1));
            early.is_zero().then(|| state.refilled = state.refilled.max(now) + each).ok_or(early)?;
        }
        match state.window.back_mut().filter(|(began, ..)| now.since(*began) < rate.per / WINDOW_ENTRIES) {
            Some((_, last, calls)) => (*last, *calls) = (now.max(*last), *calls + 1),
            None => state.window.push_back((now, now, 1)),
        }
        state.in_window += 1;
        Ok(())
    }

    pub fn block(&self, rate: RateLimit, until: Time) {
        self.state.lock().blocked = Some((rate, until));
    }

    /// Takes back the latest call, which another limit has refused.
    pub fn refund(&self, rate: RateLimit) {
        let state = &mut *self.state.lock();
        if let Some((.., calls)) = state.window.iter_mut().rev().find(|(.., calls)| *calls > 0) {
            (*calls, state.in_window) = (*calls - 1, state.in_window - 1);
        }
        state.refilled = state.refilled - rate.per / rate.requests;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.state.lock().in_flight -= 1;
        self.0.freed.notify_one();
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.0.state.lock().queued -= 1;
    }
}
