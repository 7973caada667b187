//! Reaching a server: names, TCP, TLS and pooled connections.

mod client;
mod connect;
mod dns;
mod fetch;
mod network;
mod pool;
mod tls;

pub use client::{Client, Leg, Wants};
pub use network::Network;
pub use pool::{Lease, sweep};
pub use tls::{builder as tls_builder, client_config as tls_client_config};
