//! News that one request of a session has for the calls that its other requests carry.
//!
//! Calls look here now and then, so that the usual short call registers nowhere.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::breaker::Time;
use crate::protocol::mcp::Note;

const MAX_NOTES: usize = 4096;
const LIFE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Notes {
    recent: Mutex<VecDeque<Posted>>,
    count: AtomicU64,
    hasher: RandomState,
}

struct Posted {
    number: u64,
    session: u64,
    at: Time,
    note: Note,
}

impl Notes {
    pub fn post(&self, session: &[u8], note: Note, now: Time) {
        let mut recent = self.recent.lock();
        if recent.len() == MAX_NOTES {
            recent.pop_front();
        }
        let number = self.count.fetch_add(1, Relaxed);
        recent.push_back(Posted { number, session: self.hasher.hash_one(session), at: now, note });
    }

    /// How many have ever been posted. It takes no lock.
    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    /// The session's notes from number `read` on, which moves past them.
    pub fn take_new(&self, session: &[u8], read: &mut u64) -> Vec<(Time, Note)> {
        let session = self.hasher.hash_one(session);
        let recent = self.recent.lock();
        let unread = recent.range(recent.partition_point(|posted| posted.number < *read)..);
        *read = self.count();
        unread.filter(|posted| posted.session == session).map(|posted| (posted.at, posted.note.clone())).collect()
    }

    pub fn sweep(&self, now: Time) {
        let mut recent = self.recent.lock();
        while recent.pop_front_if(|posted| now.since(posted.at) > LIFE).is_some() {}
    }
}
