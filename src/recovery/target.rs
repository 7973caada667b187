//! One place that a call is tried: its own upstream and model, or a fallback's.

use std::sync::Arc;

use http::HeaderValue;

use super::{cache, cached};
use crate::breaker::{Circuit, Event};
use crate::config::Settings;
use crate::exchange::{Attempt, Payload};
use crate::protocol::{self, Call};

pub struct Target<'a> {
    pub attempt: &'a Attempt<'a>,
    pub call: &'a Call,
    pub settings: &'a Settings,
    pub circuit: Arc<Circuit>,
    /// Set if its good answers are kept, for a `cached` step.
    pub cache_key: Option<cache::Key>,
    /// Set for a fallback: what to count if it answers.
    pub fallback: Option<Event>,
}

impl<'a> Target<'a> {
    pub fn new(attempt: &'a Attempt<'a>, call: &'a Call, payload: &Payload, fallback: Option<Event>) -> Self {
        let upstream = attempt.route.upstream;
        let settings = upstream.settings(call.subject.as_ref());
        let circuit = upstream.narrowest_circuit(call.subject.as_ref());
        Self { attempt, call, settings, circuit, cache_key: cached::key(attempt, call, settings, payload), fallback }
    }

    /// What the caller is told of a fallback that answers.
    pub fn served_by(&self) -> Option<HeaderValue> {
        if self.fallback.is_some() { protocol::circuit_header(&self.circuit.name) } else { None }
    }
}
