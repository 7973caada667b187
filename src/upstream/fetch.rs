//! A small request of the proxy's own, with its whole answer.

use std::time::Duration;

use bytes::Bytes;
use http::Response;

use super::{Client, Wants};
use crate::breaker::Reason;
use crate::http::{Broken, Edit, HeadersExt, Length, RequestHeader};

const MAX_ANSWER: usize = 16 << 20;

impl Client {
    /// Uses a connection of its own, so that a stale pooled one cannot lose the request.
    pub async fn fetch(
        &self,
        head: &RequestHeader,
        target: &str,
        edits: &[Edit<'_>],
        body: Bytes,
        limit: Duration,
    ) -> Result<Response<Bytes>, Reason> {
        self.fetch_until(head, target, edits, body, limit, |_| head.method.is_safe()).await
    }

    /// An event stream need never end, so it is read only until it `is_enough`.
    pub async fn fetch_until(
        &self,
        head: &RequestHeader,
        target: &str,
        edits: &[Edit<'_>],
        body: Bytes,
        limit: Duration,
        mut is_enough: impl FnMut(&[u8]) -> bool,
    ) -> Result<Response<Bytes>, Reason> {
        let deadline = tokio::time::Instant::now() + limit;
        let leg = self.connect(Wants::default(), limit).await?;
        leg.lease.inspect(super::Lease::retire);
        let exchange = async {
            let length = if head.method.is_safe() { Length::Absent } else { Length::Known(body.len() as u64) };
            let (mut sink, mut download) =
                leg.connection.send(&self.outbound(head, target, edits, length)).map_err(|_| Broken)?;
            sink.finish(body, None).await?;
            download.read_head().await.map_err(|_| Broken)?;
            let mut answer = Vec::new();
            let is_stream = download.head()?.headers.media_type() == "text/event-stream";
            while !(is_stream && is_enough(&answer))
                && let Some(piece) = download.next().await?
            {
                (answer.len() < MAX_ANSWER).then(|| answer.extend_from_slice(&piece)).ok_or(Broken)?;
            }
            Ok(Response::from_parts(download.head()?.as_owned_parts(), answer.into()))
        };
        tokio::time::timeout_at(deadline, exchange).await.map_err(|_| Reason::Timeout)?.map_err(|Broken| Reason::Reset)
    }
}
