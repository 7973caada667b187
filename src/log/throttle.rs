//! Keeps a flood of one kind of log line readable.

use parking_lot::Mutex;

use crate::breaker::Time;
use crate::clock;

pub struct Throttle {
    per_second: u32,
    state: Mutex<State>,
}

struct State {
    second: u64,
    passed: u32,
    suppressed: u64,
}

impl Throttle {
    pub const fn new(per_second: u32) -> Self {
        Self { per_second, state: Mutex::new(State { second: 0, passed: 0, suppressed: 0 }) }
    }

    /// If this line may be logged: how many were dropped since the last, if any.
    pub fn pass(&self) -> Option<Option<u64>> {
        let second = clock::now().since(Time::ZERO).as_secs();
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.second, second) != second {
            state.passed = 0;
        }
        if state.passed == self.per_second {
            state.suppressed += 1;
            return None;
        }
        state.passed += 1;
        Some(Some(std::mem::take(&mut state.suppressed)).filter(|count| *count > 0))
    }
}
