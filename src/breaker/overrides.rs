//! What moves a circuit besides its own calls. From the strongest: an operator's hold, a pin by a
//! health check or the endpoints, and the fleet.

use std::time::Duration;

use super::machine::{Breaker, Cause, Opening, Phase, Transition};
use super::probing::Probing;
use super::{Culprits, Mode, Rules, State, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Hold {
    Open,
    Closed,
}

impl Breaker {
    /// `None` returns the circuit to automatic, and closed.
    pub fn hold(&mut self, hold: Option<(Hold, Time)>, now: Time, rules: &Rules) -> Option<Transition> {
        (self.hold, self.pinned) = (hold, None);
        let transition = match hold {
            Some((Hold::Open, _)) => self.open(Cause::Manual, None, now, rules),
            _ => self.close(Cause::Manual, now),
        };
        (transition.from != transition.to).then_some(transition)
    }

    /// A circuit that was held open has yet to show that it works.
    pub(super) fn end_hold(&mut self, now: Time, rules: &Rules) -> Option<Transition> {
        let (hold, _) = self.hold.take_if(|(_, until)| now >= *until)?;
        (hold == Hold::Open).then(|| match rules.mode {
            Mode::Off => self.close(Cause::HoldEnded, now),
            _ => self.enter(Phase::HalfOpen(Probing::default()), Cause::HoldEnded, now),
        })
    }

    /// Opens the circuit until [`Self::unpin`], and tells callers to wait for `wait`.
    pub fn pin(&mut self, cause: Cause, wait: Duration, now: Time, rules: &Rules) -> Option<Transition> {
        if rules.mode == Mode::Off || self.hold.is_some() {
            return None;
        }
        self.pinned = Some(cause);
        let opening = Opening { since: now, asked: Some(wait), reopenings: self.reopenings, ..Opening::default() };
        self.open_as(Opening { culprits: Culprits::Anyone, ..opening }, cause, now, rules)
    }

    pub fn unpin(&mut self, cause: Cause, now: Time) -> Option<Transition> {
        (self.pinned == Some(cause)).then(|| self.close(cause, now))
    }

    /// Takes on the fleet's opening. From here on a probe needs a lease.
    pub fn join(&mut self, mut opening: Opening, now: Time, rules: &Rules) -> Option<Transition> {
        if !self.is_free() || rules.mode != Mode::Enforce {
            return None;
        }
        (self.lease, self.reopenings) = (Some(Time::ZERO), opening.reopenings);
        let is_due = opening.since + rules.wait(opening.reopenings, opening.asked) <= now;
        if is_due && self.state() == State::HalfOpen && opening.early.unreachable.is_none() {
            return None;
        }
        if self.state() != State::Closed {
            opening.culprits.merge(self.culprits);
        }
        self.open_as(opening, Cause::Fleet, now, rules)
    }

    /// Drops what this pod's own calls have shown, since they belonged to another circuit.
    pub fn forget(&mut self, now: Time) -> Option<Transition> {
        if !self.is_free() {
            return None;
        }
        Some(self.close(Cause::SideTraffic, now)).filter(|transition| transition.from != State::Closed)
    }

    pub fn close_with_fleet(&mut self, now: Time, rules: &Rules) -> Option<Transition> {
        (self.is_free() && rules.mode == Mode::Enforce && self.state() != State::Closed)
            .then(|| self.close(Cause::Fleet, now))
    }

    pub(super) fn is_free(&self) -> bool {
        self.hold.is_none() && self.pinned.is_none()
    }

    fn open_as(&mut self, opening: Opening, cause: Cause, now: Time, rules: &Rules) -> Option<Transition> {
        let transition = (self.state() != State::Open).then(|| self.open(cause, None, now, rules));
        self.phase = Phase::Open { since: opening.since, asked: opening.asked };
        self.reopenings = opening.reopenings;
        self.early = opening.early;
        self.culprits = opening.culprits;
        transition
    }
}
