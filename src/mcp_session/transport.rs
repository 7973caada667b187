//! Which of MCP's transports a request is on, and so whether its answers come back to it.

use std::sync::Arc;

use bytes::Bytes;

use super::mailbox::{FailedCall, Inbox, Mail, Mailbox};
use crate::policy::Calls;
use crate::protocol::mcp::Rpc;
use crate::protocol::{Call, Finding};

pub enum Transport {
    /// Each request gets its own answers.
    Streamable,
    /// A POST of the 2024 transport, with the calls that it has left to the session's stream.
    LegacyPost { mailbox: Arc<Mailbox>, handed_over: Vec<Call> },
    /// That stream, which carries the whole session.
    LegacyStream(Inbox),
}

impl Transport {
    pub(super) fn new(mailbox: Option<Arc<Mailbox>>) -> Self {
        match mailbox {
            Some(mailbox) => Self::LegacyPost { mailbox, handed_over: Vec::new() },
            None => Self::Streamable,
        }
    }

    pub(super) fn mailbox(&self) -> Option<&Mailbox> {
        match self {
            Self::Streamable => None,
            Self::LegacyPost { mailbox, .. } | Self::LegacyStream(Inbox { mailbox, .. }) => Some(mailbox),
        }
    }

    pub fn is_answered_on_stream(&self) -> bool {
        matches!(self, Self::LegacyPost { .. })
    }

    pub fn carries_whole_session(&self) -> bool {
        matches!(self, Self::LegacyStream(_))
    }

    /// The stream must know of a call before the server can answer it.
    pub fn hand_over(&mut self, calls: &mut Calls) {
        let Self::LegacyPost { mailbox, handed_over } = self else { return };
        if calls.iter().any(|call| call.id().is_none()) {
            return;
        }
        match mailbox.sender.try_reserve() {
            Ok(slot) => {
                *handed_over = calls.iter().map(|pending| pending.call.clone()).collect();
                calls.drop_large_bodies();
                slot.send(Mail::Calls(calls.take_all()));
            }
            Err(error) => tracing::debug!(%error, "a session's stream cannot take over its calls"),
        }
    }

    pub fn handed_over(&self) -> &[Call] {
        if let Self::LegacyPost { handed_over, .. } = self { handed_over } else { &[] }
    }

    /// Says whether the stream has taken this message for the caller.
    pub fn send_on_stream(&self, message: &Bytes) -> bool {
        let Self::LegacyPost { mailbox, .. } = self else { return false };
        mailbox.sender.try_send(Mail::Message(message.clone())).is_ok()
    }

    /// Tells the stream that the calls which it was handed will get no answer.
    pub fn recall(&self, finding: Finding, message: impl Fn(&Call, &Rpc) -> Option<Bytes>) {
        let Self::LegacyPost { mailbox, handed_over } = self else { return };
        let failed = |call: &Call| {
            let rpc = call.rpc.as_ref()?;
            Some(FailedCall { id: rpc.id.clone(), finding, message: message(call, rpc) })
        };
        if !handed_over.is_empty()
            && let Err(error) = mailbox.sender.try_send(Mail::Failed(handed_over.iter().filter_map(failed).collect()))
        {
            tracing::debug!(%error, "a session's stream cannot be told that its calls have failed");
        }
    }

    /// From here on, POSTs keep their calls.
    pub fn close(&mut self) {
        if let Self::LegacyStream(inbox) = self {
            inbox.receiver.close();
        }
    }
}
