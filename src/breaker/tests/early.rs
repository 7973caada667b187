//! Early probes, the exception for one or two bad requests, and the wait for a connection.

use super::*;

const REFUSED: Verdict = failure(Reason::Connect, None);

#[test]
fn failed_probes_double_their_gaps_and_leave_the_usual_recovery_alone() {
    let mut rig = Rig::opened_by(FAIL);
    assert_eq!(rig.admit().unwrap_err(), Duration::from_millis(500));
    assert_eq!(rig.probes_during(secs(60), FAIL), [500, 1000, 2000, 4000, 8000, 16000, 32000]);
    assert_eq!(rig.breaker.state(), State::Open);
    assert_eq!(rig.pass(STEP), State::HalfOpen);
    rig.calls(&[FAIL]);
    assert_eq!(rig.admit().unwrap_err(), secs(120));
    assert_eq!(rig.probes_during(secs(120), FAIL), []);
}

#[test]
fn a_probe_that_works_counts_toward_the_success_threshold() {
    let mut rig = Rig::early(Rules { success_threshold: 2, ..Rules::default() });
    rig.calls(&[FAIL; 5]);
    rig.pass(secs(1));
    assert_eq!(rig.calls(&[OK]), State::HalfOpen);
    assert_eq!(rig.calls(&[OK]), State::Closed);
}

#[test]
fn a_probe_that_teaches_nothing_gives_its_turn_to_the_next_call() {
    let mut rig = Rig::opened_by(FAIL);
    rig.pass(secs(20));
    rig.calls(&[Verdict::Neutral, Verdict::Neutral, FAIL]);
    assert_eq!(rig.admit().unwrap_err(), secs(12));
}

#[test]
fn timeouts_rates_and_a_requested_pause_allow_no_early_probe() {
    let paused = Verdict::Failure(Failure { retry_after: Some(secs(40)), ..Reason::Status.into() });
    assert_eq!(Rig::opened_by(TIMEOUT).probes_during(secs(60), FAIL), []);
    assert_eq!(Rig::opened_by(paused).probes_during(secs(40), FAIL), []);

    let mut rig = Rig::early(Rules { failure_rate: Some(Rate { above: 0.5, min_calls: 4 }), ..Rules::default() });
    assert_eq!(rig.calls(&[FAIL, OK, FAIL, FAIL]), State::Open);
    assert_eq!(rig.probes_during(secs(60), FAIL), []);
}

#[test]
fn callers_who_left_are_checked_by_one_probe() {
    let left = Verdict::Failure(Failure { caller_left: true, ..Reason::Timeout.into() });
    assert_eq!(Rig::opened_by(left).probes_during(secs(60), left), [500]);

    let mut rig = Rig::early(Rules::default());
    let tickets = [(); 5].map(|()| rig.admit().unwrap());
    rig.pass(secs(20));
    for ticket in tickets {
        rig.record(ticket, left);
    }
    assert_eq!(rig.pass(secs(1)), State::Open);
    assert_eq!(rig.calls(&[OK]), State::HalfOpen);
}

#[test]
fn a_pause_that_a_probe_is_asked_for_is_obeyed() {
    let mut rig = Rig::opened_by(FAIL);
    rig.pass(secs(1));
    rig.calls(&[Verdict::Failure(Failure { retry_after: Some(secs(100)), ..Reason::Status.into() })]);
    assert_eq!(rig.probes_during(secs(100), FAIL), []);
    assert_eq!(rig.pass(STEP), State::HalfOpen);
}

#[test]
fn one_or_two_bad_requests_lock_out_only_themselves() {
    let [first, second] = [1, 2].map(|request| failure(Reason::Status, Some(request)));
    let mut rig = Rig::early(Rules::default());
    assert_eq!(rig.calls(&[first, first, first, second, second]), State::Open);
    assert!(rig.admit_request(1).is_err() && rig.admit_request(2).is_err());
    let others: Vec<_> = (3..100).map(|request| rig.admit_request(request).unwrap()).collect();
    assert_eq!(rig.record(others[0], Verdict::Neutral), State::Open);
    assert_eq!(rig.record(others[1], OK), State::Closed);
}

#[test]
fn a_third_request_that_fails_ends_the_exception() {
    let mut rig = Rig::opened_by(failure(Reason::Status, Some(1)));
    let other = rig.admit_request(2).unwrap();
    rig.record(other, failure(Reason::Status, Some(2)));
    assert!(rig.admit_request(3).is_err());

    let mut rig = Rig::early(Rules::default());
    rig.calls(&[1, 1, 2, 2, 3].map(|request| failure(Reason::Status, Some(request))));
    assert!(rig.admit_request(4).is_err());
}

#[test]
fn an_unreachable_upstream_stays_open_until_it_is_reached() {
    let mut rig = Rig::opened_by(REFUSED);
    assert_eq!(rig.pass(secs(3600)), State::Open);
    rig.breaker.reached(rig.now, &rig.rules);
    assert_eq!(rig.breaker.state(), State::HalfOpen);

    // Behind a mesh the connection is made, and the call fails all the same.
    assert_eq!(rig.calls(&[failure(Reason::Reset, None)]), State::Open);
    assert_eq!(rig.admit().unwrap_err(), secs(120));
}

#[test]
fn a_server_that_is_reached_while_it_starts_gets_early_probes_again() {
    let mut rig = Rig::opened_by(REFUSED);
    rig.breaker.reached(rig.now, &rig.rules);
    assert_eq!(rig.calls(&[FAIL]), State::Open);
    assert_eq!(rig.probes_during(secs(3), FAIL), [500, 1000, 2000]);
}

#[test]
fn in_a_fleet_an_early_probe_needs_a_lease_and_is_not_repeated() {
    let mut rig = Rig::opened_by(FAIL);
    rig.breaker.lease = Some(Time::ZERO);
    assert_eq!(rig.probes_during(secs(3), FAIL), []);
    rig.breaker.skip_early_probes(secs(4));
    rig.breaker.lease = Some(Time::NEVER);
    assert_eq!(rig.probes_during(secs(3), FAIL).len(), 1);
}

fn any_verdict() -> impl Strategy<Value = Verdict> {
    let answered = (1..4u64).prop_map(|request| failure(Reason::Status, Some(request)));
    prop_oneof![answered, prop::sample::select(vec![OK, FAIL, REFUSED, TIMEOUT, Verdict::Neutral])]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(7470), ..ProptestConfig::default() })]

    #[test]
    fn a_lasting_outage_sees_about_ten_probes_in_a_minute(
        gaps in prop::collection::vec(0..400u64, 300..600),
        verdict in prop::sample::select(vec![FAIL, REFUSED, failure(Reason::Reset, None)]),
    ) {
        let mut rig = Rig::opened_by(verdict);
        let mut probes = 0;
        for gap in gaps {
            rig.pass(Duration::from_millis(gap));
            if rig.now.since(Time::ZERO) >= secs(60) {
                break;
            }
            if let Ok(ticket) = rig.admit() {
                probes += 1;
                rig.record(ticket, verdict);
            }
            prop_assert_eq!((rig.breaker.state(), rig.breaker.reopenings), (State::Open, 0));
        }
        prop_assert!((5..=7).contains(&probes), "{probes} probes");
    }

    #[test]
    fn any_history_with_early_probes_has_a_way_back(
        rules in any_rules(),
        steps in prop::collection::vec((1..4u64, any_verdict(), 0..3000u64, any::<bool>()), 0..200),
    ) {
        let mut rig = Rig::early(rules.clone());
        let mut in_flight = std::collections::VecDeque::new();
        for (request, verdict, wait, ends_one) in steps {
            rig.pass(Duration::from_millis(wait));
            let spared = rig.breaker.refuses_only(&rig.rules).is_some_and(|culprits| !culprits.includes(request));
            match rig.admit_request(request) {
                Ok(ticket) => in_flight.push_back(ticket),
                Err(wait) => prop_assert!(!spared && !wait.is_zero() && wait <= rules.max_recovery_timeout),
            }
            let Some(ticket) = in_flight.pop_front_if(|_| ends_one) else { continue };
            let before = (rig.breaker.state(), rig.breaker.reopenings);
            rig.record(ticket, verdict);
            if ticket.is_early_probe() && verdict != OK && rig.breaker.refuses_only(&rig.rules).is_some() {
                prop_assert_eq!((rig.breaker.state(), rig.breaker.reopenings), before);
            }
        }
        for _ in 0..2 {
            rig.breaker.reached(rig.now, &rig.rules);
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
