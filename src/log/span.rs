//! Trace spans, from their start to the queue that an exporter reads.
//!
//! A span is a child of the caller's. `traceparent` goes on unchanged, as every header does.

use std::sync::OnceLock;
use std::time::SystemTime;

use tokio::sync::mpsc;

const QUEUE: usize = 8192;
const MAX_TRACE_STATE: usize = 512;

static TRACER: OnceLock<Tracer> = OnceLock::new();

struct Tracer {
    finished: mpsc::Sender<Span>,
    sampler: Sampler,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sampler {
    /// Whether a parent's choice comes before `ratio`.
    pub follows_parent: bool,
    pub ratio: f64,
}

pub struct Span {
    pub trace_id: u128,
    pub id: u64,
    pub parent_id: Option<u64>,
    pub trace_state: String,
    pub name: String,
    pub start: SystemTime,
    pub end: SystemTime,
    pub attributes: Vec<(&'static str, String)>,
    pub has_failed: bool,
}

/// A W3C `traceparent`.
#[derive(Clone, Copy)]
pub struct Parent {
    trace_id: u128,
    span_id: u64,
    is_sampled: bool,
}

/// Turns tracing on, and gives the spans as they end.
pub fn record(sampler: Sampler) -> mpsc::Receiver<Span> {
    let (finished, queue) = mpsc::channel(QUEUE);
    TRACER.get_or_init(|| Tracer { finished, sampler });
    queue
}

pub fn is_recording() -> bool {
    TRACER.get().is_some()
}

impl Span {
    /// `None` if this trace is not sampled.
    pub fn begin(parent: Option<Parent>, trace_state: Option<&str>) -> Option<Self> {
        let sampler = TRACER.get()?.sampler;
        let trace_id = parent.map_or_else(|| fastrand::u128(1..), |parent| parent.trace_id);
        let is_sampled = match parent {
            Some(parent) if sampler.follows_parent => parent.is_sampled,
            _ => sampler.ratio >= 1.0 || (trace_id as u64 as f64) < sampler.ratio * u64::MAX as f64,
        };
        if !is_sampled {
            return None;
        }
        let trace_state = trace_state.filter(|state| parent.is_some() && state.len() <= MAX_TRACE_STATE);
        let start = SystemTime::now();
        Some(Self {
            trace_id,
            id: fastrand::u64(1..),
            parent_id: parent.map(|parent| parent.span_id),
            trace_state: trace_state.unwrap_or_default().to_owned(),
            name: String::new(),
            start,
            end: start,
            attributes: Vec::new(),
            has_failed: false,
        })
    }

    pub fn set(&mut self, key: &'static str, value: &str) {
        self.attributes.push((key, value.to_owned()));
    }

    /// `error` is the kind of failure, if there was one.
    pub fn finish(mut self, name: &str, error: Option<&str>) {
        self.end = SystemTime::now();
        self.name = name.to_owned();
        if let Some(error) = error {
            self.set("error.type", error);
            self.has_failed = true;
        }
        if let Some(tracer) = TRACER.get() {
            // With the queue full the span is lost: a slow collector must not slow calls.
            let _ = tracer.finished.try_send(self);
        }
    }
}

impl Parent {
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.trim().split('-');
        let version = hex(parts.next()?, 2)?;
        let trace_id = hex(parts.next()?, 32)?;
        let span_id = hex(parts.next()?, 16)? as u64;
        let flags = hex(parts.next()?, 2)?;
        if version == 0xff || trace_id == 0 || span_id == 0 {
            return None;
        }
        Some(Self { trace_id, span_id, is_sampled: flags & 1 == 1 })
    }
}

fn hex(text: &str, digits: usize) -> Option<u128> {
    if text.len() != digits || !text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return None;
    }
    u128::from_str_radix(text, 16).ok()
}
