//! Holds an answer until it is whole, so that a failure can still be told in its place.

use bytes::Bytes;
use http::StatusCode;

use super::{pass, start};
use crate::clock;
use crate::exchange::decompress::{self, DECODED};
use crate::exchange::gathered::Gathered;
use crate::exchange::{Attempt, Error, InFlight};
use crate::http::{Download, HeadersExt, Length, json_response};
use crate::policy::Allowance;
use crate::protocol::json::Json;
use crate::protocol::{Coding, Finding};

/// Either counts against `limits.max_buffered` until it is dropped.
pub enum Body {
    Whole(Bytes),
    /// As much as was read before it proved too large.
    Beginning(Bytes),
}

pub async fn relay(
    attempt: &Attempt<'_>,
    download: &mut Download,
    coding: Coding,
    flight: &mut InFlight<'_>,
) -> Result<(), Error> {
    let body = match gather(attempt, download, flight).await? {
        Body::Whole(body) => body,
        Body::Beginning(beginning) => return Box::pin(pass::uninspected(attempt, download, beginning, flight)).await,
    };
    let (body, edit) = match inspect(attempt, download, coding, &body, flight).await? {
        None => (body, None),
        // A 202 has no body, so the proxy's messages need a 200.
        Some(joined) if download.head().status == StatusCode::ACCEPTED => {
            return Box::pin(flight.send(json_response(StatusCode::OK, joined))).await;
        }
        Some(joined) => {
            drop(body);
            (joined, Some(DECODED))
        }
    };
    let trailers = download.trailers();
    let length = if trailers.is_some() { Length::Unknown } else { Length::Known(body.len() as u64) };
    start(attempt, download, length, edit, flight)?;
    flight.finish(body, trailers).await
}

/// Gives the calls their verdicts. If the proxy has refused members of a batch, it also gives the
/// upstream's answers and the proxy's as one body.
async fn inspect(
    attempt: &Attempt<'_>,
    download: &mut Download,
    coding: Coding,
    body: &Bytes,
    flight: &mut InFlight<'_>,
) -> Result<Option<Bytes>, Error> {
    let mut allowance = Allowance::new(attempt.limits());
    let plain = match coding {
        Coding::Known(decoder) => {
            Box::pin(decompress::with(decoder, body.clone(), |size| allowance.resize(size))).await
        }
        _ => Some(body.clone()),
    };
    judge(download, plain.as_deref(), flight)?;
    let outbox = flight.adapter.outbox();
    match plain {
        Some(plain) if outbox.has_messages() => Ok(Some(outbox.take_joined(&plain))),
        _ => Ok(None),
    }
}

/// `plain` is `None` if the body cannot be decompressed.
fn judge(download: &Download, plain: Option<&[u8]>, flight: &mut InFlight) -> Result<(), Error> {
    let head = download.head();
    let now = clock::now();
    match plain {
        // Sound and pictures may begin with any byte, but an error in their place is JSON.
        Some([first, ..]) if *first != b'{' && head.headers.is_media() => {}
        Some(plain) if download.ends_by_closing() && Json::new(plain).is_cut_short() => {
            return Err(crate::http::Error::Closed.into());
        }
        Some(plain) => flight.adapter.read_whole(&mut flight.calls, head.status, plain, now),
        None => flight.calls.count_uninspected(),
    }
    flight.calls.settle_all(Finding::Answered, now);
    Ok(())
}

pub async fn gather(attempt: &Attempt<'_>, download: &mut Download, flight: &mut InFlight<'_>) -> Result<Body, Error> {
    let declared = download.length.known().unwrap_or(0) as usize;
    let mut allowance = Allowance::new(attempt.limits());
    let mut gathered = Gathered::default();
    while allowance.resize(declared.max(gathered.len())) {
        let piece = if download.is_done() { None } else { flight.wait(download.next()).await?? };
        let Some(piece) = piece else { return Ok(Body::Whole(allowance.attach(gathered.into_bytes()))) };
        let is_spaces = gathered.len() == 0 && !piece.is_empty() && piece.trim_ascii_start().is_empty();
        if is_spaces && !download.is_done() && may_pass_spaces(download) {
            Box::pin(pass_spaces(attempt, download, piece, flight)).await?;
        } else {
            gathered.push(piece, declared);
        }
    }
    Ok(Body::Beginning(allowance.attach(gathered.into_bytes())))
}

fn may_pass_spaces(download: &Download) -> bool {
    download.head().status == StatusCode::OK && matches!(Coding::of(&download.head().headers), Coding::Identity)
}

/// Slow servers send spaces before a 200's JSON to keep their callers waiting, so those go on at once.
async fn pass_spaces(
    attempt: &Attempt<'_>,
    download: &Download,
    spaces: Bytes,
    flight: &mut InFlight<'_>,
) -> Result<(), Error> {
    start(attempt, download, Length::Unknown, None, flight)?;
    flight.downstream.note_only_spaces();
    if !flight.downstream.is_held() {
        return flight.write(spaces).await;
    }
    // A session's id is in the head, so that cannot go out before its answer.
    if flight.calls.iter().any(|call| call.call.opens_session()) {
        return Ok(());
    }
    flight.keep_alive(spaces).await
}
