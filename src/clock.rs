//! The process's monotonic clock, in the eight-byte form that circuits store.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use crate::breaker::Time;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);
/// Room for what the fleet saw before this process began.
const PAST: Duration = Duration::from_secs(30 * 86_400);

pub fn now() -> Time {
    Time::ZERO + PAST + START.elapsed()
}

pub fn instant(time: Time) -> tokio::time::Instant {
    (*START + time.since(Time::ZERO + PAST)).into()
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
