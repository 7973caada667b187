//! Reaching a server: names, TCP, TLS and pooled connections.

mod client;
mod connect;
mod dns;
mod fetch;
mod pool;
mod tls;

pub use client::{Client, Leg, Wants};
pub use dns::Resolver;
pub use pool::{Lease, sweep};
pub use tls::builder as tls_builder;
