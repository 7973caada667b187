//! Reads the body of an error before it is judged. What an error says of itself comes before its status.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout_at};

use super::pass;
use super::whole::{self, Body};
use crate::clock;
use crate::exchange::gathered::Gathered;
use crate::exchange::{Attempt, Error, InFlight, decompress};
use crate::http::Download;
use crate::policy::Allowance;
use crate::protocol::{Finding, StatusReport};

/// An error that is to be passed on is held back only within these limits.
const MOST_HELD: usize = 64 << 10;
const LONGEST_HOLD: Duration = Duration::from_secs(1);

pub async fn read_and_pass(
    attempt: &Attempt<'_>,
    download: &mut Download,
    flight: &mut InFlight<'_>,
) -> Result<(), Error> {
    let mut gathered = Gathered::default();
    let read = gather_beginning(download, &mut gathered, flight).await;
    let beginning = gathered.into_bytes();
    let head = download.head();
    let text = decompress::whole(&head.headers, beginning.clone(), |size| size <= MOST_HELD).await;
    let report = flight.adapter.read_error(StatusReport::of(head), head, text.unwrap_or_default());
    // The status is a verdict even if the body has broken.
    flight.calls.settle_unless_success(Finding::Status(report), clock::now());
    read?;
    pass::pass(attempt, download, beginning, flight).await
}

async fn gather_beginning(
    download: &mut Download,
    gathered: &mut Gathered,
    flight: &mut InFlight<'_>,
) -> Result<(), Error> {
    let limit = Instant::now() + LONGEST_HOLD;
    while !download.is_done() && gathered.len() < MOST_HELD {
        let Ok(read) = flight.wait(timeout_at(limit, download.next())).await? else { break };
        let Some(piece) = read? else { break };
        gathered.push(piece, 0);
    }
    Ok(())
}

/// The attempt ends with this error, and the caller is told in the proxy's own reply.
pub async fn replace(attempt: &Attempt<'_>, download: &mut Download, flight: &mut InFlight<'_>) -> Error {
    let mut text = Bytes::new();
    // The status is a verdict even if the body breaks, or is too large.
    match whole::gather(attempt, download, flight).await {
        Ok(Body::Whole(body)) => {
            let mut allowance = Allowance::new(attempt.limits());
            let plain = decompress::whole(&download.head().headers, body, |size| allowance.resize(size)).await;
            text = plain.unwrap_or_default();
        }
        Ok(Body::Beginning(_)) => tracing::debug!(upstream = attempt.upstream_name(), "an error is too large to read"),
        Err(error) => tracing::debug!(upstream = attempt.upstream_name(), %error, "cannot read an error's body"),
    }
    Error::Replaced(flight.adapter.read_error(StatusReport::of(download.head()), download.head(), text))
}
