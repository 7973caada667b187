//! The latest transitions of all circuits, for the fleet and the web page.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

use super::{Circuit, Failure, Time};
use super::{Opening, Transition};

const LENGTH: usize = 2048;

static JOURNAL: Mutex<Journal> = Mutex::new(Journal { entries: VecDeque::new(), written: 0, readers: Vec::new() });

struct Journal {
    entries: VecDeque<Entry>,
    written: u64,
    readers: Vec<Waker>,
}

#[derive(Clone)]
pub struct Entry {
    pub circuit: Weak<Circuit>,
    pub at: Time,
    pub transition: Transition,
    pub opening: Option<Opening>,
    pub last_failure: Option<Failure>,
}

impl Entry {
    pub fn circuit(&self) -> Option<Arc<Circuit>> {
        self.circuit.upgrade()
    }
}

pub(super) fn write(entry: Entry) {
    let mut journal = JOURNAL.lock();
    if journal.entries.len() == LENGTH {
        journal.entries.pop_front();
    }
    journal.entries.push_back(entry);
    journal.written += 1;
    journal.readers.drain(..).for_each(Waker::wake);
}

/// The entries after the first `read`, oldest first. `read` moves past them.
pub fn read(read: &mut u64) -> Vec<Entry> {
    let journal = JOURNAL.lock();
    let unread = usize::try_from(journal.written - std::mem::replace(read, journal.written)).unwrap_or(LENGTH);
    journal.entries.range(journal.entries.len().saturating_sub(unread)..).cloned().collect()
}

pub fn poll_unread(read: u64, context: &Context) -> Poll<()> {
    let mut journal = JOURNAL.lock();
    if journal.written > read {
        return Poll::Ready(());
    }
    if !journal.readers.iter().any(|reader| reader.will_wake(context.waker())) {
        journal.readers.push(context.waker().clone());
    }
    Poll::Pending
}
