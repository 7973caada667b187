//! What a circuit gives a call that it lets through, and takes back with the call's verdict.

use std::time::Duration;

use super::Time;

#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    /// `None` for a call that only passes because the circuit does not enforce.
    pub(super) generation: Option<u32>,
    pub(super) role: Role,
    pub(super) started: Time,
}

/// Why a call was let through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Ordinary,
    Probe {
        slot: u32,
    },
    /// The places in the schedule of this probe and of the one after it.
    EarlyProbe {
        taken: Duration,
        next: Duration,
    },
    /// It is not one of the requests that opened the circuit.
    Bystander,
}

impl Ticket {
    /// Whether the call's result can close the circuit.
    pub fn is_probe(&self) -> bool {
        self.role != Role::Ordinary
    }

    pub fn is_early_probe(&self) -> bool {
        matches!(self.role, Role::EarlyProbe { .. })
    }
}
