//! The process's monotonic clock, in the eight-byte form that circuits store.

use std::sync::LazyLock;
use std::time::{Instant, SystemTime};

use crate::breaker::Time;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

pub fn now() -> Time {
    Time::ZERO + START.elapsed()
}

pub fn instant(time: Time) -> tokio::time::Instant {
    (*START + time.since(Time::ZERO)).into()
}

pub fn sleep_until(time: Time) -> tokio::time::Sleep {
    tokio::time::sleep_until(instant(time))
}

pub fn wall(time: Time) -> SystemTime {
    let now = now();
    SystemTime::now() + time.since(now) - now.since(time)
}

pub fn rfc3339(time: Time) -> String {
    humantime::format_rfc3339_millis(wall(time)).to_string()
}
