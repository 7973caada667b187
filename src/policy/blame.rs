//! Which of a call's circuits a failure counts against.
//!
//! The upstream's own circuit stops every call, so it takes only what is evidence about the whole
//! upstream: it cannot be reached, it hangs, or several names that used to work now fail.

use std::sync::Arc;

use super::Blame;
use crate::breaker::{Circuit, Circuits, Kind, Reason};

/// The circuits above a call that has failed.
pub struct Path<'a> {
    pub circuits: &'a Circuits,
    /// The circuit of its tool, model or route.
    pub subject: Option<&'a Arc<Circuit>>,
    /// It has a name, for which there is no circuit.
    pub lacks_circuit: bool,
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

impl Path<'_> {
    pub fn share(&self, reason: Reason, blame: Blame) -> Share {
        let upstream = Share { upstream: true, endpoint: true, ..Share::default() };
        let only_subject = Share { subject: true, ..Share::default() };
        let subject = match (blame, self.subject) {
            (Blame::Credential, _) => return Share { credential: true, ..Share::default() },
            (Blame::Upstream, _) => return upstream,
            (Blame::Subject, None) if self.lacks_circuit && !self.is_plain && reason != Reason::Timeout => {
                return Share::default();
            }
            (_, None) => return upstream,
            (_, Some(route)) if route.kind == Kind::Route && !self.has_endpoint => return only_subject,
            (_, Some(subject)) => subject,
        };
        if blame == Blame::Subject {
            return self.share_error(subject, reason);
        }
        let is_repeat = subject.stats(|stats| std::mem::replace(&mut stats.is_suspect, true));
        match blame {
            Blame::Gateway if !self.circuits.has_another_working(subject) => upstream,
            // With several servers, the first loss is more likely one server's than the tool's.
            _ if self.has_endpoint && !is_repeat => upstream,
            Blame::Connection if !is_repeat => Share { subject: true, ..upstream },
            _ => self.share_error(subject, reason),
        }
    }

    fn share_error(&self, subject: &Arc<Circuit>, reason: Reason) -> Share {
        let (has_worked, worked_last) = subject.stats(|stats| (stats.last_success.is_some(), stats.worked_last()));
        // Anyone can invent a name and get an error for it, but not a server that hangs or drops calls.
        let is_evidence = has_worked || self.is_plain || matches!(reason, Reason::Timeout | Reason::Reset);
        let escalates = subject.kind != Kind::Route && is_evidence && self.circuits.escalates(subject);
        // A tool that works elsewhere points at this endpoint; one that fails everywhere does not.
        Share { subject: true, upstream: escalates, endpoint: escalates || worked_last, credential: false }
    }
}
