//! Remembers which endpoint, or which fallback upstream, made each session or task.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use lru::LruCache;
use parking_lot::Mutex;

use crate::breaker::Time;
use crate::clock;
use crate::protocol::mcp::TaskId;

const MAX_OWNED: usize = 100_000;
/// An owner in use is shared with the fleet again this often, which renews it and mends a Redis that lost it.
const SHARE_EVERY: Duration = Duration::from_secs(60);

/// A session's id is as good as a credential, so only its hash is kept.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key(pub [u8; 16]);

impl Key {
    /// `None` for a request that has no session.
    pub fn of_session(session: &[u8]) -> Option<Self> {
        if session.is_empty() { None } else { Some(Self::hash_of(session)) }
    }

    /// Servers may number each session's tasks from 1.
    pub fn of_task(session: &[u8], task: &TaskId) -> Self {
        Self::hash_of(&[session, b"\ntask\n", task.as_bytes()].concat())
    }

    fn hash_of(bytes: &[u8]) -> Self {
        Self(digest(&SHA256, bytes).as_ref().first_chunk().copied().unwrap_or_default())
    }
}

pub struct Owners(Mutex<LruCache<Key, Owner>>);

struct Owner {
    name: Arc<str>,
    shared_at: Time,
}

impl Default for Owners {
    fn default() -> Self {
        Self(Mutex::new(LruCache::unbounded()))
    }
}

impl Owners {
    pub fn get(&self, key: &Key) -> Option<Arc<str>> {
        self.0.lock().get(key).map(|owner| owner.name.clone())
    }

    /// `None` forgets the owner.
    pub fn set(&self, key: Key, name: Option<&str>) {
        let mut owners = self.0.lock();
        match name {
            Some(name) => owners.put(key, Owner { name: name.into(), shared_at: clock::now() }),
            None => owners.pop(&key),
        };
        if owners.len() > MAX_OWNED {
            owners.pop_lru();
        }
    }

    /// Says yes to one caller in each period.
    pub fn is_due_to_share(&self, key: &Key, now: Time) -> bool {
        let mut owners = self.0.lock();
        let Some(owner) = owners.peek_mut(key) else { return false };
        if now.since(owner.shared_at) < SHARE_EVERY {
            return false;
        }
        owner.shared_at = now;
        true
    }
}
