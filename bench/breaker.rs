//! Times one admit and record on a closed circuit, and weighs a circuit.

#[path = "../src/breaker/mod.rs"]
#[allow(dead_code, unused_imports, reason = "only a part of the module is measured")]
mod breaker;

use std::hint::black_box;
use std::time::{Duration, Instant};

use breaker::{Breaker, Circuit, Kind, Rules, Time, Verdict};

const CALLS: u32 = 5_000_000;

fn main() {
    let (rules, upstream) = (std::sync::Arc::new(Rules::default()), "search".into());
    let new = || Circuit::new(&upstream, Kind::Tool, "lookup", rules.clone());
    let circuit = new();
    let call = |number: u32| {
        let now = black_box(Time::ZERO + Duration::from_micros(number.into()));
        let ticket = black_box(&circuit).admit(now, || None, |stats| stats.in_flight += 1).ok();
        circuit
            .record(ticket, Verdict::Success { latency: Duration::from_millis(1) }, now, |stats| stats.in_flight -= 1);
    };
    let round = |_| {
        let started = Instant::now();
        (0..CALLS).for_each(call);
        started.elapsed().as_secs_f64() * 1e9 / f64::from(CALLS)
    };
    let mut rounds: [f64; 7] = std::array::from_fn(round);
    rounds.sort_by(f64::total_cmp);
    let [least, _, _, median, _, _, most] = rounds;
    let allocations = allocation_counter::measure(|| (0..1000).for_each(call)).count_total;
    let whole = allocation_counter::measure(|| drop(black_box(new()))).bytes_max;

    println!("| Breaker | Measured |\n| --- | --- |");
    println!("| Admit and record | {median:.0} ns ({least:.0} to {most:.0}), {allocations} allocations in 1,000 |");
    println!("| A circuit's state | {} bytes |", size_of::<Breaker>());
    println!("| A circuit, with its name, counters and histograms | {whole} bytes |");
}
