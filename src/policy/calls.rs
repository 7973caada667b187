//! The calls that one attempt waits on.
//!
//! A request may carry several (a batch) or none (a notification), and a stream may answer calls
//! that other requests made. So an attempt keeps a list.

use std::ops::{Deref, DerefMut};

use super::{Pending, Ruling, Sender, Summary};
use crate::breaker::{Event, Time};
use crate::protocol::Finding;
use crate::protocol::mcp::Id;

pub struct Calls<'a> {
    list: Vec<Pending>,
    pub sender: Sender<'a>,
    pub summary: Summary,
}

impl<'a> Calls<'a> {
    pub fn new(sender: Sender<'a>, summary: Summary) -> Self {
        Self { list: Vec::with_capacity(1), sender, summary }
    }

    pub fn push(&mut self, call: Pending) {
        self.list.push(call);
    }

    pub fn extend(&mut self, calls: Vec<Pending>) {
        self.list.extend(calls);
    }

    pub fn retain(&mut self, stays: impl FnMut(&Pending) -> bool) {
        self.list.retain(stays);
    }

    pub fn take_all(&mut self) -> Vec<Pending> {
        std::mem::take(&mut self.list)
    }

    /// Takes out the calls whose time is up.
    pub fn take_late(&mut self, now: Time) -> Vec<Pending> {
        self.list.extract_if(.., |call| call.deadline.at() <= now).collect()
    }

    /// The owed call with this id. The exact id is preferred, since two large ones can round to the same number.
    pub fn with_id(&mut self, id: &Id) -> Option<&mut Pending> {
        let position = |fits: fn(&Id, &Id) -> bool| {
            self.list.iter().position(|call| call.owed && call.id().is_some_and(|own| fits(own, id)))
        };
        let position = position(Id::is_exactly).or_else(|| position(Id::eq))?;
        self.list.get_mut(position)
    }

    /// Drops the calls that have their answers. The last stays, since its deadline bounds the wait for
    /// the stream's end.
    pub fn forget_answered(&mut self) {
        if self.list.iter().any(|call| call.owed) {
            self.list.retain(|call| call.owed);
        }
    }

    /// The caller is getting the upstream's answer to every call that is left.
    pub fn settle_all(&mut self, finding: Finding, now: Time) {
        for call in &mut self.list {
            call.settle(finding, self.sender, now);
            call.owed = false;
        }
    }

    /// For a head. A good one proves nothing until the body has come.
    pub fn settle_unless_success(&mut self, finding: Finding, now: Time) {
        for call in &mut self.list {
            if call.judge(finding, now).ruling != Ruling::Success {
                call.settle(finding, self.sender, now);
            }
        }
    }

    pub fn count_uninspected(&self) {
        if let Some(call) = self.list.first() {
            call.count(Event::Uninspected);
        }
    }

    pub fn drop_large_bodies(&mut self) {
        for call in &mut self.list {
            call.drop_large_body();
        }
    }

    pub fn earliest_deadline(&self) -> Time {
        self.list.iter().map(|call| call.deadline.at()).min().unwrap_or(Time::NEVER)
    }

    pub fn latest_deadline(&self) -> Time {
        self.list.iter().map(|call| call.deadline.at()).max().unwrap_or(Time::NEVER)
    }

    /// Whether there is a call that must end, and not only a stream that listens.
    pub fn have_deadline(&self) -> bool {
        self.list.iter().any(|call| !call.deadline.is_lifted())
    }

    pub fn answer_has_begun(&self) -> bool {
        self.list.iter().any(|call| call.deadline.is_answered())
    }
}

impl Deref for Calls<'_> {
    type Target = [Pending];

    fn deref(&self) -> &[Pending] {
        &self.list
    }
}

impl DerefMut for Calls<'_> {
    fn deref_mut(&mut self) -> &mut [Pending] {
        &mut self.list
    }
}
