//! What connects the separate HTTP requests of one MCP session: news about a call, the stream of
//! a 2024 session, and calls that wait for their stream to be resumed.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use tokio::sync::mpsc;

use super::balance::Owners;
use super::endpoints::Endpoint;
use super::pending::Pending;
use super::tasks::Tasks;
use crate::breaker::Time;
use crate::protocol::Finding;
use crate::protocol::mcp::{Id, Note};

const MAX_NOTES: usize = 4096;
const NOTE_LIFE: Duration = Duration::from_secs(10);
const MAX_PARKED: usize = 4096;
/// A client that resumes this long after the deadline is still told of the timeout.
const PARKED_GRACE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Sessions {
    pub owners: Owners,
    pub tasks: Tasks,
    /// Calls look here now and then, so that the usual short call registers nowhere.
    notes: Mutex<VecDeque<Posted>>,
    notes_posted: AtomicU64,
    mailboxes: RwLock<HashMap<String, Arc<Mailbox>>>,
    mailbox_count: AtomicUsize,
    parked: Mutex<HashMap<(u64, Vec<u8>), Parked>>,
    hasher: std::hash::RandomState,
}

struct Posted {
    number: u64,
    session: u64,
    at: Time,
    note: Note,
}

/// The way to the stream on which a 2024 session's answers arrive.
pub struct Mailbox {
    /// Where the caller posts.
    pub visible: String,
    /// Where the upstream wants those posts.
    pub target: String,
    pub endpoint: Option<Arc<Endpoint>>,
    pub sender: mpsc::Sender<Mail>,
}

pub enum Mail {
    /// Calls whose answers the stream is to wait for.
    Calls(Vec<Pending>),
    /// Their POST failed. A call with no message has been answered there.
    Failed(Vec<(Id, Finding, Option<Bytes>)>),
    Message(Bytes),
}

/// Closes the mailbox on drop.
pub struct Inbox {
    pub mailbox: Arc<Mailbox>,
    pub receiver: mpsc::Receiver<Mail>,
    sessions: Arc<Sessions>,
}

pub struct Parked {
    pub calls: Vec<Pending>,
    pub questions: Vec<Id>,
    pub notes_read: u64,
}

impl Sessions {
    pub fn post(&self, session: &[u8], note: Note, now: Time) {
        let mut notes = self.notes.lock();
        if notes.len() == MAX_NOTES {
            notes.pop_front();
        }
        let number = self.notes_posted.fetch_add(1, Relaxed);
        notes.push_back(Posted { number, session: self.hasher.hash_one(session), at: now, note });
    }

    pub fn notes_posted(&self) -> u64 {
        self.notes_posted.load(Relaxed)
    }

    /// The session's notes since `read`, which moves past them.
    pub fn notes(&self, session: &[u8], read: &mut u64) -> Vec<(Time, Note)> {
        let session = self.hasher.hash_one(session);
        let notes = self.notes.lock();
        let first = std::mem::replace(read, self.notes_posted());
        let unread = notes.range(notes.partition_point(|posted| posted.number < first)..);
        unread.filter(|posted| posted.session == session).map(|posted| (posted.at, posted.note.clone())).collect()
    }

    pub fn open_mailbox(
        self: &Arc<Self>,
        mut visible: String,
        target: String,
        endpoint: Option<Arc<Endpoint>>,
    ) -> Inbox {
        let (sender, receiver) = mpsc::channel(1024);
        let mut mailboxes = self.mailboxes.write();
        // A server may give every stream one URL, and tell its sessions apart by a header.
        if mailboxes.contains_key(&visible) {
            let separator = if visible.contains('?') { '&' } else { '?' };
            visible = format!("{visible}{separator}fuseline-stream={:x}", fastrand::u64(..));
        }
        let mailbox = Arc::new(Mailbox { visible, target, endpoint, sender });
        mailboxes.insert(mailbox.visible.clone(), mailbox.clone());
        self.mailbox_count.fetch_add(1, Relaxed);
        Inbox { mailbox, receiver, sessions: self.clone() }
    }

    pub fn mailbox(&self, visible: &str) -> Option<Arc<Mailbox>> {
        (self.mailbox_count.load(Relaxed) > 0).then(|| self.mailboxes.read().get(visible).cloned())?
    }

    /// With no room the calls are dropped, and their stream resumes unwatched.
    pub fn park(&self, session: &[u8], last_event: &[u8], mut calls: Parked) {
        calls.calls.iter_mut().for_each(Pending::drop_large_body);
        let mut parked = self.parked.lock();
        if parked.len() < MAX_PARKED {
            parked.insert((self.hasher.hash_one(session), last_event.to_vec()), calls);
        }
    }

    pub fn resume(&self, session: &[u8], last_event: &[u8]) -> Option<Parked> {
        self.parked.lock().remove(&(self.hasher.hash_one(session), last_event.to_vec()))
    }

    pub fn sweep(&self, now: Time) {
        let mut notes = self.notes.lock();
        while notes.pop_front_if(|posted| now.since(posted.at) > NOTE_LIFE).is_some() {}
        drop(notes);
        let awaited = |call: &Pending| now < call.deadline.at() + PARKED_GRACE;
        self.parked.lock().retain(|_, parked| parked.calls.iter().any(awaited));
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.sessions.mailboxes.write().remove(&self.mailbox.visible);
        self.sessions.mailbox_count.fetch_sub(1, Relaxed);
    }
}
