//! The Model Context Protocol, in every revision from 2024-11-05 to 2026-07-28.

mod errors;
mod heartbeat;
mod id;
mod reply;
mod request;
mod response;
mod task;
mod transport;

use std::ops::Range;

pub use errors::read_error;
pub use heartbeat::Heartbeat;
pub use id::Id;
pub use reply::{as_event, error_message, fixed_result, join, own_error, status_for, with_result};
pub use request::{continues_a_call, describe, without};
pub use response::{answered_id, ends_show, lasting_result, read_messages};
pub use task::TaskId;
pub use transport::{
    Resumption, SESSION, cancellation, endpoint, is_answered_on_stream, resumed_from, session, with_endpoint,
};

/// The JSON-RPC side of one call.
#[derive(Clone, Debug)]
pub struct Rpc {
    pub id: Id,
    pub method: Method,
    pub progress_token: Option<Id>,
    /// A client that shares one HTTP client among its calls puts this in the message.
    pub trace_parent: Option<Box<str>>,
    /// From 2026-07-28: no session, and closing the stream cancels.
    pub stateless: bool,
    /// The task that the call asks about.
    pub task: Option<TaskId>,
    /// Where the message lies in the body.
    pub span: Range<usize>,
}

/// The methods that need treatment of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Initialize,
    Discover,
    CallTool,
    /// Stays open for as long as the client listens.
    Listen,
    /// Blocks until a task ends.
    TaskResult,
    Other,
}

/// What a request holds besides its calls.
#[derive(Clone, Debug, Default)]
pub struct Envelope {
    pub is_batch: bool,
    /// Whether it has notifications or replies, which no circuit may hold back.
    pub has_one_way: bool,
    pub notes: Vec<Note>,
}

/// News for a call that another request carries.
#[derive(Clone, Debug, PartialEq)]
pub enum Note {
    Cancelled(Id),
    /// The client has ended the session.
    Closed,
    Asked(Id),
    Replied(Id),
    Progress(Id),
}

impl Rpc {
    /// Whether the server must be sent a notification to stop work on this call.
    pub fn is_cancelled_by_message(&self) -> bool {
        !self.stateless && !matches!(self.method, Method::Initialize | Method::Discover)
    }
}
