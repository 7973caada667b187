//! Knows whether the process is shutting down, and how many calls it still owes an answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Notify, watch};

#[derive(Default)]
pub struct Drain {
    draining: AtomicBool,
    closed: watch::Sender<bool>,
    is_cut_off: AtomicBool,
    cut_off: Notify,
    busy: AtomicUsize,
}

/// Holds up the exit while it is on.
pub struct Busy {
    drain: Arc<Drain>,
    on: bool,
}

impl Drain {
    pub fn begin(&self) {
        self.draining.store(true, Relaxed);
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    pub fn stop_accepting(&self) {
        self.closed.send_replace(true);
    }

    pub fn is_accepting(&self) -> bool {
        !self.is_draining() || !*self.closed.borrow()
    }

    pub async fn stopped_accepting(&self) {
        let _ = self.closed.subscribe().wait_for(|closed| *closed).await;
    }

    /// Tells the calls that are left to end now.
    pub fn cut_off(&self) {
        self.is_cut_off.store(true, Relaxed);
        self.cut_off.notify_waiters();
    }

    pub fn is_cut_off(&self) -> bool {
        self.is_cut_off.load(Relaxed)
    }

    pub async fn was_cut_off(&self) {
        let notified = self.cut_off.notified();
        if !self.is_cut_off() {
            notified.await;
        }
    }

    pub fn busy(self: &Arc<Self>) -> Busy {
        self.busy.fetch_add(1, Relaxed);
        Busy { drain: self.clone(), on: true }
    }

    pub fn calls(&self) -> usize {
        self.busy.load(Relaxed)
    }

    /// Wants a few quiet looks in a row, so that HTTP/2 frames that are queued can leave.
    pub async fn idle(&self) {
        let mut quiet = 0;
        while quiet < 5 {
            tokio::time::sleep(Duration::from_millis(10)).await;
            quiet = if self.calls() == 0 { quiet + 1 } else { 0 };
        }
    }
}

impl Busy {
    pub fn set(&mut self, on: bool) {
        if on && !self.on {
            self.drain.busy.fetch_add(1, Relaxed);
        } else if !on && self.on {
            self.drain.busy.fetch_sub(1, Relaxed);
        }
        self.on = on;
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.set(false);
    }
}
