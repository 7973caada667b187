//! The 2024 transport, on which a call goes out in a POST and its answer comes on the session's one
//! stream. The POST mails its calls to that stream, which then waits for their answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::RwLock;
use tokio::sync::mpsc;

use crate::policy::Pending;
use crate::protocol::Finding;
use crate::protocol::mcp::Id;
use crate::upstream::{Endpoint, Upstream};

const MAX_MAIL: usize = 1024;

#[derive(Default)]
pub struct Mailboxes {
    /// By the upstream's id and the path that callers post to.
    open: RwLock<HashMap<(u64, String), Arc<Mailbox>>>,
    /// Spares every other request the lock.
    count: AtomicUsize,
}

/// The way to the stream on which a session's answers arrive.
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
    /// Their POST has failed, so no answers will come.
    Failed(Vec<FailedCall>),
    /// For the caller.
    Message(Bytes),
}

pub struct FailedCall {
    pub id: Id,
    pub finding: Finding,
    /// `None` if the caller has been told in the reply to its POST.
    pub message: Option<Bytes>,
}

/// The stream's end of a mailbox, which it closes on drop.
pub struct Inbox {
    pub mailbox: Arc<Mailbox>,
    pub receiver: mpsc::Receiver<Mail>,
    upstream: u64,
    mailboxes: Arc<Mailboxes>,
}

impl Mailboxes {
    pub fn is_empty(&self) -> bool {
        self.count.load(Relaxed) == 0
    }

    pub fn find(&self, upstream: &Upstream, visible: &str) -> Option<Arc<Mailbox>> {
        self.open.read().get(&(upstream.id, visible.to_owned())).cloned()
    }

    pub fn open(
        self: &Arc<Self>,
        upstream: &Upstream,
        mut visible: String,
        target: String,
        endpoint: Option<Arc<Endpoint>>,
    ) -> Inbox {
        let (sender, receiver) = mpsc::channel(MAX_MAIL);
        let mut open = self.open.write();
        // A server may give every stream one URL, and tell its sessions apart by a header.
        if open.contains_key(&(upstream.id, visible.clone())) {
            let separator = if visible.contains('?') { '&' } else { '?' };
            visible = format!("{visible}{separator}fuseline-stream={:x}", fastrand::u64(..));
        }
        let mailbox = Arc::new(Mailbox { visible: visible.clone(), target, endpoint, sender });
        open.insert((upstream.id, visible), mailbox.clone());
        self.count.fetch_add(1, Relaxed);
        Inbox { mailbox, receiver, upstream: upstream.id, mailboxes: self.clone() }
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.mailboxes.open.write().remove(&(self.upstream, self.mailbox.visible.clone()));
        self.mailboxes.count.fetch_sub(1, Relaxed);
    }
}
