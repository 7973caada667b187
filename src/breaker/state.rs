//! The states of a circuit, and the words for why it moves between them.

use std::time::Duration;

use super::{Culprits, Early, Time};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::EnumIter, serde::Serialize, serde::Deserialize,
)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum State {
    Closed,
    Open,
    HalfOpen,
}

/// Why a circuit changed state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Cause {
    FailureThreshold,
    FailureRate,
    SlowCalls,
    ProbeFailed,
    RecoveryTimeout,
    EarlyProbe,
    /// The sidecar's own attempt to connect has worked.
    Reachable,
    /// The circuit refused only one or two requests, and another one has failed.
    OthersFailed,
    ProbesSucceeded,
    TurnedOff,
    /// The failures that opened an upstream's circuit have turned out to be side traffic's.
    SideTraffic,
    HealthCheck,
    Endpoints,
    Fleet,
    Manual,
    HoldEnded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transition {
    pub from: State,
    pub to: State,
    pub cause: Cause,
    /// On closing: how long since the circuit was last closed.
    pub outage: Option<Duration>,
}

/// An operator's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Hold {
    Open,
    Closed,
}

/// All that decides what an open circuit lets through, and when it turns half-open.
#[derive(Clone, Copy, Debug, Default)]
pub struct Opening {
    pub since: Time,
    pub asked: Option<Duration>,
    pub reopenings: u16,
    pub early: Early,
    pub culprits: Culprits,
}
