//! Fuseline: an egress sidecar that gives every upstream, MCP tool and LLM model a circuit
//! breaker. `ARCHITECTURE.md` is the map.

#![cfg_attr(feature = "fuzz", no_main, allow(dead_code))]

mod adapter;
mod admin;
mod breaker;
mod capture;
mod cli;
mod clock;
mod config;
mod exchange;
#[cfg(feature = "fuzz")]
mod fuzz;
mod http;
mod ingress;
mod kube;
mod log;
mod mcp_session;
mod policy;
mod protocol;
mod recovery;
mod routing;
mod shared;
mod sidecar;
mod upstream;

/// Pingora allocates a 64 KiB buffer and some thirty small objects for each call, which is glibc's worst case.
#[cfg(not(feature = "fuzz"))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[cfg(not(feature = "fuzz"))]
fn main() -> std::process::ExitCode {
    cli::main()
}
