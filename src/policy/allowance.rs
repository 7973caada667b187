//! Bounds the bytes that are held for inspection, for one body and over all calls.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

use crate::config::Limits;

/// Small bodies are not counted, so that large ones cannot blind the proxy to them.
const UNCOUNTED: usize = 8 << 10;

static USED: AtomicUsize = AtomicUsize::new(0);

/// One body's or event's share. It is given back on drop.
pub struct Allowance {
    each: usize,
    all: usize,
    taken: usize,
}

impl Allowance {
    pub fn new(limits: &Limits) -> Self {
        Self { each: limits.max_inspected_body, all: limits.max_buffered, taken: 0 }
    }

    pub fn used() -> usize {
        USED.load(Relaxed)
    }

    /// A share that only the limit over all calls bounds.
    pub fn of_any_size(limits: &Limits) -> Self {
        Self { each: usize::MAX, all: limits.max_buffered, taken: 0 }
    }

    /// Counts bytes that are in memory already, whether or not they fit.
    pub fn charge(bytes: Bytes) -> Bytes {
        Self { each: usize::MAX, all: usize::MAX, taken: 0 }.attach(bytes)
    }

    /// Makes the share `size` bytes, if the limits allow.
    pub fn resize(&mut self, size: usize) -> bool {
        if size > self.each {
            return false;
        }
        let wanted = if size <= UNCOUNTED { 0 } else { size };
        if wanted == self.taken {
            return true;
        }
        let change = |used: usize| {
            let after = used - self.taken + wanted;
            if wanted < self.taken || after <= self.all { Some(after) } else { None }
        };
        if USED.fetch_update(Relaxed, Relaxed, change).is_err() {
            return false;
        }
        self.taken = wanted;
        true
    }

    /// Ties the share to `bytes`, so that they count for as long as anything holds them, a slow caller included.
    pub fn attach(mut self, bytes: Bytes) -> Bytes {
        self.resize(bytes.len());
        if self.taken == 0 { bytes } else { Bytes::from_owner(Counted { bytes, _share: self }) }
    }
}

struct Counted {
    bytes: Bytes,
    _share: Allowance,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Allowance {
    fn drop(&mut self) {
        self.resize(0);
    }
}
