//! What the process says of itself: log lines and trace spans. No line has a header, a query or a body in it.

mod output;
pub mod span;
mod throttle;

pub use output::{ACCESS, LogOptions, wants_colour};
pub use span::Span;
pub use throttle::Throttle;
