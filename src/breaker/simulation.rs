//! Evaluates `longer_than: auto` on seeded traffic, on virtual time. The table in
//! `docs/tuning.md` is the output of `cargo test simulation -- --nocapture`.

use std::collections::BTreeMap;
use std::time::Duration;

use super::machine::Breaker;
use super::*;

const CALLS_A_SECOND: f64 = 5.0;
const MEDIAN: f64 = 0.5;
const TIMEOUT: f64 = 30.0;
const HOUR: f64 = 3600.0;
const SEEDS: u64 = 20;

type Latency = fn(&mut fastrand::Rng, f64) -> f64;

fn log_normal(random: &mut fastrand::Rng, sigma: f64) -> f64 {
    let normal = (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos();
    MEDIAN * (sigma * normal).exp()
}

/// The times at which the circuit opened from closed, and its last state.
fn run(seed: u64, auto: bool, seconds: f64, latency: Latency) -> (Vec<f64>, State) {
    let slow_calls = auto.then_some(SlowCalls { longer_than: None, rate: Rate { above: 0.8, min_calls: 20 } });
    let rules = Rules { slow_calls, early_probes: false, ..Rules::default() };
    let at = |seconds: f64| Time::ZERO + Duration::from_secs_f64(seconds);
    let (mut random, mut breaker) = (fastrand::Rng::with_seed(seed), Breaker::default());
    let (mut now, mut in_flight, mut openings) = (0.0, BTreeMap::new(), Vec::new());
    while now < seconds {
        now -= (1.0 - random.f64()).ln() / CALLS_A_SECOND;
        while let Some(call) = in_flight.first_entry().filter(|call| *call.key() <= at(now)) {
            let (ended, (ticket, verdict)) = call.remove_entry();
            let transition = breaker.record(ticket, verdict, ended, &rules);
            openings.extend(
                transition.filter(|it| it.from == State::Closed).map(|_| ended.since(Time::ZERO).as_secs_f64()),
            );
        }
        breaker.tick(at(now), &rules);
        let took = latency(&mut random, now).min(TIMEOUT);
        let answered = Verdict::Success { latency: Duration::from_secs_f64(took) };
        let verdict = if took < TIMEOUT { answered } else { Verdict::Failure(Reason::Timeout.into()) };
        in_flight.extend(breaker.admit(None, at(now), &rules).ok().map(|ticket| (at(now + took), (ticket, verdict))));
    }
    (openings, breaker.state())
}

#[test]
fn healthy_traffic_does_not_open_the_circuit() {
    let kinds: [(&str, Latency); 4] = [
        ("steady", |random, _| log_normal(random, 0.25)),
        ("heavy-tailed, log-normal", |random, _| log_normal(random, 1.5)),
        ("heavy-tailed, Pareto", |random, _| 0.3 / (1.0 - random.f64()).powf(1.0 / 1.2)),
        ("two speeds", |random, _| log_normal(random, 0.25) * if random.f64() < 0.3 { 20.0 } else { 1.0 }),
    ];
    for (name, latency) in kinds {
        let openings: usize = (0..SEEDS).map(|seed| run(seed, true, HOUR, latency).0.len()).sum();
        println!("{name}: {openings} openings in {SEEDS} hours");
        assert_eq!(openings, 0, "{name}");
    }
}

#[test]
fn a_short_spell_of_slowness_can_open_it() {
    let spells: [(&str, Latency); 2] = [
        ("2 s", |random, now| log_normal(random, 0.25) * if now % 600.0 > 598.0 { 5.0 } else { 1.0 }),
        ("10 s", |random, now| log_normal(random, 0.25) * if now % 600.0 > 590.0 { 5.0 } else { 1.0 }),
    ];
    let [short, long] = spells.map(|(name, latency)| {
        let openings: usize = (0..SEEDS).map(|seed| run(seed, true, HOUR + 60.0, latency).0.len()).sum();
        println!("five times slower for {name}: {openings} openings in {} spells", SEEDS * 6);
        openings
    });
    assert!(short < 6 && long > short);
}

#[test]
fn a_degrading_upstream_opens_sooner_than_by_timeouts_alone() {
    const ONSET: f64 = 1800.0;
    fn doubling(random: &mut fastrand::Rng, sigma: f64, now: f64, every: f64) -> f64 {
        log_normal(random, sigma) * ((now - ONSET).max(0.0) / every).exp2()
    }
    let kinds: [(&str, Latency); 4] = [
        ("doubles every 10 s", |random, now| doubling(random, 0.25, now, 10.0)),
        ("doubles every 60 s", |random, now| doubling(random, 0.25, now, 60.0)),
        ("doubles every 60 s, heavy-tailed", |random, now| doubling(random, 1.0, now, 60.0)),
        ("ten times slower at once", |random, now| log_normal(random, 0.25) * if now > ONSET { 10.0 } else { 1.0 }),
    ];
    for (name, latency) in kinds {
        let [auto, plain] = [true, false].map(|auto| {
            let first = |seed| run(seed, auto, HOUR, latency).0.first().map_or(f64::INFINITY, |opened| opened - ONSET);
            let mut delays: Vec<_> = (0..SEEDS).map(first).collect();
            delays.sort_by(f64::total_cmp);
            delays[delays.len() / 2]
        });
        println!("{name}: opens after {auto:.0} s with auto, and {plain:.0} s without");
        assert!(auto > 0.0 && auto < plain, "{name}");
    }
}

#[test]
fn a_lasting_change_becomes_the_new_normal() {
    let (openings, state) =
        run(1, true, 2.0 * HOUR, |random, now| log_normal(random, 0.25) * if now > 600.0 { 10.0 } else { 1.0 });
    assert!(!openings.is_empty() && openings.iter().all(|opened| *opened < HOUR), "{openings:?}");
    assert_eq!(state, State::Closed);
}
