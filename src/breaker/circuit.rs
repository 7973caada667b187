//! A named state machine that many calls share, with its totals and its log lines.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::{Breaker, Cause, Opening, Ticket, Transition};
use super::{Failure, Fingerprint, Hold, Reason, Rules, State, Stats, Status, Time, Verdict, journal};

/// What a circuit guards within its upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Upstream,
    Tool,
    Model,
    /// Side traffic: an MCP method or a path of an upstream that serves tools or models.
    Route,
    /// One credential's use of one model.
    Quota,
    /// One of several servers.
    Endpoint,
}

impl Kind {
    pub fn circuit_name(self, upstream: &str, subject: &str) -> String {
        match self {
            Self::Upstream => upstream.to_owned(),
            Self::Tool => format!("{upstream}/tool/{subject}"),
            Self::Model | Self::Quota => format!("{upstream}/model/{subject}"),
            Self::Route => format!("{upstream}/route/{subject}"),
            Self::Endpoint => format!("{upstream}/endpoint/{subject}"),
        }
    }
}

#[derive(Debug)]
pub struct Circuit {
    /// `UPSTREAM`, or `UPSTREAM/KIND/NAME`.
    pub name: Box<str>,
    pub upstream: Arc<str>,
    pub kind: Kind,
    subject_at: usize,
    this: Weak<Self>,
    inner: Mutex<Inner>,
}

#[derive(Debug)]
struct Inner {
    breaker: Breaker,
    rules: Arc<Rules>,
    stats: Stats,
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub circuit: Arc<Circuit>,
    pub retry_after: Duration,
    pub failure_count: u32,
    pub last_failure: Option<Time>,
}

impl Circuit {
    pub fn new(upstream: &Arc<str>, kind: Kind, subject: &str, rules: Arc<Rules>) -> Arc<Self> {
        let name = kind.circuit_name(upstream, subject);
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            subject_at: name.len() - subject.len(),
            name: name.into(),
            upstream: upstream.clone(),
            kind,
            inner: Mutex::new(Inner { breaker: Breaker::default(), rules, stats: Stats::default() }),
        })
    }

    /// The tool's or model's name; empty for an upstream's own circuit.
    pub fn subject(&self) -> &str {
        self.name.get(self.subject_at..).unwrap_or_default()
    }

    /// `fingerprint` is asked only while the circuit refuses particular requests. `count` sees the
    /// totals under the same lock.
    pub fn admit(
        self: &Arc<Self>,
        now: Time,
        fingerprint: impl FnOnce() -> Option<Fingerprint>,
        count: impl FnOnce(&mut Stats),
    ) -> Result<Ticket, Refusal> {
        let mut guard = self.current(now);
        let mut request = None;
        if guard.breaker.refuses_only(&guard.rules).is_some() {
            request = MutexGuard::unlocked(&mut guard, fingerprint);
        }
        let inner = &mut *guard;
        let admitted = inner.breaker.admit(request, now, &inner.rules);
        inner.stats.last_used = Some(now);
        count(&mut inner.stats);
        admitted.map_err(|retry_after| {
            inner.stats.rejected += 1;
            let Status { failure_count, last_failure, .. } = inner.status(now);
            Refusal { circuit: self.clone(), retry_after, failure_count, last_failure: last_failure.map(|(at, _)| at) }
        })
    }

    /// A ticket for a call that began before this circuit existed, if it is still closed.
    pub fn late_ticket(&self, now: Time) -> Option<Ticket> {
        let inner = &mut *self.current(now);
        inner.stats.last_used = Some(now);
        (inner.breaker.state() == State::Closed).then(|| inner.breaker.admit(None, now, &inner.rules).ok())?
    }

    /// `ticket` is `None` once a streamed probe has already been judged by its first token.
    pub fn record(&self, ticket: Option<Ticket>, verdict: Verdict, now: Time, count: impl FnOnce(&mut Stats)) {
        let mut guard = self.inner.lock();
        let inner = &mut *guard;
        inner.stats.count_verdict(verdict, now);
        count(&mut inner.stats);
        if let Some(ticket) = ticket {
            self.apply(inner, now, |breaker, rules| breaker.record(ticket, verdict, now, rules));
        }
    }

    /// Judges a ticket without counting a call.
    pub fn judge(&self, ticket: Ticket, verdict: Verdict, now: Time) {
        self.step(now, |breaker, rules| breaker.record(ticket, verdict, now, rules));
    }

    pub fn set_rules(&self, rules: Arc<Rules>, now: Time) {
        self.inner.lock().rules = rules;
        self.step(now, |breaker, rules| breaker.reconsider(now, rules));
    }

    /// A health check has failed, or passes again.
    pub fn set_unhealthy(&self, failure: Option<Failure>, now: Time) {
        const WAIT: Duration = Duration::from_secs(10);
        if let Some(failure) = failure {
            self.stats(|stats| stats.last_failure = Some((now, failure)));
        }
        self.set_pinned(Cause::HealthCheck, failure.map(|_| WAIT), now);
    }

    /// No endpoint is left for this long, or one is back.
    pub fn set_without_endpoints(&self, wait: Option<Duration>, now: Time) {
        self.set_pinned(Cause::Endpoints, wait, now);
    }

    fn set_pinned(&self, cause: Cause, wait: Option<Duration>, now: Time) {
        self.step(now, |breaker, rules| match wait {
            Some(wait) => breaker.pin(cause, wait, now, rules),
            None => breaker.unpin(cause, now),
        });
    }

    pub fn hold(&self, hold: Option<(Hold, Time)>, now: Time) {
        self.step(now, |breaker, rules| breaker.hold(hold, now, rules));
    }

    /// Follows the fleet, which opened the circuit for `reason`.
    pub fn join(&self, opening: Opening, reason: Option<Reason>, now: Time) {
        let theirs = reason.map(|reason| (opening.since, reason.into()));
        self.stats(|stats| stats.fleet_failure = theirs);
        self.step(now, |breaker, rules| breaker.join(opening, now, rules));
    }

    /// The sidecar's own attempt to connect has worked.
    pub fn reached(&self, now: Time) {
        self.step(now, |breaker, rules| breaker.reached(now, rules));
    }

    pub fn forget(&self, now: Time) {
        self.step(now, |breaker, _| breaker.forget(now));
    }

    pub fn skip_early_probes(&self, next_probe: Duration) {
        self.inner.lock().breaker.skip_early_probes(next_probe);
    }

    pub fn close_with_fleet(&self, now: Time) {
        self.step(now, |breaker, rules| breaker.close_with_fleet(now, rules));
    }

    /// `None` lets the circuit probe as it would alone.
    pub fn set_lease(&self, until: Option<Time>) {
        let breaker = &mut self.inner.lock().breaker;
        breaker.lease = until.filter(|_| breaker.state() != State::Closed);
    }

    pub fn rules(&self) -> Arc<Rules> {
        self.inner.lock().rules.clone()
    }

    pub fn status(&self, now: Time) -> Status {
        self.current(now).status(now)
    }

    pub fn stats<T>(&self, access: impl FnOnce(&mut Stats) -> T) -> T {
        access(&mut self.inner.lock().stats)
    }

    fn step(&self, now: Time, change: impl FnOnce(&mut Breaker, &Rules) -> Option<Transition>) {
        self.apply(&mut self.current(now), now, change);
    }

    fn apply(&self, inner: &mut Inner, now: Time, change: impl FnOnce(&mut Breaker, &Rules) -> Option<Transition>) {
        let transition = change(&mut inner.breaker, &inner.rules);
        self.report(inner, transition, now);
        if transition.is_some_and(|transition| transition.cause == Cause::EarlyProbe) {
            let closing = inner.breaker.tick(now, &inner.rules);
            self.report(inner, closing, now);
        }
    }

    /// Locks the circuit and brings it up to `now`, so every view sees it turn half-open.
    fn current(&self, now: Time) -> MutexGuard<'_, Inner> {
        let mut guard = self.inner.lock();
        let inner = &mut *guard;
        let transition = inner.breaker.tick(now, &inner.rules);
        self.report(inner, transition, now);
        guard
    }

    fn report(&self, inner: &mut Inner, transition: Option<Transition>, now: Time) {
        let Some(transition @ Transition { from, to, cause, outage }) = transition else { return };
        inner.stats.opened += u64::from(to == State::Open && from != to);
        if let Some(outage) = outage {
            inner.stats.outages.observe(outage);
        }
        let status = inner.status(now);
        if self.kind != Kind::Quota {
            let opening = inner.breaker.opening(&inner.rules);
            let last_failure = status.last_failure.map(|(_, failure)| failure);
            journal::write(journal::Entry { circuit: self.this.clone(), at: now, transition, opening, last_failure });
        }
        macro_rules! log {
            ($level:ident, $message:literal) => {
                tracing::$level!(
                    circuit = &*self.name,
                    from = <&str>::from(from),
                    to = <&str>::from(to),
                    reason = <&str>::from(cause),
                    last_failure = status.last_failure.map(|(_, failure)| failure.reason.name()),
                    failure_count = status.failure_count,
                    times_opened = inner.stats.opened,
                    retry_after = status.retry_after.map(|wait| wait.as_secs_f64()),
                    refuses_only = status.refuses_only,
                    $message
                )
            };
        }
        match (self.kind, to) {
            (Kind::Quota, _) => log!(info, "one credential's quota circuit changed state"),
            (_, State::Open) if from == to => log!(warn, "circuit now refuses every request"),
            (_, State::Open) => log!(warn, "circuit opened"),
            (_, State::HalfOpen) => log!(info, "circuit half-open"),
            (_, State::Closed) => log!(info, "circuit closed"),
        }
    }
}

impl Inner {
    fn status(&self, now: Time) -> Status {
        Status::of(&self.breaker, &self.rules, &self.stats, now)
    }
}
