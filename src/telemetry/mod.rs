//! Logs and metrics.

mod logs;
mod metrics;
mod throttle;
pub mod traces;

pub use logs::{LogOptions, log_access, log_refusal, log_timeout, log_verdict, wants_colour};
pub use metrics::render as render_metrics;
pub use throttle::Throttle;
