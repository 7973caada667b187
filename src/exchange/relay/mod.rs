//! Brings an answer to the caller in one of three ways: whole, event by event, or piece by piece.
//! The adapter says which, and is shown the bytes as they go by.

mod errors;
mod events;
mod pass;
mod whole;

use bytes::Bytes;
use http::{HeaderName, Method, StatusCode, header};
use smallvec::SmallVec;

use super::{Attempt, Error, InFlight};
use crate::adapter::{Head, Plan};
use crate::clock;
use crate::http::{Download, Edit, HeadersExt, Length, ResponseHeader, asks_to_upgrade};
use crate::policy::Caching;
use crate::protocol::{self, Answer, Coding, Finding, Framing, StatusReport};
use crate::routing::redirect;

pub async fn relay(attempt: &Attempt<'_>, download: &mut Download, flight: &mut InFlight<'_>) -> Result<(), Error> {
    let response = download.head();
    flight.calls.summary.status = Some(response.status);
    if response.status == StatusCode::SWITCHING_PROTOCOLS {
        return switch_protocols(attempt, download, flight).await;
    }
    let coding = Coding::of(&response.headers);
    let framing = Framing::of(response.headers.media_type());
    let has_body = response.status.is_success() && download.length != Length::Absent;
    let is_listening = has_body && framing == Some(Framing::Sse) && attempt.head.method == Method::GET;
    let plan = flight
        .adapter
        .plan(&flight.calls, &Head { response, length: download.length, coding: &coding, framing, is_listening });
    tracing::debug!(
        upstream = attempt.upstream_name(),
        status = response.status.as_u16(),
        relay = <&str>::from(plan),
        "an answer begins"
    );

    if !matches!(plan, Plan::ReadError | Plan::ReplaceError) {
        judge_head(attempt, response, is_listening, flight);
    }
    match plan {
        Plan::Pass => pass::pass(attempt, download, Bytes::new(), flight).await,
        Plan::Whole => whole::relay(attempt, download, coding, flight).await,
        Plan::Events(framing) => {
            Box::pin(events::relay(attempt, download, framing, coding, Bytes::new(), flight)).await
        }
        Plan::PassUninspected => Box::pin(pass::uninspected(attempt, download, Bytes::new(), flight)).await,
        Plan::Sniff => Box::pin(sniff(attempt, download, flight)).await,
        Plan::ReadError => Box::pin(errors::read_and_pass(attempt, download, flight)).await,
        Plan::ReplaceError => Err(Box::pin(errors::replace(attempt, download, flight)).await),
    }
}

/// A bad status is a verdict by itself, and a stream that only listens has nothing more to prove.
fn judge_head(attempt: &Attempt, response: &ResponseHeader, is_listening: bool, flight: &mut InFlight) {
    let now = clock::now();
    let calls = &mut flight.calls;
    calls.settle_unless_success(Finding::Status(StatusReport::of(response)), now);
    if calls.summary.caching == Caching::Wanted {
        let is_plain = calls.iter().all(|call| call.call.answer == Answer::Head);
        if !protocol::may_keep(&attempt.head.headers, &response.headers, is_plain) {
            calls.summary.caching = Caching::Forbidden;
        }
    }
    if is_listening {
        for call in calls.iter_mut().filter(|call| call.id().is_none()) {
            call.listen(Finding::Answered, now);
        }
        flight.update_busy();
    }
}

async fn switch_protocols(attempt: &Attempt<'_>, download: &Download, flight: &mut InFlight<'_>) -> Result<(), Error> {
    if !asks_to_upgrade(attempt.head) {
        return Err(Error::Unusable("a 101 that was not asked for"));
    }
    flight.calls.settle_all(Finding::Answered, clock::now());
    start(attempt, download, Length::Absent, None, flight)?;
    flight.flush().await
}

/// For a stream whose media type does not say how it is cut into events, if it is.
async fn sniff(attempt: &Attempt<'_>, download: &mut Download, flight: &mut InFlight<'_>) -> Result<(), Error> {
    start(attempt, download, Length::Unknown, None, flight)?;
    while let Some(piece) = flight.wait(download.next()).await?? {
        if piece.trim_ascii().is_empty() {
            flight.write(piece).await?;
        } else if let Some(framing) = flight.adapter.sniff(&piece) {
            return events::relay(attempt, download, framing, Coding::Identity, piece, flight).await;
        } else {
            return pass::rest(download, piece, flight).await;
        }
    }
    pass::rest(download, Bytes::new(), flight).await
}

/// Gives the caller the upstream's head, unless it has it already.
fn start(
    attempt: &Attempt,
    download: &Download,
    length: Length,
    edit: Option<Edit>,
    flight: &mut InFlight,
) -> Result<(), Error> {
    static LOCATION: HeaderName = header::LOCATION;
    let location = redirect::relocate(attempt.route, attempt.head, download.head());
    let mut edits: SmallVec<[Edit; 2]> = edit.into_iter().collect();
    if let Some(location) = &location {
        edits.push((&LOCATION, Some(location)));
    }
    flight.downstream.start(download.head(), &edits, length)
}
