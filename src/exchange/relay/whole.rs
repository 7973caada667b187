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
    let mut body = match gather(attempt, download, matches!(coding, Coding::Identity), flight).await? {
        Body::Whole(body) => body,
        Body::Beginning(beginning) => return Box::pin(pass::uninspected(attempt, download, beginning, flight)).await,
    };
    let mut edit = None;
    {
        let mut allowance = Allowance::new(attempt.limits());
        let plain = match coding {
            Coding::Known(decoder) => {
                Box::pin(decompress::with(decoder, body.clone(), |size| allowance.resize(size))).await
            }
            _ => Some(body.clone()),
        };
        judge(download, plain.as_deref(), flight)?;
        // The proxy's answers to the members of a batch that it refused.
        let outbox = flight.adapter.outbox();
        if let Some(plain) = plain.filter(|_| outbox.has_messages()) {
            body = outbox.take_joined(&plain);
            edit = Some(DECODED);
        }
    }
    if edit.is_some() && download.head().status == StatusCode::ACCEPTED {
        Box::pin(flight.downstream.send(json_response(StatusCode::OK, body))).await;
        return Ok(());
    }
    let trailers = download.trailers();
    let length = if trailers.is_some() { Length::Unknown } else { Length::Known(body.len() as u64) };
    start(attempt, download, length, edit, flight)?;
    flight.finish(body, trailers).await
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

/// Slow servers send spaces before a 200's JSON, to keep their callers waiting. If the body `is_plain`, those go on at once.
pub async fn gather(
    attempt: &Attempt<'_>,
    download: &mut Download,
    is_plain: bool,
    flight: &mut InFlight<'_>,
) -> Result<Body, Error> {
    let passes_spaces = is_plain && download.head().status == StatusCode::OK;
    let declared = download.length.known().unwrap_or(0) as usize;
    let mut allowance = Allowance::new(attempt.limits());
    let mut gathered = Gathered::default();
    while allowance.resize(declared.max(gathered.len())) {
        let piece = if download.is_done() { None } else { flight.wait(download.next()).await?? };
        let Some(piece) = piece else { return Ok(Body::Whole(allowance.attach(gathered.into_bytes()))) };
        let is_spaces = gathered.len() == 0 && !piece.is_empty() && piece.trim_ascii_start().is_empty();
        if passes_spaces && is_spaces && !download.is_done() {
            Box::pin(pass_spaces(attempt, download, piece, flight)).await?;
        } else {
            gathered.push(piece, declared);
        }
    }
    Ok(Body::Beginning(allowance.attach(gathered.into_bytes())))
}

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
    flight.downstream.keep_alive(spaces, clock::now()).await
}
