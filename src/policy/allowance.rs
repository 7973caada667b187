//! Bounds the bytes that are held for inspection, for one body and over all calls.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::config::Limits;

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

    /// Makes the share `size` bytes, if the limits allow.
    pub fn resize(&mut self, size: usize) -> bool {
        if size > self.each {
            return false;
        }
        // Small bodies are not counted, so that large ones cannot blind the proxy to them.
        let wanted = if size <= 8 << 10 { 0 } else { size };
        let change =
            |used: usize| Some(used - self.taken + wanted).filter(|used| wanted < self.taken || *used <= self.all);
        let granted = wanted == self.taken || USED.fetch_update(Relaxed, Relaxed, change).is_ok();
        if granted {
            self.taken = wanted;
        }
        granted
    }
}

impl Drop for Allowance {
    fn drop(&mut self) {
        self.resize(0);
    }
}
