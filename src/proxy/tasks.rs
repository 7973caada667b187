//! MCP tasks. A tool that answers with a task is judged when the task ends, and every question
//! about the task goes to the server that has it.

use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;

use super::balance::{SessionKey, session_key};
use super::exchange::Exchange;
use crate::breaker::{Event, Failure, Fingerprint, Time, Verdict};
use crate::config::Settings;
use crate::policy::report;
use crate::policy::{Recent, Ruling, Share, Slot, Traffic, judge};
use crate::protocol::Finding;
use crate::protocol::mcp::{Id, TaskId};

/// Clients may never ask again, so the oldest tasks are forgotten unjudged.
const MAX_TASKS: usize = 10_000;

/// What is needed to give a tool its verdict.
pub struct Task {
    pub slot: Slot,
    pub request: Option<Fingerprint>,
    pub settings: Arc<Settings>,
}

pub struct Tasks(Mutex<LruCache<SessionKey, Task>>);

impl Default for Tasks {
    fn default() -> Self {
        Self(Mutex::new(LruCache::unbounded()))
    }
}

impl Tasks {
    fn add(&self, key: SessionKey, task: Task) {
        let mut tasks = self.0.lock();
        tasks.put(key, task);
        if tasks.len() > MAX_TASKS {
            tasks.pop_lru();
        }
    }

    fn take(&self, key: &SessionKey) -> Option<Task> {
        self.0.lock().pop(key)
    }
}

/// Servers may number each session's tasks from 1.
pub fn task_key(session: &[u8], task: &TaskId) -> Option<SessionKey> {
    session_key(&[session, b"\ntask\n", task.as_bytes()].concat())
}

impl Exchange<'_> {
    /// The call with this `id` has been answered with a task.
    pub fn begin_task(&mut self, id: &Id, task_id: &TaskId) {
        let Some(key) = task_key(self.session(), task_id) else { return };
        let head = self.request;
        if let Some(task) = self.call_with(id).and_then(|call| call.defer(head)) {
            self.route.upstream.sessions.tasks.add(key, task);
        }
        if self.session().is_empty() {
            self.follow_task(key);
        }
    }

    /// Only the first report of a task's end counts.
    pub fn end_task(&self, task_id: &TaskId, finding: Finding, now: Time) {
        let tasks = &self.route.upstream.sessions.tasks;
        let Some(task) = task_key(self.session(), task_id).and_then(|key| tasks.take(&key)) else { return };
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
        let blamed = judgement.ruling.failure().map(|_| Share { subject: true, ..Share::default() });
        report::log_verdict(&task.slot.circuit, finding, judgement, blamed);
    }
}
