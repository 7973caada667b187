//! Calls whose stream the server has closed on purpose. They wait here, with their permits and
//! deadlines, for the client to resume it.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::questions::Questions;
use crate::breaker::Time;
use crate::policy::Pending;

const MAX_PARKED: usize = 4096;
/// A client that resumes this long after the deadline is still told of the timeout.
const GRACE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct ParkedCalls {
    /// By the session's hash and the stream's last event id.
    streams: Mutex<HashMap<(u64, Vec<u8>), Parked>>,
    hasher: RandomState,
}

pub struct Parked {
    pub calls: Vec<Pending>,
    pub questions: Questions,
    pub notes_read: u64,
}

impl ParkedCalls {
    /// With no room the calls are dropped, and their stream resumes unwatched.
    pub fn park(&self, session: &[u8], last_event: &[u8], mut parked: Parked) {
        for call in &mut parked.calls {
            call.drop_large_body();
            // The client may never come back, and must not keep other calls out meanwhile.
            call.seats.clear();
        }
        let mut streams = self.streams.lock();
        if streams.len() == MAX_PARKED {
            tracing::debug!(calls = parked.calls.len(), "no room for calls to wait until they are resumed");
            return;
        }
        tracing::debug!(calls = parked.calls.len(), "calls wait to be resumed");
        streams.insert((self.hasher.hash_one(session), last_event.to_vec()), parked);
    }

    pub fn resume(&self, session: &[u8], last_event: &[u8]) -> Option<Parked> {
        self.streams.lock().remove(&(self.hasher.hash_one(session), last_event.to_vec()))
    }

    pub fn sweep(&self, now: Time) {
        let may_be_resumed = |call: &Pending| now < call.deadline.at() + GRACE;
        self.streams.lock().retain(|_, parked| parked.calls.iter().any(may_be_resumed));
    }
}
