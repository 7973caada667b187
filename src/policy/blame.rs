//! Which of a call's circuits a failure counts against.
//!
//! The upstream's own circuit stops every call, so it takes only what is evidence about the whole
//! upstream: it cannot be reached, it hangs, or several names that used to work now fail.

use std::fmt;
use std::sync::Arc;

use super::Blame;
use crate::breaker::{Circuit, Circuits, Kind, Reason};

/// The circuits above a call that has failed.
pub struct Path<'a> {
    pub circuits: &'a Circuits,
    /// The circuit of its tool, model or route.
    pub subject: Option<&'a Arc<Circuit>>,
    /// The kind of circuit that it would have, had there been room for one.
    pub missing: Option<Kind>,
    pub is_plain: bool,
    pub has_endpoint: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Share {
    pub subject: bool,
    pub upstream: bool,
    pub endpoint: bool,
    pub credential: bool,
}

const NOBODY: Share = Share { subject: false, upstream: false, endpoint: false, credential: false };
const UPSTREAM: Share = Share { upstream: true, endpoint: true, ..NOBODY };

impl Path<'_> {
    /// Also notes the failure, since the next one is shared out in its light.
    pub fn assign(&self, reason: Reason, blame: Blame) -> Share {
        match (blame, self.subject) {
            (Blame::Credential, _) => Share { credential: true, ..NOBODY },
            (Blame::Upstream, _) => UPSTREAM,
            (_, None) => self.assign_without_subject(reason, blame),
            (_, Some(route)) if route.kind == Kind::Route && !self.has_endpoint => Share { subject: true, ..NOBODY },
            (Blame::Subject, Some(subject)) => self.assign_error(subject, reason),
            (Blame::Gateway, Some(route)) if route.kind == Kind::Route => self.assign_error(route, reason),
            (Blame::Gateway | Blame::Connection, Some(subject)) => self.assign_loss(subject, reason, blame),
        }
    }

    fn assign_without_subject(&self, reason: Reason, blame: Blame) -> Share {
        match self.missing {
            Some(Kind::Route) => NOBODY,
            Some(_) if blame == Blame::Subject && reason != Reason::Timeout && !self.is_plain => NOBODY,
            _ => UPSTREAM,
        }
    }

    /// A gateway's error or a dead connection, which may mean that the whole server is gone.
    fn assign_loss(&self, subject: &Arc<Circuit>, reason: Reason, blame: Blame) -> Share {
        let is_repeat = subject.stats(|stats| stats.is_suspect);
        subject.stats(|stats| stats.is_suspect = true);
        match blame {
            Blame::Gateway if !self.circuits.has_another_working(subject) => UPSTREAM,
            // With several servers, the first loss is more likely one server's than the tool's.
            _ if self.has_endpoint && !is_repeat => UPSTREAM,
            Blame::Connection if !is_repeat => Share { subject: true, ..UPSTREAM },
            _ => self.assign_error(subject, reason),
        }
    }

    fn assign_error(&self, subject: &Arc<Circuit>, reason: Reason) -> Share {
        let has_worked = subject.stats(|stats| stats.last_success.is_some());
        let worked_last = subject.stats(|stats| stats.worked_last());
        // Anyone can invent a name and get an error for it, but not a server that hangs or drops calls.
        let is_evidence = has_worked || self.is_plain || matches!(reason, Reason::Timeout | Reason::Reset);
        let mut escalates = false;
        if is_evidence && subject.kind != Kind::Route {
            escalates = self.circuits.note_failure(subject);
        }
        // A tool that works elsewhere points at this endpoint; one that fails everywhere does not.
        Share { subject: true, upstream: escalates, endpoint: escalates || worked_last, credential: false }
    }
}

/// For the log.
impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { subject, upstream, endpoint, credential } = *self;
        let all = [(subject, "circuit"), (upstream, "upstream"), (endpoint, "endpoint"), (credential, "credential")];
        let blamed: Vec<_> = all.into_iter().filter(|(is_blamed, _)| *is_blamed).map(|(_, name)| name).collect();
        if blamed.is_empty() { f.write_str("nobody") } else { f.write_str(&blamed.join(", ")) }
    }
}
