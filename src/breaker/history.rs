//! What a closed circuit remembers: the run of failures, and rates over the window.
//!
//! Both age by a clock of their own that stands still inside failing calls. On the real clock,
//! calls slower than the window could never open a circuit.

use std::collections::VecDeque;

use super::{Rules, Time};

const BUCKETS: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sample {
    Good,
    Slow,
    Failed,
}

#[derive(Debug, Default)]
pub struct History {
    age: Time,
    aged_at: Time,
    /// The age at each failure since the last success.
    run: VecDeque<Time>,
    rates: Option<Box<Rates>>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub calls: u32,
    pub failed: u32,
    pub slow: u32,
}

#[derive(Debug, Default)]
struct Rates {
    /// Each bucket with the age at which it began, newest first.
    buckets: [(Time, Totals); BUCKETS],
}

impl History {
    pub fn add(&mut self, sample: Sample, started: Time, now: Time, rules: &Rules) {
        let aged_until = if sample == Sample::Good { now } else { started };
        self.age += aged_until.since(self.aged_at);
        self.aged_at = now;

        if sample == Sample::Failed {
            let age = self.age;
            while self.run.pop_front_if(|failed| age.since(*failed) > rules.window).is_some() {}
            self.run.push_back(age);
        } else {
            self.run.clear();
        }
        if rules.failure_rate.is_some() || rules.slow_calls.is_some() {
            self.rates.get_or_insert_default().add(sample, self.age, rules);
        }
    }

    /// Failures in a row, without those older than the window.
    pub fn run(&self, now: Time, rules: &Rules) -> u32 {
        let age = self.age + now.since(self.aged_at);
        let expired = self.run.partition_point(|failed| age.since(*failed) > rules.window);
        u32::try_from(self.run.len() - expired).unwrap_or(u32::MAX)
    }

    pub fn totals(&self, now: Time, rules: &Rules) -> Totals {
        let age = self.age + now.since(self.aged_at);
        let buckets = self.rates.iter().flat_map(|rates| &rates.buckets);
        buckets.filter(|(began, _)| age.since(*began) <= rules.window).fold(Totals::default(), |sum, (_, part)| {
            Totals {
                calls: sum.calls.saturating_add(part.calls),
                failed: sum.failed.saturating_add(part.failed),
                slow: sum.slow.saturating_add(part.slow),
            }
        })
    }
}

impl Rates {
    fn add(&mut self, sample: Sample, age: Time, rules: &Rules) {
        let [(began, newest), ..] = &self.buckets;
        if newest.calls == 0 || age.since(*began) >= rules.window / BUCKETS as u32 {
            self.buckets.rotate_right(1);
            self.buckets[0] = (age, Totals::default());
        }
        let [(_, newest), ..] = &mut self.buckets;
        newest.calls = newest.calls.saturating_add(1);
        newest.failed = newest.failed.saturating_add((sample == Sample::Failed).into());
        newest.slow = newest.slow.saturating_add((sample == Sample::Slow).into());
    }
}
