//! Bounds the bytes that are held for inspection, for one body and over all calls.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::config::Limits;

#[derive(Default)]
pub struct Buffers(AtomicUsize);

/// One body's or event's share. It is given back on drop.
pub struct Allowance<'a> {
    buffers: &'a Buffers,
    limits: &'a Limits,
    taken: usize,
}

impl Buffers {
    pub fn allowance<'a>(&'a self, limits: &'a Limits) -> Allowance<'a> {
        Allowance { buffers: self, limits, taken: 0 }
    }

    pub fn used(&self) -> usize {
        self.0.load(Relaxed)
    }
}

impl Allowance<'_> {
    /// Makes the share `size` bytes, if the limits allow.
    pub fn resize(&mut self, size: usize) -> bool {
        if size > self.limits.max_inspected_body {
            return false;
        }
        // Small bodies are not counted, so that large ones cannot blind the proxy to them.
        let wanted = if size <= (self.limits.max_buffered / 1024).min(8 << 10) { 0 } else { size };
        let change = |used: usize| {
            Some(used - self.taken + wanted).filter(|used| wanted < self.taken || *used <= self.limits.max_buffered)
        };
        let granted = wanted == self.taken || self.buffers.0.fetch_update(Relaxed, Relaxed, change).is_ok();
        if granted {
            self.taken = wanted;
        }
        granted
    }
}

impl Drop for Allowance<'_> {
    fn drop(&mut self) {
        self.resize(0);
    }
}
