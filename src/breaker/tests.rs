//! The state machine on virtual time: one test per rule, then seeded random walks.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::machine::Breaker;
use super::probing::PROBE_SLOT;
use super::*;

mod early;

const OK: Verdict = Verdict::Success { latency: Duration::ZERO };
const FAIL: Verdict = failure(Reason::Status, None);
const TIMEOUT: Verdict = failure(Reason::Timeout, None);
const STEP: Duration = Duration::from_millis(100);

const fn failure(reason: Reason, request: Option<Fingerprint>) -> Verdict {
    Verdict::Failure(Failure { reason, code: None, retry_after: None, evidence: None, request, caller_left: false })
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

struct Rig {
    breaker: Breaker,
    rules: Rules,
    now: Time,
}

impl Default for Rig {
    fn default() -> Self {
        Self::with(Rules::default())
    }
}

impl Rig {
    /// Early probes have tests of their own.
    fn with(rules: Rules) -> Self {
        Self { breaker: Breaker::default(), rules: Rules { early_probes: false, ..rules }, now: Time::ZERO }
    }

    fn pass(&mut self, time: Duration) -> State {
        self.now += time;
        self.breaker.tick(self.now, &self.rules);
        self.breaker.state()
    }

    fn admit(&mut self) -> Result<Ticket, Duration> {
        self.pass(Duration::ZERO);
        self.breaker.admit(None, self.now, &self.rules)
    }

    fn record(&mut self, ticket: Ticket, verdict: Verdict) -> State {
        self.breaker.record(ticket, verdict, self.now, &self.rules);
        self.breaker.state()
    }

    fn calls(&mut self, verdicts: &[Verdict]) -> State {
        for verdict in verdicts {
            let ticket = self.admit().unwrap();
            self.record(ticket, *verdict);
        }
        self.breaker.state()
    }

    fn half_open(rules: Rules) -> Self {
        let mut rig = Self::with(rules);
        rig.calls(&[FAIL; 5]);
        assert_eq!(rig.pass(secs(60)), State::HalfOpen);
        rig
    }

    fn early(rules: Rules) -> Self {
        Self { rules: Rules { early_probes: true, ..rules }, ..Self::default() }
    }

    fn opened_by(verdict: Verdict) -> Self {
        let mut rig = Self::early(Rules::default());
        assert_eq!(rig.calls(&[verdict; 5]), State::Open);
        rig
    }

    fn admit_request(&mut self, request: Fingerprint) -> Result<Ticket, Duration> {
        self.breaker.admit(Some(request), self.now, &self.rules)
    }

    /// Offers a call every [`STEP`], and gives the milliseconds at which one was let through.
    fn probes_during(&mut self, span: Duration, verdict: Verdict) -> Vec<u128> {
        let (began, mut probes) = (self.now, Vec::new());
        while self.now.since(began) + STEP < span {
            self.pass(STEP);
            if let Ok(ticket) = self.admit() {
                probes.push(self.now.since(began).as_millis());
                self.record(ticket, verdict);
            }
        }
        probes
    }
}

#[test]
fn a_success_resets_the_run_and_a_neutral_does_not() {
    let mut rig = Rig::default();
    assert_eq!(rig.calls(&[FAIL, FAIL, FAIL, OK, FAIL, FAIL, Verdict::Neutral, FAIL, FAIL]), State::Closed);
    assert_eq!(rig.calls(&[FAIL]), State::Open);
    assert_eq!(rig.admit().unwrap_err(), secs(60));
}

#[test]
fn failures_older_than_the_window_do_not_count() {
    let mut rig = Rig::default();
    rig.calls(&[FAIL; 2]);
    rig.pass(secs(200));
    rig.calls(&[FAIL; 2]);
    rig.pass(secs(101));
    assert_eq!(rig.breaker.failure_count(rig.now, &rig.rules), 2);
    assert_eq!(rig.calls(&[FAIL; 2]), State::Closed);
    assert_eq!(rig.calls(&[FAIL]), State::Open);
}

#[test]
fn calls_slower_than_the_window_still_open_the_circuit() {
    let mut rig = Rig::default();
    for _ in 0..5 {
        let ticket = rig.admit().unwrap();
        rig.pass(secs(600));
        rig.record(ticket, TIMEOUT);
    }
    assert_eq!(rig.breaker.state(), State::Open);
}

#[test]
fn the_wait_backs_off_to_its_maximum_and_closing_resets_it() {
    let mut rig = Rig::half_open(Rules::default());
    for wait in [120, 240, 300, 300] {
        rig.calls(&[FAIL]);
        assert_eq!(rig.admit().unwrap_err(), secs(wait));
        rig.pass(secs(wait));
    }
    assert_eq!(rig.calls(&[OK]), State::Closed);
    rig.calls(&[FAIL; 5]);
    assert_eq!(rig.admit().unwrap_err(), secs(60));
}

#[test]
fn retry_after_sets_the_wait_up_to_the_maximum() {
    for (asked, wait) in [(7, 7), (9000, 300)] {
        let mut rig = Rig::default();
        rig.calls(&[Verdict::Failure(Failure { retry_after: Some(secs(asked)), ..Reason::Status.into() }); 5]);
        assert_eq!(rig.admit().unwrap_err(), secs(wait));
    }
}

#[test]
fn three_of_five_probes_close_and_a_third_failure_reopens() {
    let rules = Rules { success_threshold: 3, success_ratio: 0.6, ..Rules::default() };
    assert_eq!(Rig::half_open(rules.clone()).calls(&[OK, FAIL, FAIL, OK]), State::HalfOpen);
    assert_eq!(Rig::half_open(rules.clone()).calls(&[OK, FAIL, FAIL, OK, OK]), State::Closed);
    assert_eq!(Rig::half_open(rules.clone()).calls(&[OK, FAIL, FAIL, FAIL]), State::Open);
    assert_eq!(Rig::half_open(rules).calls(&[TIMEOUT]), State::Open);
}

#[test]
fn a_long_probe_gives_up_its_slot_and_still_counts() {
    let mut rig = Rig::half_open(Rules::default());
    let long = rig.admit().unwrap();
    assert!(rig.admit().is_err());
    rig.pass(PROBE_SLOT);
    assert!(rig.admit().is_ok());
    assert_eq!(rig.record(long, OK), State::Closed);
}

#[test]
fn the_failure_rate_needs_min_calls_and_forgets_old_ones() {
    let rules = Rules { failure_rate: Some(Rate { above: 0.5, min_calls: 6 }), ..Rules::default() };
    let mut rig = Rig::with(rules);
    assert_eq!(rig.calls(&[FAIL, FAIL, OK, FAIL, FAIL]), State::Closed);
    rig.pass(secs(301));
    assert_eq!(rig.calls(&[OK, FAIL, OK, FAIL, OK, FAIL]), State::Closed);
    assert_eq!(rig.calls(&[FAIL]), State::Open);
}

#[test]
fn slow_calls_open_the_circuit_and_fail_a_probe() {
    let slow_calls = Some(SlowCalls { longer_than: Some(secs(10)), rate: Rate { above: 0.5, min_calls: 3 } });
    let mut rig = Rig::with(Rules { slow_calls, ..Rules::default() });
    let slow = Verdict::Success { latency: secs(11) };
    assert_eq!(rig.calls(&[slow, OK, slow]), State::Open);
    rig.pass(secs(60));
    assert_eq!(rig.calls(&[slow]), State::Open);
}

#[test]
fn observe_tracks_without_refusing_and_off_does_neither() {
    assert_eq!(Rig::with(Rules { mode: Mode::Observe, ..Rules::default() }).calls(&[FAIL; 9]), State::Open);
    assert_eq!(Rig::with(Rules { mode: Mode::Off, ..Rules::default() }).calls(&[FAIL; 9]), State::Closed);
}

#[test]
fn new_rules_apply_to_the_counts_so_far() {
    let mut rig = Rig::default();
    rig.calls(&[FAIL; 3]);
    rig.rules.failure_threshold = 3;
    rig.breaker.reconsider(rig.now, &rig.rules);
    assert_eq!(rig.pass(secs(5)), State::Open);
    rig.rules.recovery_timeout = secs(5);
    assert_eq!(rig.pass(Duration::ZERO), State::HalfOpen);
}

#[derive(Clone, Debug)]
enum Step {
    Admit,
    Finish(prop::sample::Index, Verdict),
    Wait(u64),
}

fn any_rules() -> impl Strategy<Value = Rules> {
    (1..5u32, 1..4u32, 1..4u32, 0.3..=1.0, 1..90u64, 1.0..3.0, any::<bool>()).prop_map(
        |(failure_threshold, half_open_max_calls, success_threshold, success_ratio, wait, backoff_multiplier, rate)| {
            Rules {
                failure_threshold,
                half_open_max_calls,
                success_threshold,
                success_ratio,
                recovery_timeout: secs(wait),
                backoff_multiplier,
                failure_rate: rate.then_some(Rate { above: 0.5, min_calls: 4 }),
                ..Rules::default()
            }
        },
    )
}

fn any_step() -> impl Strategy<Value = Step> {
    let verdict = prop::sample::select(vec![OK, FAIL, FAIL, TIMEOUT, Verdict::Neutral]);
    prop_oneof![
        4 => Just(Step::Admit),
        3 => (any::<prop::sample::Index>(), verdict).prop_map(|(which, verdict)| Step::Finish(which, verdict)),
        1 => (0..100u64).prop_map(Step::Wait),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(7470), ..ProptestConfig::default() })]

    #[test]
    fn any_history_keeps_the_invariants(rules in any_rules(), steps in prop::collection::vec(any_step(), 0..200)) {
        let mut rig = Rig::with(rules.clone());
        // Each call in flight, with when it began and how many transitions came before it.
        let mut in_flight: Vec<(Ticket, Time, u32)> = Vec::new();
        let mut transitions = 0;
        for step in steps {
            let before = rig.breaker.state();
            match step {
                Step::Wait(seconds) => drop(rig.pass(secs(seconds))),
                Step::Admit => {
                    let holds_slot = |(_, began, epoch): &&(Ticket, Time, u32)| {
                        *epoch == transitions && rig.now.since(*began) < PROBE_SLOT
                    };
                    let slots_taken = in_flight.iter().filter(holds_slot).count() as u32;
                    // Equality shows both that no probe is extra and that no slot has leaked.
                    let expected = match before {
                        State::Closed => true,
                        State::Open => false,
                        State::HalfOpen => slots_taken < rules.half_open_max_calls,
                    };
                    let admitted = rig.admit();
                    prop_assert_eq!(admitted.is_ok(), expected);
                    in_flight.extend(admitted.map(|ticket| (ticket, rig.now, transitions)));
                }
                Step::Finish(which, verdict) if !in_flight.is_empty() => {
                    let (ticket, _, epoch) = in_flight.swap_remove(which.index(in_flight.len()));
                    let snapshot = format!("{:?}", rig.breaker);
                    rig.record(ticket, verdict);
                    if epoch != transitions {
                        prop_assert_eq!(format!("{:?}", rig.breaker), snapshot, "a stale result changed the state");
                    }
                }
                Step::Finish(..) => {}
            }
            transitions += u32::from(rig.breaker.state() != before);
        }

        // There is always a way back, even if the calls in flight never end.
        for _ in 0..2 {
            rig.pass(rules.max_recovery_timeout);
            for _ in 0..rules.success_threshold {
                if let Ok(ticket) = rig.admit() {
                    rig.record(ticket, OK);
                }
            }
        }
        prop_assert_eq!(rig.breaker.state(), State::Closed);
    }
}

#[test]
fn a_hold_outranks_calls_pins_and_the_fleet_until_it_ends() {
    let mut rig = Rig::default();
    let opening = Opening { since: rig.now, ..Opening::default() };
    rig.breaker.hold(Some((Hold::Closed, rig.now + secs(10))), rig.now, &rig.rules);
    rig.breaker.pin(Cause::HealthCheck, secs(1), rig.now, &rig.rules);
    rig.breaker.join(opening, rig.now, &rig.rules);
    assert_eq!(rig.calls(&[FAIL; 9]), State::Closed);
    rig.pass(secs(10));
    assert_eq!(rig.calls(&[FAIL; 5]), State::Open);

    rig.breaker.hold(Some((Hold::Open, rig.now + secs(600))), rig.now, &rig.rules);
    rig.breaker.close_with_fleet(rig.now, &rig.rules);
    assert_eq!((rig.pass(secs(599)), rig.pass(secs(1))), (State::Open, State::HalfOpen));
}

#[test]
fn in_a_fleet_a_probe_needs_a_lease_that_has_not_run_out() {
    let mut rig = Rig::with(Rules { half_open_max_calls: 3, ..Rules::default() });
    rig.breaker.join(Opening { since: rig.now, reopenings: 1, ..Opening::default() }, rig.now, &rig.rules);
    assert_eq!((rig.pass(secs(119)), rig.pass(secs(1))), (State::Open, State::HalfOpen));
    assert!(rig.admit().is_err());
    rig.breaker.lease = Some(rig.now + secs(2));
    let probe = rig.admit().unwrap();
    assert!(rig.admit().is_err());
    rig.record(probe, Verdict::Neutral);
    rig.pass(secs(2));
    assert!(rig.admit().is_err());
}
