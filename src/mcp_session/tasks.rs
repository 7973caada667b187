//! A tool that answers with a task is judged when the task ends, on whichever request says so.

use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use lru::LruCache;
use parking_lot::Mutex;

use super::owners::Key;
use crate::breaker::{Event, Failure, Fingerprint, Time, Verdict};
use crate::config::Settings;
use crate::policy::{Pending, Recent, Ruling, Share, Slot, Traffic, judge, report};
use crate::protocol::Finding;

/// Clients may never ask again, so the oldest tasks are forgotten unjudged.
const MAX_TASKS: usize = 10_000;

pub struct Tasks(Mutex<LruCache<Key, Task>>);

/// What is needed to give a tool its verdict.
struct Task {
    slot: Slot,
    request: Option<Fingerprint>,
    settings: Arc<Settings>,
}

impl Default for Tasks {
    fn default() -> Self {
        Self(Mutex::new(LruCache::unbounded()))
    }
}

impl Tasks {
    /// Takes the tool's verdict over from the call that has started the task.
    pub fn begin(&self, key: Key, call: &mut Pending, head: &Parts) {
        let Some(slot) = call.permit.as_mut().and_then(|permit| permit.defer()) else { return };
        let task = Task { slot, request: call.fingerprint(head), settings: call.settings.clone() };
        let mut tasks = self.0.lock();
        tasks.put(key, task);
        if tasks.len() > MAX_TASKS {
            tasks.pop_lru();
        }
    }

    /// Only the first report of a task's end counts.
    pub fn end(&self, key: Key, finding: Finding, now: Time) {
        let Some(task) = self.0.lock().pop(&key) else { return };
        let judgement = judge(finding, Traffic::Other, &task.settings.judging, Recent::default);
        let verdict = match judgement.ruling {
            // How long a task took depends on how often its client asked.
            Ruling::Success => Verdict::Success { latency: Duration::ZERO },
            Ruling::Neutral | Ruling::Excused => Verdict::Neutral,
            Ruling::Failure(failure, _) => Verdict::Failure(Failure { request: task.request, ..failure }),
        };
        task.slot.circuit.record(task.slot.ticket, verdict, now, |stats| {
            if finding == Finding::ToolError {
                stats.count(Event::ToolError);
            }
        });
        let blamed = match verdict {
            Verdict::Failure(_) => Some(Share { subject: true, ..Share::default() }),
            _ => None,
        };
        report::log_verdict(&task.slot.circuit, finding, judgement, blamed);
    }
}
