//! Keeps this pod's circuits and the fleet's records in step, in the background.
//!
//! News is published as it happens, and the whole list is read now and then in case some was lost.
//! Each pod works out a circuit's wait from its own rules; Redis only says who may probe.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use redis::{PushInfo, PushKind, ScriptInvocation, Value};
use tokio::sync::{broadcast, oneshot};

use super::Directory;
use super::lease::{Claim, Leases};
use super::link::{Away, Link};
use super::record::{self, Report, Standing, View};
use crate::breaker::{Cause, Circuit, Hold, Opening, Reason, State, Time, journal};
use crate::clock;

const LIST_EVERY: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_millis(500);
const TICK: Duration = Duration::from_millis(50);
/// How long a pod whose calls were succeeding has to show that they still do.
const GRACE: Duration = Duration::from_millis(600);
const STILL_SUCCEEDING: Duration = Duration::from_secs(10);

struct Follower<D> {
    link: Arc<Link>,
    directory: D,
    pod: String,
    tracked: HashMap<String, Tracked>,
    next_list: Time,
}

struct Tracked {
    circuit: Arc<Circuit>,
    /// The id of the latest view.
    seen: u64,
    /// How this pod's own calls opened the circuit, until it closes.
    own: Option<Report>,
    owes: Option<Owed>,
    remote: Option<Remote>,
    /// When the fleet's hold lapses into a round of probing.
    hold_ends: Option<Time>,
}

#[derive(Clone, Copy, PartialEq)]
enum Owed {
    Report,
    Close,
}

/// The fleet holds the circuit open.
struct Remote {
    opening: Opening,
    reason: Option<Reason>,
    heard: Time,
    /// This pod's own calls have succeeded since.
    disproved: bool,
    leases: Leases,
}

pub async fn follow(link: Arc<Link>, directory: impl Directory, mut dropped: oneshot::Receiver<()>) {
    static POD: LazyLock<String> = LazyLock::new(|| format!("{:016x}", fastrand::u64(..)));
    let pod = POD.clone();
    let mut follower = Follower { link, directory, pod, tracked: HashMap::new(), next_list: Time::ZERO };
    let (sender, mut news) = broadcast::channel(1024);
    let mut journal_read = 0;
    // Of what happened before this Redis was configured, only circuits that are still open are news.
    journal::read(&mut journal_read).into_iter().for_each(|entry| follower.note(&entry).unwrap_or_default());
    follower
        .tracked
        .retain(|_, it| it.owes == Some(Owed::Report) && it.circuit.status(clock::now()).state != State::Closed);
    loop {
        journal::read(&mut journal_read).into_iter().for_each(|entry| follower.note(&entry).unwrap_or_default());
        if follower.exchange(&sender).await.is_err() {
            follower.go_alone();
        }
        let is_busy = follower.tracked.values().any(|tracked| tracked.remote.is_some() || tracked.hold_ends.is_some());
        let wake = if is_busy { follower.next_list.min(clock::now() + TICK) } else { follower.next_list };
        tokio::select! {
            _ = &mut dropped => return follower.go_alone(),
            () = poll_fn(|context| journal::poll_unread(journal_read, context)) => {}
            push = news.recv() => follower.hear(push.ok()),
            () = clock::sleep_until(wake) => {}
        }
    }
}

impl<D: Directory> Follower<D> {
    /// Health checks and endpoints are not reported: each pod sees those for itself.
    fn note(&mut self, entry: &journal::Entry) -> Option<()> {
        let circuit = entry.circuit().filter(|circuit| circuit.status(entry.at).enforces())?;
        let tracked = self.tracked.entry(self.directory.field(&circuit)?).or_insert_with(|| Tracked::new(circuit));
        match (entry.transition.to, entry.transition.cause) {
            (
                State::Open,
                Cause::FailureThreshold
                | Cause::FailureRate
                | Cause::SlowCalls
                | Cause::ProbeFailed
                | Cause::OthersFailed,
            ) => {
                tracked.own =
                    Some(Report { opening: entry.opening?, reason: entry.last_failure.map(|failure| failure.reason) });
                tracked.owes = Some(Owed::Report);
            }
            (State::Closed, Cause::ProbesSucceeded | Cause::HealthCheck | Cause::SideTraffic) => {
                (tracked.own, tracked.remote, tracked.owes) = (None, None, Some(Owed::Close));
            }
            (State::Closed, Cause::Manual | Cause::TurnedOff) => {
                (tracked.own, tracked.remote, tracked.owes) = (None, None, None)
            }
            _ => {}
        }
        Some(())
    }

    /// `None` means that some news was missed.
    fn hear(&mut self, push: Option<PushInfo>) {
        match push.as_ref().map(|push| (&push.kind, push.data.last())) {
            Some((PushKind::Message, Some(Value::BulkString(text)))) => {
                View::parse(text).and_then(|view| self.apply(&view, true));
            }
            Some((PushKind::Disconnection, _)) | None => self.next_list = self.next_list.min(clock::now() + TICK),
            Some(_) => {}
        }
    }

    async fn exchange(&mut self, news: &broadcast::Sender<PushInfo>) -> Result<(), Away> {
        if self.link.circuit.status(clock::now()).would_refuse() {
            // A connection that has gone silent may never say so.
            self.link.disconnect();
            return Err(Away::CircuitOpen);
        }
        let has_lapsed = |tracked: &Tracked| tracked.hold_ends.is_some_and(|ends| ends <= clock::now());
        if clock::now() >= self.next_list || self.tracked.values().any(has_lapsed) {
            self.next_list = clock::now() + RETRY_AFTER;
            if !self.link.is_connected() {
                self.link.connect(news.clone()).await?;
            }
            self.list().await?;
            let is_probing = self.link.circuit.status(clock::now()).state == State::HalfOpen;
            self.next_list =
                clock::now() + if is_probing { TICK } else { LIST_EVERY.mul_f64(0.8 + fastrand::f64() * 0.4) };
        }
        for field in self.tracked.keys().cloned().collect::<Vec<_>>() {
            self.weigh(&field);
            self.tell(&field).await?;
            self.lease(&field).await?;
        }
        Ok(())
    }

    async fn views(&self, script: &ScriptInvocation<'_>) -> Result<Vec<View>, Away> {
        let texts = self.link.run(async |redis| script.invoke_async::<Vec<Vec<u8>>>(redis).await).await?;
        Ok(texts.iter().filter_map(|text| View::parse(text)).collect())
    }

    async fn list(&mut self) -> Result<(), Away> {
        let views = self.views(&record::call(&self.link, "list", "", &self.pod)).await?;
        let listed: std::collections::HashSet<_> = views.iter().map(|view| &view.circuit).collect();
        self.tracked.retain(|field, tracked| {
            if !listed.contains(field) {
                // Redis has lost the record, or never had it.
                tracked.let_go();
                let is_open = tracked.circuit.status(clock::now()).state == State::Open;
                (tracked.seen, tracked.owes) = (0, tracked.own.filter(|_| is_open).map(|_| Owed::Report));
            }
            // A hold outlives a record that Redis loses, so a reset must still find it.
            let is_held = || tracked.circuit.status(clock::now()).hold.is_some();
            let is_of_use = listed.contains(field) || tracked.owes.is_some() || is_held();
            is_of_use && self.directory.field(&tracked.circuit).as_ref() == Some(field)
        });
        views.iter().for_each(|view| self.apply(view, false).unwrap_or_default());
        Ok(())
    }

    /// `is_news` is false for a record that may be from before this pod began.
    fn apply(&mut self, view: &View, is_news: bool) -> Option<()> {
        let now = clock::now();
        let was_tracked = self.tracked.contains_key(&view.circuit);
        let matters = matches!(view.state, Standing::Open | Standing::HeldOpen | Standing::HeldClosed);
        if !was_tracked {
            let circuit = self.directory.circuit(&view.circuit, matters)?;
            self.tracked.insert(view.circuit.clone(), Tracked::new(circuit));
        }
        let tracked = self.tracked.get_mut(&view.circuit).filter(|tracked| view.id > tracked.seen)?;
        // What this pod has yet to tell is newer, and Redis will weigh it.
        if tracked.owes.is_some() && !is_news && !matches!(view.state, Standing::HeldOpen | Standing::HeldClosed) {
            return None;
        }
        (tracked.seen, tracked.hold_ends) = (view.id, None);
        let disproved = tracked.remote.take().is_some_and(|remote| remote.disproved);
        match view.state {
            Standing::Open => {
                let (opening, reason) = (view.opening(now), view.reason());
                tracked.remote = Some(Remote { opening, reason, heard: now, disproved, leases: Leases::new(now) });
                if tracked.circuit.status(now).state != State::Closed {
                    tracked.circuit.join(opening, reason, now);
                }
            }
            Standing::Suspect => tracked.let_go(),
            Standing::Closed | Standing::Reset if !is_news && !was_tracked => {}
            Standing::Closed => {
                tracked.own = None;
                tracked.circuit.close_with_fleet(now);
            }
            Standing::Reset => tracked.circuit.hold(None, now),
            Standing::HeldOpen => {
                tracked.circuit.hold(Some((Hold::Open, view.until(now))), now);
                tracked.circuit.set_lease(Some(Time::ZERO));
                tracked.hold_ends = Some(view.until(now));
            }
            Standing::HeldClosed => tracked.circuit.hold(Some((Hold::Closed, view.until(now))), now),
        }
        Some(())
    }

    /// Follows the fleet's opening, unless this pod's own calls show that the upstream works.
    fn weigh(&mut self, field: &str) -> Option<()> {
        let now = clock::now();
        let Tracked { circuit, remote, .. } = self.tracked.get_mut(field)?;
        let remote = remote.as_mut().filter(|_| circuit.status(now).state == State::Closed)?;
        let success =
            circuit.stats(|stats| stats.last_success.filter(|at| Some(*at) > stats.last_failure.map(|(at, _)| at)));
        let success = success.filter(|at| self.link.settings.trust_own_calls && now.since(*at) < STILL_SUCCEEDING);
        remote.disproved |= success > Some(remote.heard + TICK * 2);
        if success.is_none() || (!remote.disproved && now.since(remote.heard) > GRACE) {
            circuit.join(remote.opening, remote.reason, now);
        }
        Some(())
    }

    async fn tell(&mut self, field: &str) -> Result<(), Away> {
        let Some(tracked) = self.tracked.get(field).filter(|tracked| tracked.owes.is_some()) else { return Ok(()) };
        let now = clock::now();
        let wait = tracked.circuit.status(now).recovery_in.unwrap_or_default();
        let script = match tracked.own.filter(|_| tracked.owes == Some(Owed::Report)) {
            Some(report) => report.call(&self.link, field, &self.pod, wait, now),
            None => record::call(&self.link, "close", field, &self.pod),
        };
        let views = self.views(&script).await?;
        self.tracked
            .entry(field.to_owned())
            .and_modify(|tracked| (tracked.owes, tracked.seen) = (None, tracked.seen.saturating_sub(1)));
        views.iter().for_each(|view| self.apply(view, true).unwrap_or_default());
        Ok(())
    }

    async fn lease(&mut self, field: &str) -> Result<(), Away> {
        let Some(Tracked { circuit, remote: Some(remote), seen, .. }) = self.tracked.get_mut(field) else {
            return Ok(());
        };
        remote.leases.renew(circuit, Claim { link: &self.link, field, pod: &self.pod, round_id: *seen }).await
    }

    /// Without Redis each pod probes for itself.
    fn go_alone(&mut self) {
        let retry = clock::now() + RETRY_AFTER;
        self.next_list = if self.next_list <= clock::now() { retry } else { self.next_list.min(retry) };
        for tracked in
            self.tracked.values_mut().filter(|tracked| tracked.remote.is_some() || tracked.hold_ends.is_some())
        {
            tracked.let_go();
            tracked.seen = 0;
        }
    }
}

impl Tracked {
    fn new(circuit: Arc<Circuit>) -> Self {
        Self { circuit, seen: 0, own: None, owes: None, remote: None, hold_ends: None }
    }

    fn let_go(&mut self) {
        (self.remote, self.hold_ends) = (None, None);
        self.circuit.set_lease(None);
    }
}
