//! The last good answers, for the `cached` fallback. The least recently used go first.

use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use lru::LruCache;
use parking_lot::Mutex;

use crate::breaker::Time;

/// What an entry costs besides its bytes. Each of its headers costs half as much.
const OVERHEAD: usize = 256;

pub type Key = [u8; 32];

pub struct Cache(Mutex<Entries>);

struct Entries {
    answers: LruCache<Key, CachedAnswer>,
    bytes: usize,
}

#[derive(Clone)]
pub struct CachedAnswer {
    pub headers: HeaderMap,
    pub body: Bytes,
    pub at: Time,
}

impl CachedAnswer {
    fn size(&self) -> usize {
        OVERHEAD + self.body.len() + self.headers.values().map(|value| value.len() + OVERHEAD / 2).sum::<usize>()
    }
}

impl Entries {
    fn remove(&mut self, key: &Key) {
        if let Some(old) = self.answers.pop(key) {
            self.bytes -= old.size();
        }
    }
}

impl Default for Cache {
    fn default() -> Self {
        Self(Mutex::new(Entries { answers: LruCache::unbounded(), bytes: 0 }))
    }
}

impl Cache {
    /// An answer too large to keep still removes the older one, which is no longer the last.
    pub(super) fn put(&self, key: Key, answer: CachedAnswer, limit: usize) {
        let entries = &mut *self.0.lock();
        entries.remove(&key);
        if answer.size() <= limit {
            entries.bytes += answer.size();
            entries.answers.put(key, answer);
        }
        while entries.bytes > limit
            && let Some((_, oldest)) = entries.answers.pop_lru()
        {
            entries.bytes -= oldest.size();
        }
    }

    pub(super) fn remove(&self, key: &Key) {
        self.0.lock().remove(key);
    }

    pub(super) fn get(&self, key: &Key, max_age: Duration, now: Time) -> Option<CachedAnswer> {
        self.0.lock().answers.get(key).filter(|answer| now.since(answer.at) <= max_age).cloned()
    }

    pub fn used(&self) -> usize {
        self.0.lock().bytes
    }
}
