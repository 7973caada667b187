//! A small request of the proxy's own, with its whole answer.
//!
//! It gets a connection of its own, so that a stale pooled one cannot lose it.

use std::time::Duration;

use bytes::Bytes;
use http::Response;
use tokio::time::{Instant, timeout_at};

use super::{Client, ConnectError, Wants};
use crate::breaker::{Failure, Reason};
use crate::http::{Connection, Edit, Error, HeadersExt, Length, RequestHeader, SendError};

const MAX_ANSWER: usize = 16 << 20;

pub struct Fetch<'a> {
    pub head: &'a RequestHeader,
    pub target: &'a str,
    pub edits: &'a [Edit<'a>],
    pub body: Bytes,
    pub limit: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(transparent)]
    Send(#[from] SendError),
    #[error(transparent)]
    Read(#[from] Error),
    #[error("no whole answer came in time")]
    TimedOut,
}

impl Fetch<'_> {
    pub async fn send(&self, client: &Client) -> Result<Response<Bytes>, FetchError> {
        self.send_until(client, |_| self.head.method.is_safe()).await
    }

    /// An event stream need never end, so it is read only until it `is_enough`.
    pub async fn send_until(
        &self,
        client: &Client,
        is_enough: impl FnMut(&[u8]) -> bool,
    ) -> Result<Response<Bytes>, FetchError> {
        let deadline = Instant::now() + self.limit;
        let (connection, _) = client.dial(Wants::default(), deadline).await?;
        timeout_at(deadline, self.exchange(client, connection, is_enough)).await.unwrap_or(Err(FetchError::TimedOut))
    }

    async fn exchange(
        &self,
        client: &Client,
        connection: Connection,
        mut is_enough: impl FnMut(&[u8]) -> bool,
    ) -> Result<Response<Bytes>, FetchError> {
        let length = if self.head.method.is_safe() { Length::Absent } else { Length::Known(self.body.len() as u64) };
        let (mut sink, awaited) = connection.send(&client.outbound(self.head, self.target, self.edits, length))?;
        sink.push(self.body.clone());
        sink.end(None);
        sink.flush().await?;

        let mut download = awaited.read_head().await?;
        let is_stream = download.head().headers.media_type() == "text/event-stream";
        let mut answer = Vec::new();
        while !(is_stream && is_enough(&answer)) {
            let Some(piece) = download.next().await? else { break };
            if answer.len() >= MAX_ANSWER {
                return Err(Error::TooLarge("body").into());
            }
            answer.extend_from_slice(&piece);
        }
        Ok(Response::from_parts(download.head().as_owned_parts(), answer.into()))
    }
}

impl FetchError {
    pub fn failure(&self) -> Failure {
        let cause = match self {
            Self::Connect(error) => return error.failure(),
            Self::TimedOut => return Reason::Timeout.into(),
            Self::Send(error) => error.cause(),
            Self::Read(error) => error,
        };
        Failure { evidence: Some(cause.summary()), ..Reason::Reset.into() }
    }
}
