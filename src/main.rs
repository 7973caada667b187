//! Fuseline: an egress sidecar that gives every upstream, MCP tool and LLM model a circuit
//! breaker. `ARCHITECTURE.md` is the map.

mod admin;
mod breaker;
mod capture;
mod cli;
mod clock;
mod config;
mod kube;
mod policy;
mod protocol;
mod proxy;
mod shared;
mod sidecar;
mod telemetry;
mod upstream;
mod wire;

fn main() -> std::process::ExitCode {
    cli::main()
}
