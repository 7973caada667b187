//! The calls of `circuits.lua`, and the view of a circuit's record that it gives.

use std::sync::LazyLock;
use std::time::Duration;

use redis::{Script, ScriptInvocation};
use serde::Deserialize;

use super::FORMAT;
use super::link::Link;
use crate::breaker::{Culprits, Early, Fingerprint, Hold, Opening, Reason, Time};

static CIRCUITS: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("circuits.lua")));

/// Times are spans in milliseconds, never instants, so the pods' clocks need not agree.
#[derive(Clone, Debug, Deserialize)]
pub struct View {
    v: u32,
    pub circuit: String,
    pub state: Standing,
    /// Grows with each change, and names a round of probing.
    pub id: u64,
    age: u64,
    #[serde(default)]
    round: u16,
    asked: Option<u64>,
    /// What is left of a hold.
    left: Option<u64>,
    reason: Option<String>,
    /// How long after the opening the next early probe may go.
    next_probe: Option<u64>,
    /// The fingerprints, in hex, of the only requests that are refused.
    #[serde(default)]
    requests: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    /// Reported by fewer pods than the quorum.
    Suspect,
    Open,
    Closed,
    HeldOpen,
    HeldClosed,
    Reset,
}

impl View {
    pub fn parse(text: &[u8]) -> Option<Self> {
        serde_json::from_slice::<Self>(text).ok().filter(|view| view.v == FORMAT)
    }

    pub fn opening(&self, now: Time) -> Opening {
        let since = now - Duration::from_millis(self.age);
        let early = Early {
            next_probe: self.next_probe.map(Duration::from_millis),
            unreachable: self.reason().filter(|reason| reason.is_unreachable() && self.next_probe.is_some()),
        };
        let mut culprits = if self.requests.is_empty() { Culprits::Anyone } else { Culprits::Nobody };
        for request in &self.requests {
            culprits.add(Fingerprint::from_str_radix(request, 16).ok());
        }
        Opening { since, asked: self.asked.map(Duration::from_millis), reopenings: self.round, early, culprits }
    }

    pub fn until(&self, now: Time) -> Time {
        self.left.map_or(Time::NEVER, |left| now + Duration::from_millis(left))
    }

    pub fn reason(&self) -> Option<Reason> {
        self.reason.as_ref()?.parse().ok()
    }
}

pub fn call(link: &Link, operation: &str, field: &str, pod: &str) -> ScriptInvocation<'static> {
    let mut script = CIRCUITS.prepare_invoke();
    script.key(link.key("circuits")).arg(link.channel()).arg(operation).arg(field).arg(pod);
    script
}

/// How one pod's own calls opened a circuit.
#[derive(Clone, Copy)]
pub struct Report {
    pub opening: Opening,
    pub reason: Option<Reason>,
}

impl Report {
    /// `wait` is what is left until the circuit turns half-open.
    pub fn call(&self, link: &Link, field: &str, pod: &str, wait: Duration, now: Time) -> ScriptInvocation<'static> {
        let Opening { since, asked, reopenings, early, culprits } = self.opening;
        let mut script = call(link, "report", field, pod);
        script.arg(link.settings.quorum).arg(millis(now.since(since))).arg(reopenings).arg(millis(wait));
        script.arg(asked.map_or(0, millis)).arg(self.reason.map_or("", Reason::name));
        script.arg(early.next_probe.map_or(0, millis));
        for request in culprits.requests() {
            script.arg(format!("{request:016x}"));
        }
        script
    }
}

pub fn millis(span: Duration) -> u64 {
    span.as_millis() as u64
}

pub fn hold(link: &Link, field: &str, hold: Option<(Hold, Option<Duration>)>) -> ScriptInvocation<'static> {
    let state = match hold {
        Some((Hold::Open, _)) => "held_open",
        Some((Hold::Closed, _)) => "held_closed",
        None => "reset",
    };
    let mut script = call(link, "hold", field, "");
    script.arg(state).arg(hold.and_then(|(_, span)| span).map_or(0, millis));
    script
}
