//! The last good answers, for the `cached` fallback. The least recently used go first.

use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use lru::LruCache;
use parking_lot::Mutex;

use crate::breaker::Time;

/// The largest answer that is kept.
const MAX_ANSWER: usize = 1 << 20;
/// What an entry and each of its headers cost besides their bytes.
const OVERHEAD: usize = 256;

pub type Key = [u8; 32];

pub struct Cache(Mutex<Entries>);

struct Entries {
    answers: LruCache<Key, Answer>,
    bytes: usize,
}

#[derive(Clone)]
pub struct Answer {
    pub headers: HeaderMap,
    pub body: Bytes,
    pub at: Time,
}

impl Answer {
    fn size(&self) -> usize {
        OVERHEAD + self.body.len() + self.headers.values().map(|value| value.len() + OVERHEAD / 2).sum::<usize>()
    }
}

impl Default for Cache {
    fn default() -> Self {
        Self(Mutex::new(Entries { answers: LruCache::unbounded(), bytes: 0 }))
    }
}

impl Cache {
    /// An answer too large to keep still removes the older one, which is no longer the last.
    pub fn put(&self, key: Key, answer: Answer, limit: usize) {
        let entries = &mut *self.0.lock();
        entries.bytes -= entries.answers.pop(&key).map_or(0, |old| old.size());
        if answer.body.len() <= MAX_ANSWER && answer.size() <= limit {
            entries.bytes += answer.size();
            entries.answers.put(key, answer);
        }
        while let Some((_, oldest)) = (entries.bytes > limit).then(|| entries.answers.pop_lru()).flatten() {
            entries.bytes -= oldest.size();
        }
    }

    pub fn remove(&self, key: &Key) {
        let entries = &mut *self.0.lock();
        entries.bytes -= entries.answers.pop(key).map_or(0, |old| old.size());
    }

    pub fn get(&self, key: &Key, max_age: Duration, now: Time) -> Option<Answer> {
        self.0.lock().answers.get(key).filter(|answer| now.since(answer.at) <= max_age).cloned()
    }

    pub fn used(&self) -> usize {
        self.0.lock().bytes
    }
}
