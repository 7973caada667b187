//! Passes an answer on piece by piece, without holding any of it.

use bytes::Bytes;

use super::start;
use crate::breaker::Time;
use crate::clock;
use crate::exchange::{Attempt, Error, InFlight};
use crate::http::{Download, Length};
use crate::policy::Calls;
use crate::protocol::{Answer, Coding, Finding};

/// `beginning` is what has been read of the body already.
pub async fn pass(
    attempt: &Attempt<'_>,
    download: &mut Download,
    beginning: Bytes,
    flight: &mut InFlight<'_>,
) -> Result<(), Error> {
    start(attempt, download, download.length, None, flight)?;
    let now = clock::now();
    for call in flight.calls.iter_mut().filter(|call| call.call.answer != Answer::FirstToken) {
        call.answer_began(now);
    }
    rest(download, beginning, flight).await
}

/// For an answer that is too large to hold, or is compressed in an unknown way.
pub async fn uninspected(
    attempt: &Attempt<'_>,
    download: &mut Download,
    mut beginning: Bytes,
    flight: &mut InFlight<'_>,
) -> Result<(), Error> {
    tracing::debug!(upstream = attempt.upstream_name(), "an answer goes on uninspected");
    flight.calls.count_uninspected();
    let is_compressed = !matches!(Coding::of(&download.head().headers), Coding::Identity);
    if is_compressed || !flight.adapter.outbox().has_messages() {
        return pass(attempt, download, beginning, flight).await;
    }
    // A batch's refusals go in at the start of its answer.
    while beginning.trim_ascii().is_empty() {
        beginning = flight.wait(download.next()).await??.ok_or(Error::Unusable("nothing but spaces"))?;
    }
    let beginning = flight.adapter.outbox().take_prepended(beginning);
    start(attempt, download, Length::Unknown, None, flight)?;
    rest(download, beginning, flight).await
}

/// Forwards `piece`, and each that follows as it comes, under `timeouts.idle`.
pub async fn rest(download: &mut Download, mut piece: Bytes, flight: &mut InFlight<'_>) -> Result<(), Error> {
    let mut passed = 0;
    loop {
        let now = clock::now();
        flight.adapter.read_piece(&mut flight.calls, Some(&piece), now);
        note_progress(&mut flight.calls, &piece, now);
        if download.is_done() {
            break;
        }
        passed += piece.len() as u64;
        if passed > 0 && download.length == Length::Known(passed) {
            // An HTTP/2 stream may end later than its body, and the caller need not wait for that.
            flight.calls.settle_all(Finding::Answered, now);
        }
        flight.write(std::mem::take(&mut piece)).await?;
        let Some(next) = flight.wait(download.next()).await?? else { break };
        piece = next;
    }
    // The verdict comes before the last byte leaves, so that the caller's next call meets it.
    let now = clock::now();
    flight.adapter.read_piece(&mut flight.calls, None, now);
    flight.calls.settle_all(Finding::Answered, now);
    flight.finish(piece, download.trailers()).await
}

fn note_progress(calls: &mut Calls, piece: &[u8], now: Time) {
    for call in calls.iter_mut() {
        match call.call.answer {
            // A lone bracket or comma of a streamed array is no token.
            Answer::FirstToken if piece.trim_ascii().len() > 1 => call.token(now),
            Answer::FirstToken => {}
            _ if piece.is_empty() => {}
            _ => call.deadline.delivered(now),
        }
    }
}
