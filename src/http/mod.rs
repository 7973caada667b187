//! HTTP/1.1 and HTTP/2 behind one small interface, for callers and for upstreams.
//!
//! Pingora's sessions parse heads and frame bodies. They are half-duplex and flush the head and
//! the body apart, so each gets only the read half of its socket, and writing is done here.

mod caller;
mod drain;
mod headers;
mod held;
mod leg;
mod listener;
mod reply;
mod server;
mod sink;
mod sized;
mod socket;

pub use caller::{Caller, RequestBody, asks_to_upgrade};
pub use drain::{Busy, Drain};
pub use headers::{Edit, HeadersExt, Length, authority};
pub use held::Held;
pub use leg::{Connection, Download, Forwarded, Http1, Outbound, SendError};
pub use listener::{accept, bind};
pub use pingora_http::{RequestHeader, ResponseHeader};
pub use reply::Reply;
pub use server::{Service, serve};
pub use sink::Sink;
pub use socket::Socket;

/// The peer closed, reset or garbled the connection. The cause stays here, since Pingora's
/// errors quote header values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Broken;

impl<E: std::error::Error> From<E> for Broken {
    fn from(_: E) -> Self {
        Self
    }
}

/// HTTP/2 flow-control windows. The defaults of 64 KiB would throttle large bodies, and would let
/// one slow reader stall a connection's other streams.
const STREAM_WINDOW: u32 = 512 << 10;
const CONNECTION_WINDOW: u32 = 64 << 20;

/// Reads an HTTP/2 body, and leaves its trailers in `trailers`.
async fn next_frame(
    stream: &mut h2::RecvStream,
    trailers: &mut Option<http::HeaderMap>,
) -> Result<Option<bytes::Bytes>, Broken> {
    let Some(data) = stream.data().await.transpose()? else {
        *trailers = stream.trailers().await?.or(trailers.take());
        return Ok(None);
    };
    stream.flow_control().release_capacity(data.len())?;
    Ok(Some(data))
}
