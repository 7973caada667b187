//! What an attempt is given, and what it gives back.

use std::sync::Arc;

use crate::config::Limits;
use crate::http::{Drain, RequestHeader, Socket};
use crate::mcp_session::Sessions;
use crate::policy::Summary;
use crate::protocol::Description;
use crate::routing::{Route, Router, Table};

/// The parts of the running proxy that calls use.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    /// The one that was in use when the request came. A reload does not change it.
    pub table: &'a Table,
    pub router: &'a Router,
    pub sessions: &'a Sessions,
    pub drain: &'a Arc<Drain>,
}

/// A request as one upstream is to get it. No stage changes it.
pub struct Attempt<'a> {
    pub context: Context<'a>,
    pub route: &'a Route<'a>,
    pub head: &'a RequestHeader,
    pub description: &'a Description,
}

pub struct AttemptEnd {
    pub summary: Summary,
    pub caller_left: bool,
    /// The upstream's connection, if it has switched protocols.
    pub upgraded: Option<Socket>,
}

impl Attempt<'_> {
    pub fn limits(&self) -> &Limits {
        &self.context.table.config.limits
    }

    pub fn upstream_name(&self) -> &str {
        &self.route.upstream.config.name
    }
}
