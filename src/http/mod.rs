//! HTTP/1.1 and HTTP/2 behind one small interface, for callers and for upstreams.
//!
//! Pingora's sessions parse heads and frame bodies. They cannot read while a write is blocked, nor
//! write trailers, so each gets only the read half of its socket, and writing is done here.

mod caller;
mod connection;
mod download;
mod drain;
mod error;
mod headers;
mod http2;
mod listener;
mod next_hop;
mod reader;
mod reply;
mod request_body;
mod respond;
mod server;
mod sink;
mod socket;
#[cfg(test)]
pub mod tests;

pub use caller::Caller;
pub use connection::{Connection, ForwardProxy, Http1, Outbound};
pub use download::{Download, SendError};
pub use drain::{Busy, Drain};
pub use error::{Error, summarise_io};
pub use headers::{HeadersExt, Length, asks_to_upgrade, authority};
pub use listener::{accept, bind};
pub use next_hop::Edit;
pub use pingora_http::{RequestHeader, ResponseHeader};
pub use reply::Reply;
pub use request_body::RequestBody;
pub use respond::{REASON, json_response, refusal};
pub use server::{Service, serve};
pub use sink::Sink;
pub use socket::Socket;

/// The largest head, and the largest trailers.
const MAX_HEAD: usize = 64 << 10;
