//! What every test shares: the binary, a client, mock upstreams and ways to wait.

mod client;
mod config;
pub mod dns;
pub mod llm;
pub mod mcp;
mod proxy;
pub mod raw;
mod reply;
mod table;
pub mod tls;
mod upstream;
mod views;

use std::time::Duration;

pub use client::{Answer, Call, Stream};
pub use config::Config;
pub use proxy::{Launch, Proxy, fuseline, output_of};
pub use reply::{Feed, Gate, Reply};
pub use table::{assert_verdicts, each};
pub use upstream::{Port, Received, Upstream};

/// How long to wait for something that should happen at once. Only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// The gap in a trickle: far enough below a `1s` timeout that a busy machine cannot stretch one into the other.
pub const TICK: Duration = Duration::from_millis(50);

/// Long enough for a `1s` timeout to fire if it is going to.
pub const OVER_A_SECOND: Duration = Duration::from_millis(1400);

/// Awaits `future`, and fails the test where it would hang.
pub async fn patiently<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

/// Polls until `condition` holds.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    eventually_some(what, async || condition().await.then_some(())).await;
}

/// Polls until `probe` finds something.
pub async fn eventually_some<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    patiently(what, async {
        loop {
            if let Some(found) = probe().await {
                return found;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await
}

/// Bytes in which any loss, repeat or reordering shows.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}
