//! Tells a server to stop work on a call that the proxy has ended. Before MCP's revision 2026-07-28,
//! closing the stream does not do that.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::http::{Busy, RequestHeader};
use crate::upstream::{Client, Fetch, Upstream};

const WITHIN: Duration = Duration::from_secs(5);

pub struct Cancellation {
    pub upstream: Arc<Upstream>,
    pub client: Arc<Client>,
    pub head: RequestHeader,
    pub target: String,
    pub body: Bytes,
}

impl Cancellation {
    /// A shutdown waits for it, through `_busy`.
    pub async fn send(self, _busy: Busy) {
        let edits = self.upstream.edits();
        let fetch = Fetch { head: &self.head, target: &self.target, edits: &edits, body: self.body, limit: WITHIN };
        let upstream = &self.upstream.config.name;
        match fetch.send(&self.client).await {
            Ok(response) => tracing::debug!(upstream, status = response.status().as_u16(), "cancelled a call"),
            Err(error) => tracing::debug!(upstream, %error, "cannot cancel a call"),
        }
    }
}
