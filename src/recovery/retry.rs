//! Tries one target until it answers, or its retries are used up.

use std::time::Duration;

use super::target::Target;
use super::{Recovery, cached};
use crate::breaker::{Event, Time};
use crate::clock;
use crate::exchange::{Held, Terms};
use crate::policy::{CallTimeouts, Due, Summary, backoff};
use crate::protocol::{Answer, mcp};

pub enum Tried {
    /// The caller has its answer, or has gone.
    Over,
    /// With the reply of the last attempt that reached the upstream.
    Failed(Box<Held>),
}

pub async fn run(recovery: &mut Recovery<'_>, target: &Target<'_>) -> Tried {
    let timeout = CallTimeouts::new(&target.settings.timeouts, Answer::Head, target.call.operation.is_some()).answer;
    let due = Due::after(clock::now(), timeout);
    // Without its session, a stateful server's 4xx says nothing about the call.
    let lost_session = mcp::session(&target.attempt.head.headers) != mcp::session(&recovery.original.head.headers);
    let caches_answer = target.cache_key.is_some();
    let until_whole = lost_session || (caches_answer && target.call.rpc.is_none());
    let mut terms = Terms { until_whole, caches_answer, due: None };
    if let Some(retry) = &target.settings.recovery.retry {
        target.attempt.route.upstream.retries.earn(retry);
    }

    let mut tries = 0;
    let mut earlier = None;
    loop {
        let (end, held) = recovery.attempt(target, terms).await;
        tries += 1;
        let summary = &end.summary;
        let is_failure = |held: &Held| {
            summary.has_failed() || (lost_session && held.status().is_some_and(|status| status.is_client_error()))
        };
        let failure = match held {
            Some(held) if !end.caller_left && is_failure(&held) => held,
            held => {
                if held.is_none() && summary.has_failed() {
                    let circuit = &*target.circuit.name;
                    tracing::debug!(circuit, why = "its answer had begun to reach the caller", "no retry");
                }
                cached::keep(recovery, target, summary, held.as_ref());
                if !end.caller_left {
                    answer(recovery, target, held).await;
                }
                return Tried::Over;
            }
        };
        recovery.may_repeat &= recovery.may_repeat_after(summary);
        let circuit = &*target.circuit.name;
        if summary.was_refused() {
            tracing::debug!(circuit, why = "a circuit or a limit has refused it", "no retry");
            // The upstream's own last word says more than the proxy's refusal.
            return Tried::Failed(Box::new(earlier.unwrap_or(failure)));
        }

        let wait = match next_wait(recovery, target, summary, tries, due.at) {
            Ok(wait) => wait,
            Err(why) => {
                tracing::debug!(circuit, tries, why, "no retry");
                return Tried::Failed(Box::new(failure));
            }
        };
        tracing::debug!(circuit, tries, wait_ms = wait.as_millis() as u64, "retrying");
        if recovery.pause(wait).await.is_break() {
            return Tried::Over;
        }
        target.circuit.stats(|stats| stats.count(Event::Retry));
        terms.due = Some(due);
        earlier = Some(failure);
    }
}

/// `held` is `None` if the answer has gone out as it came.
async fn answer(recovery: &mut Recovery<'_>, target: &Target<'_>, held: Option<Held>) {
    if let Some(event) = target.fallback {
        recovery.count(event);
    }
    if let Some(held) = held {
        recovery.deliver(held).await;
    }
}

/// How long to wait before the next try, or why there is none.
fn next_wait(
    recovery: &Recovery,
    target: &Target,
    summary: &Summary,
    tries: u32,
    due: Time,
) -> Result<Duration, &'static str> {
    let upstream = target.attempt.route.upstream;
    let now = clock::now();
    let retry = target.settings.recovery.retry.ok_or("`retry` is not set")?;
    if tries >= retry.attempts {
        return Err("retry.attempts are used up");
    }
    if !recovery.may_repeat {
        return Err("the call may have run, and is not safe to repeat");
    }
    if !summary.is_worth_a_retry() {
        return Err("it would meet the same error");
    }
    if upstream.statuses(target.call, now).any(|status| status.is_open()) {
        return Err("its circuit is open");
    }
    let asked = summary.ruling().and_then(|ruling| ruling.failure()?.retry_after);
    let wait = backoff(&retry, tries, asked);
    if now + wait >= due.min(recovery.ceiling) {
        return Err("the wait would outlast the call's timeout");
    }
    if !upstream.retries.spend() {
        target.circuit.stats(|stats| stats.count(Event::RetryDenied));
        return Err("retry.budget is used up");
    }
    Ok(wait)
}
