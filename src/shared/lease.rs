//! Who may probe a circuit that the fleet holds open.
//!
//! Leases are taken ahead of the call that will probe, so that no call waits for one. Half-open
//! probes and early probes each have their own.

use std::time::Duration;

use super::link::{Away, Link};
use super::record;
use crate::breaker::{Circuit, State, Status, Time};
use crate::clock;

/// Shorter than the lease in Redis, so that two pods never both think that they hold it.
const LEASE: Duration = Duration::from_millis(2500);
const RENEW_EVERY: Duration = Duration::from_secs(1);
/// The holder of the early probes must soon learn that another pod is waiting.
const RENEW_EARLY_EVERY: Duration = Duration::from_millis(250);
const IDLE_ASK_EVERY: Duration = Duration::from_secs(5);
/// Lets a pod that has calls be the first to ask for the early probes.
const IDLE_HANDICAP: Duration = Duration::from_millis(200);

/// This pod's place in the queues of one round of probing.
pub struct Leases {
    half_open: Queue,
    early: Queue,
}

/// The record that is asked about, and who asks.
pub struct Claim<'a> {
    pub link: &'a Link,
    pub field: &'a str,
    pub pod: &'a str,
    pub round_id: u64,
}

struct Queue {
    next_ask: Time,
    asked_idly: bool,
    /// This pod had a call to probe with and got no lease, so it stays in line.
    is_in_line: bool,
}

impl Leases {
    pub fn new(now: Time) -> Self {
        Self {
            half_open: Queue { next_ask: now, asked_idly: false, is_in_line: false },
            early: Queue { next_ask: now + IDLE_HANDICAP, asked_idly: true, is_in_line: false },
        }
    }

    /// Asks Redis, if it is time to.
    pub async fn renew(
        &mut self,
        circuit: &Circuit,
        Claim { link, field, pod, round_id }: Claim<'_>,
    ) -> Result<(), Away> {
        let now = clock::now();
        let status = circuit.status(now);
        if status.state == State::HalfOpen {
            let Some(has_calls) = self.half_open.turn_to_ask(&status, now) else { return Ok(()) };
            let mut script = record::call(link, "lease", field, pod);
            script.arg(round_id).arg(circuit.rules().half_open_max_calls).arg(has_calls);
            let answer = link.run(async |redis| script.invoke_async(redis).await).await?;
            circuit.set_lease(self.half_open.take_answer(answer, has_calls, RENEW_EVERY, now));
        } else if let Some(probe) = status.early_probe {
            let Some(has_calls) = self.early.turn_to_ask(&status, now) else { return Ok(()) };
            let mut script = record::call(link, "early", field, pod);
            script.arg(round_id).arg(record::millis(probe.after_opening)).arg(has_calls);
            let (answer, next_probe) = link.run(async |redis| script.invoke_async(redis).await).await?;
            circuit.skip_early_probes(Duration::from_millis(next_probe));
            circuit.set_lease(self.early.take_answer(answer, has_calls, RENEW_EARLY_EVERY, now));
            if !has_calls && answer > 0 {
                self.early.next_ask = now + IDLE_ASK_EVERY;
            }
        }
        Ok(())
    }
}

impl Queue {
    /// If it is time to ask: whether this pod has calls to probe with.
    fn turn_to_ask(&self, status: &Status, now: Time) -> Option<bool> {
        let was_just_used = status.last_used.is_some_and(|used| now.since(used) < RENEW_EVERY);
        let has_calls = status.is_probing || self.is_in_line || was_just_used;
        if now >= self.next_ask || (has_calls && self.asked_idly) { Some(has_calls) } else { None }
    }

    /// `answer` is 0 for a lease, a wait in milliseconds, or negative if the pod decides for itself.
    fn take_answer(&mut self, answer: i64, has_calls: bool, renew_every: Duration, now: Time) -> Option<Time> {
        let (lease, wait) = match u64::try_from(answer).map(Duration::from_millis) {
            Ok(Duration::ZERO) => (Some(now + LEASE), renew_every),
            Ok(wait) if has_calls || wait < RENEW_EVERY => (Some(Time::ZERO), wait),
            Ok(_) => (Some(Time::ZERO), IDLE_ASK_EVERY),
            Err(_) => (None, RENEW_EVERY),
        };
        self.is_in_line = has_calls && lease == Some(Time::ZERO);
        self.next_ask = now + wait;
        self.asked_idly = !has_calls;
        lease
    }
}
