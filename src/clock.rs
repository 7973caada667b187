//! The process's monotonic clock, in the eight-byte form that circuits store. It is Tokio's, so
//! that tests can run on virtual time.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

use crate::breaker::Time;

static START: LazyLock<Instant> = LazyLock::new(|| std::time::Instant::now().into());
/// Room for what the fleet saw before this process began.
const PAST: Duration = Duration::from_secs(30 * 86_400);

pub fn now() -> Time {
    Time::ZERO + PAST + START.elapsed()
}

pub fn instant(time: Time) -> Instant {
    *START + time.since(Time::ZERO + PAST)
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
