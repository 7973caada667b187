//! Sends a request's body while the attempt waits for its answer, or relays it.
//!
//! A server may answer before it has read the body, or only as it reads. So the upload never has the
//! attempt to itself: it moves [alongside](Upload::alongside) each of the other stages.

use std::pin::Pin;

use parking_lot::Mutex;

use super::{Error, Payload};
use crate::breaker::Time;
use crate::clock;
use crate::http::{RequestBody, Sink};

pub struct Upload<'a> {
    sink: Sink,
    state: State,
    progress: &'a Progress,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Streaming,
    /// The rest of the body is in the sink.
    Queued,
    Done,
    /// The upstream has stopped reading. It may have answered, so this ends nothing.
    Refused,
}

/// When the body last moved, for the deadlines. An upload that moves is not an upstream that hangs.
#[derive(Default)]
pub struct Progress(Mutex<Movement>);

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Movement {
    /// Nothing is streamed.
    #[default]
    None,
    AwaitingCaller,
    At(Time),
}

impl Progress {
    pub fn get(&self) -> Movement {
        *self.0.lock()
    }

    fn set(&self, movement: Movement) {
        *self.0.lock() = movement;
    }
}

impl<'a> Upload<'a> {
    pub fn begin(mut sink: Sink, payload: &Payload, body: &RequestBody, progress: &'a Progress) -> Self {
        sink.push(payload.held.clone());
        if !payload.is_whole {
            return Self { sink, state: State::Streaming, progress };
        }
        sink.end(body.trailers());
        Self { sink, state: State::Queued, progress }
    }

    /// Gives what `work` gives, unless the caller leaves first. The work comes pinned, or it would be copied.
    pub async fn alongside<T>(
        &mut self,
        body: &mut RequestBody,
        work: Pin<&mut impl Future<Output = Result<T, Error>>>,
    ) -> Result<T, Error> {
        tokio::select! {
            biased;
            error = self.until_caller_leaves(body) => Err(error),
            output = work => output,
        }
    }

    pub fn is_done(&self) -> bool {
        self.state == State::Done
    }

    pub fn into_sink(self) -> Sink {
        self.sink
    }

    /// Cancel-safe.
    async fn until_caller_leaves(&mut self, body: &mut RequestBody) -> Error {
        while matches!(self.state, State::Streaming | State::Queued) {
            if let Err(error) = self.sink.flush().await {
                tracing::debug!(%error, "the upstream has stopped reading the request");
                self.state = State::Refused;
            } else if self.state == State::Queued {
                self.state = State::Done;
                if self.progress.get() != Movement::None {
                    self.progress.set(Movement::At(clock::now()));
                }
            } else if let Err(error) = self.queue_next(body).await {
                return Error::CallersBody(error);
            }
        }
        body.hung_up().await;
        Error::CallerLeft
    }

    async fn queue_next(&mut self, body: &mut RequestBody) -> Result<(), crate::http::Error> {
        self.progress.set(Movement::AwaitingCaller);
        let piece = body.next().await?;
        self.progress.set(Movement::At(clock::now()));
        let is_last = piece.is_none() || body.is_done();
        self.sink.push(piece.unwrap_or_default());
        if is_last {
            self.sink.end(body.trailers());
            self.state = State::Queued;
        }
        Ok(())
    }
}
