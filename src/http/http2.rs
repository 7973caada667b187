//! What the callers' side and the upstreams' side of HTTP/2 have in common.

use bytes::Bytes;
use http::HeaderMap;

use super::Error;

/// Flow-control windows. The defaults of 64 KiB would throttle large bodies, and would let one
/// slow reader stall a connection's other streams.
pub const STREAM_WINDOW: u32 = 512 << 10;
pub const CONNECTION_WINDOW: u32 = 64 << 20;

/// A body that is being read.
pub struct Body {
    stream: h2::RecvStream,
    pub trailers: Option<HeaderMap>,
}

impl Body {
    pub fn new(stream: h2::RecvStream) -> Self {
        Self { stream, trailers: None }
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if let Some(data) = self.stream.data().await {
            let data = data?;
            self.stream.flow_control().release_capacity(data.len())?;
            return Ok(Some(data));
        }
        if let Some(trailers) = self.stream.trailers().await? {
            self.trailers = Some(trailers);
        }
        Ok(None)
    }

    pub fn is_done(&self) -> bool {
        self.stream.is_end_stream()
    }
}
