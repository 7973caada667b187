//! The way to a server and back: a call that would have worked directly works through the proxy.

mod causes;
mod dialling;
#[cfg(target_os = "linux")]
mod memory;
mod names;
mod no_proxy;
mod own_certificates;
mod parked;
mod reconnecting;
mod redirected_checks;
mod redirects;

/// Every call reaches the upstream, however many fail.
const NO_BREAKER: &str = "breaker: {mode: off}";
