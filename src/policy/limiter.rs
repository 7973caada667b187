//! The live side of one budget: calls in flight with a short queue, and a sliding window.
//!
//! A seat that is freed goes straight to the call that has waited longest, under the one lock, so there is no
//! wake-up to lose. tokio's `Semaphore` does the same, but cannot shrink below the permits that are out, as a reload
//! may ask.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tracing::debug;

use crate::breaker::Time;
use crate::config::{Budget, RateLimit};

/// Calls this close together share an entry, so a window takes constant memory.
const WINDOW_ENTRIES: u32 = 100;

#[derive(Default)]
pub struct Limiter {
    seats: Mutex<Seats>,
    window: Mutex<Window>,
}

/// No call waits while a seat is free.
#[derive(Default)]
struct Seats {
    /// The `max_concurrent` of the latest call, which is how a reload arrives.
    limit: u32,
    in_flight: u32,
    /// The calls that wait, by ticket, and so in the order that they came.
    queue: BTreeMap<u64, oneshot::Sender<()>>,
    next_ticket: u64,
}

/// A place among the calls in flight, given back on drop.
pub struct Seat {
    limiter: Arc<Limiter>,
    /// While the queue still holds this ticket, the place is one in the queue.
    ticket: Option<u64>,
}

#[derive(Default)]
struct Window {
    entries: VecDeque<Entry>,
    /// The sum over `entries`.
    calls: u32,
    /// When the burst's bucket will be full again.
    refilled: Time,
    /// The fleet has used up this limit until then.
    blocked: Option<(RateLimit, Time)>,
}

struct Entry {
    first: Time,
    /// The entry's calls all leave the window with the last of them, so the limit is never passed.
    last: Time,
    calls: u32,
}

impl Limiter {
    /// A free seat, if there is one. Calls that wait go first.
    pub fn seat(self: &Arc<Self>, limit: u32) -> Option<Seat> {
        if !self.seats.lock().try_take(limit) {
            return None;
        }
        Some(Seat { limiter: self.clone(), ticket: None })
    }

    /// Waits for a seat, unless the queue is full or `patience` runs out.
    pub async fn queue(self: &Arc<Self>, budget: &Budget, patience: Duration) -> Option<Seat> {
        let (sender, turn) = oneshot::channel();
        let seat = {
            let mut seats = self.seats.lock();
            if seats.try_take(budget.max_concurrent?) {
                return Some(Seat { limiter: self.clone(), ticket: None });
            }
            if seats.queue.len() >= budget.max_queued as usize {
                debug!(budget = budget.name, max_queued = budget.max_queued, "the queue is full");
                return None;
            }
            Seat { limiter: self.clone(), ticket: Some(seats.enqueue(sender)) }
        };
        if tokio::time::timeout(patience, turn).await.is_err() {
            debug!(budget = budget.name, "no place came free within timeouts.queue");
            return None;
        }
        Some(seat)
    }

    /// Counts a call, or says how long to wait.
    pub fn spend(&self, rate: RateLimit, now: Time) -> Result<(), Duration> {
        let mut window = self.window.lock();
        if let Some((blocked, until)) = window.blocked
            && blocked == rate
            && now < until
        {
            return Err(until.since(now));
        }
        window.slide(rate, now);
        if window.calls >= rate.requests {
            return Err(window.has_room_at(rate, now).since(now));
        }
        window.spend_burst(rate, now)?;
        window.count(rate, now);
        Ok(())
    }

    /// Refuses calls under `rate` until then, because the fleet has used it up.
    pub fn block(&self, rate: RateLimit, until: Time) {
        self.window.lock().blocked = Some((rate, until));
    }

    /// Takes back the latest call, which another limit has refused.
    pub fn refund(&self, rate: RateLimit) {
        let window = &mut *self.window.lock();
        if let Some(entry) = window.entries.iter_mut().rfind(|entry| entry.calls > 0) {
            entry.calls -= 1;
            window.calls -= 1;
        }
        window.refilled = window.refilled - rate.per / rate.requests;
    }
}

impl Seats {
    fn try_take(&mut self, limit: u32) -> bool {
        self.limit = limit;
        self.seat_the_queue();
        if self.in_flight >= self.limit {
            return false;
        }
        self.in_flight += 1;
        true
    }

    fn enqueue(&mut self, sender: oneshot::Sender<()>) -> u64 {
        let ticket = self.next_ticket;
        self.next_ticket += 1;
        self.queue.insert(ticket, sender);
        ticket
    }

    fn seat_the_queue(&mut self) {
        while self.in_flight < self.limit
            && let Some((_, sender)) = self.queue.pop_first()
        {
            self.in_flight += 1;
            // A call that is just leaving finds its ticket gone, and so gives the seat back.
            let _ = sender.send(());
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut seats = self.limiter.seats.lock();
        let was_waiting = self.ticket.is_some_and(|ticket| seats.queue.remove(&ticket).is_some());
        if !was_waiting {
            seats.in_flight -= 1;
            seats.seat_the_queue();
        }
    }
}

impl Window {
    fn slide(&mut self, rate: RateLimit, now: Time) {
        while let Some(entry) = self.entries.pop_front_if(|entry| now.since(entry.last) >= rate.per) {
            self.calls -= entry.calls;
        }
    }

    /// After a refund or a lowered rate, more entries than the oldest may have to leave first.
    fn has_room_at(&self, rate: RateLimit, now: Time) -> Time {
        let mut calls = self.calls;
        for entry in &self.entries {
            calls -= entry.calls;
            if calls < rate.requests {
                return entry.last + rate.per;
            }
        }
        now + rate.per
    }

    fn spend_burst(&mut self, rate: RateLimit, now: Time) -> Result<(), Duration> {
        let Some(burst) = rate.burst else { return Ok(()) };
        let interval = rate.per / rate.requests;
        let wait = self.refilled.since(now + interval * (burst - 1));
        if !wait.is_zero() {
            return Err(wait);
        }
        self.refilled = self.refilled.max(now) + interval;
        Ok(())
    }

    fn count(&mut self, rate: RateLimit, now: Time) {
        self.calls += 1;
        match self.entries.back_mut() {
            Some(entry) if now.since(entry.first) < rate.per / WINDOW_ENTRIES => {
                entry.last = entry.last.max(now);
                entry.calls += 1;
            }
            _ => self.entries.push_back(Entry { first: now, last: now, calls: 1 }),
        }
    }
}

#[cfg(test)]
mod tests;
