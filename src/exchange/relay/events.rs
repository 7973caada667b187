//! Relays a stream event by event.
//!
//! Only whole events go out, so that the proxy can always add one of its own: clients hang on an
//! error that follows half an event, and take a stream that just ends for a complete answer.

use std::pin::pin;

use bytes::Bytes;

use super::{pass, start};
use crate::adapter::Forward;
use crate::breaker::Time;
use crate::clock;
use crate::exchange::decompress::{DECODED, Decompressor};
use crate::exchange::in_flight::Waited;
use crate::exchange::{Attempt, Error, InFlight, conclude};
use crate::http::{Download, Length};
use crate::policy::{Allowance, Pending};
use crate::protocol::{Coding, Finding, Framing, Splitter, Trouble};

/// How much of each end of a large event is looked at.
const END: usize = 256;

/// Cuts the upstream's bytes into events, and shows each to the adapter on its way to the caller.
struct Events {
    framing: Framing,
    splitter: Splitter,
    allowance: Allowance,
    largest: usize,
    /// An event too large to hold is on its way through. No error can be sent in the middle of it.
    large_event: Option<Ends>,
    /// The adapter has found that the stream is not one for it to read.
    is_foreign: bool,
}

struct Ends {
    first: Vec<u8>,
    last: Vec<u8>,
}

/// `beginning` is what has been read of a stream that is not compressed.
pub async fn relay(
    attempt: &Attempt<'_>,
    download: &mut Download,
    framing: Framing,
    coding: Coding,
    beginning: Bytes,
    flight: &mut InFlight<'_>,
) -> Result<(), Error> {
    let mut decompressor = if let Coding::Known(decoder) = coding { Some(Decompressor::new(decoder)) } else { None };
    let edit = if decompressor.is_some() { Some(DECODED) } else { None };
    start(attempt, download, Length::Unknown, edit, flight)?;
    for call in flight.calls.iter_mut().filter(|call| call.call.subscribes()) {
        call.listen(Finding::Answered, clock::now());
    }
    let mut events = Events::new(framing, attempt);
    events.feed(beginning, flight).await?;

    // It ends with the upstream's stream, and gives the error if that did not end cleanly.
    let broken = loop {
        events.send_outbox(flight).await?;
        let waited = flight.wait_or_wake(pin!(download.next())).await;
        let piece = match waited {
            Ok(Waited::Ready(Ok(piece))) => piece,
            Ok(Waited::Ready(Err(error))) => break Some(Error::Cut(error)),
            Ok(Waited::Woken) => continue,
            Err(error @ (Error::Deadline(_) | Error::ShuttingDown)) if events.large_event.is_none() => {
                end_calls(&error, attempt, flight);
                if flight.calls.is_empty() {
                    return events.finish(download, flight).await;
                }
                continue;
            }
            Err(error) => return Err(error),
        };
        let is_last = piece.is_none();
        match &mut decompressor {
            None => events.feed(piece.unwrap_or_default(), flight).await?,
            Some(decompressor) => {
                if let Err(damage) = Box::pin(events.feed_compressed(piece, decompressor, flight)).await? {
                    break Some(Error::Cut(damage.into()));
                }
            }
        }
        if flight.downstream.is_held() && flight.calls.summary.has_failed() {
            // A retry or a fallback is to take its place, and need not wait for its end.
            return events.finish(download, flight).await;
        } else if events.is_foreign {
            return Box::pin(pass::rest(download, events.splitter.take_rest(), flight)).await;
        } else if is_last {
            break None;
        }
    };
    Box::pin(events.upstream_ended(broken, attempt, flight)).await?;
    events.finish(download, flight).await
}

/// Fails the calls whose time is up, or all of them at a shutdown. The stream goes on for any others.
fn end_calls(error: &Error, attempt: &Attempt, flight: &mut InFlight) {
    let now = clock::now();
    let ended = if let Error::Deadline(_) = error { flight.calls.take_late(now) } else { flight.calls.take_all() };
    for mut call in ended.into_iter().filter(|call| call.owed) {
        if call.stream.is_complete {
            call.settle_without_request(Finding::Answered, now);
        } else {
            let trouble = error.trouble(&call);
            conclude::fail(call, error.finding(), trouble, attempt, flight, now);
        }
    }
}

impl Events {
    fn new(framing: Framing, attempt: &Attempt) -> Self {
        Self {
            framing,
            splitter: Splitter::new(framing),
            allowance: Allowance::new(attempt.limits()),
            largest: attempt.limits().max_inspected_body,
            large_event: None,
            is_foreign: false,
        }
    }

    async fn feed(&mut self, piece: Bytes, flight: &mut InFlight<'_>) -> Result<(), Error> {
        let now = clock::now();
        flight.adapter.catch_up(&mut flight.calls);
        self.splitter.push(piece);
        while let Some(event) = self.splitter.next_event() {
            let event = self.read(event, flight, now);
            flight.write(event).await?;
        }
        if self.large_event.is_some() || !self.allowance.resize(self.splitter.held()) {
            let part = self.splitter.take_rest();
            self.skim(&part, flight, now);
            // The part counts until the caller has taken it.
            flight.write(part).await?;
            self.allowance.resize(0);
        }
        Ok(())
    }

    /// The inner error is the stream's own, and the caller can still be told of it.
    async fn feed_compressed(
        &mut self,
        piece: Option<Bytes>,
        decompressor: &mut Decompressor,
        flight: &mut InFlight<'_>,
    ) -> Result<std::io::Result<()>, Error> {
        decompressor.push(piece);
        loop {
            match decompressor.next().await {
                Ok(Some(plain)) => self.feed(plain, flight).await?,
                Ok(None) => return Ok(Ok(())),
                Err(damage) => return Ok(Err(damage)),
            }
        }
    }

    /// Gives what is to go out for an event, or for the end of a large one.
    fn read(&mut self, event: Bytes, flight: &mut InFlight, now: Time) -> Bytes {
        if self.large_event.is_some() || event.len() > self.largest {
            self.skim(&event, flight, now);
            if let Some(Ends { first, last }) = self.large_event.take() {
                flight.adapter.read_large_event(&mut flight.calls, &first, &last, now);
            }
            return event;
        }
        if self.is_foreign {
            return event;
        }
        match flight.adapter.read_event(&mut flight.calls, self.framing, &event, now) {
            Forward::AsItCame => event,
            Forward::Replaced(other) => other,
            Forward::Dropped => Bytes::new(),
            Forward::StopReading => {
                self.is_foreign = true;
                event
            }
        }
    }

    /// Keeps only the two ends of a large event. Deadlines wait for as long as it moves.
    fn skim(&mut self, part: &[u8], flight: &mut InFlight, now: Time) {
        let Ends { last, .. } = self.large_event.get_or_insert_with(|| {
            tracing::debug!("an event goes on uninspected: it is too large to hold");
            flight.calls.count_uninspected();
            Ends { first: part.get(..END).unwrap_or(part).to_vec(), last: Vec::new() }
        });
        if part.is_empty() {
            return;
        }
        last.extend_from_slice(part.get(part.len().saturating_sub(END)..).unwrap_or_default());
        last.drain(..last.len().saturating_sub(END));
        for call in flight.calls.iter_mut() {
            call.deadline.restart(now);
        }
    }

    async fn send_outbox(&self, flight: &mut InFlight<'_>) -> Result<(), Error> {
        flight.update_busy();
        if self.large_event.is_none() && flight.adapter.outbox().has_messages() {
            for event in flight.adapter.outbox().take_events() {
                Box::pin(flight.write(event)).await?;
            }
        }
        Ok(())
    }

    /// Settles every call that is left, unless the adapter keeps it for the caller to resume.
    async fn upstream_ended(
        &mut self,
        broken: Option<Error>,
        attempt: &Attempt<'_>,
        flight: &mut InFlight<'_>,
    ) -> Result<(), Error> {
        let now = clock::now();
        let only_listened = flight.calls.iter().any(Pending::only_listens);
        let is_clean = broken.is_none() && self.large_event.is_none();
        let rest = if is_clean { Some(self.splitter.take_rest()) } else { None };
        flight.calls.retain(|call| !call.only_listens());
        let last = flight.adapter.end_stream(&mut flight.calls, self.framing, rest, now);
        if self.large_event.is_some() {
            return Err(broken.unwrap_or(Error::Unusable("it ended in the middle of an event")));
        }

        let cut = broken.as_ref().map_or(Finding::Cut(None), Error::finding);
        for mut call in flight.calls.take_all().into_iter().filter(|call| call.owed) {
            if call.stream.is_complete || (is_clean && call.stream.may_be_answered()) {
                call.settle_without_request(Finding::Answered, now);
            } else {
                conclude::fail(call, cut, Trouble::Cut, attempt, flight, now);
            }
        }
        flight.write(last).await?;
        let Some(error) = broken else { return Ok(()) };
        if only_listened {
            // A listener is to see its stream break, as it would without the proxy.
            self.send_outbox(flight).await?;
            return Err(error);
        }
        error.log(attempt.upstream_name());
        Ok(())
    }

    async fn finish(&self, download: &mut Download, flight: &mut InFlight<'_>) -> Result<(), Error> {
        self.send_outbox(flight).await?;
        flight.downstream.set_busy(true);
        flight.finish(Bytes::new(), download.trailers()).await
    }
}
