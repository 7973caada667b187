//! The command line. Exit codes: 0 fine, 1 failed, 2 wrong usage.

mod check;
mod demo;
mod injector;
mod run;

use std::process::ExitCode;

use clap::Parser;

use crate::capture;

/// A circuit breaker for every upstream, MCP tool and LLM model that a pod calls
#[derive(Parser)]
#[command(name = "fuseline", version)]
enum Command {
    /// Run the proxy
    Run(run::Options),
    /// Check a configuration file
    Check(check::Options),
    /// Watch a circuit open and recover, with no network, key or cluster
    Demo,
    /// Serve the Kubernetes webhooks that inject sidecars and check ConfigMaps
    Injector(injector::Options),
    /// Redirect this network namespace's outgoing TCP to the transparent listener
    Redirect(capture::Rules),
    /// Make the CA for tls.intercept and the app's trust bundle, and exit
    #[command(mut_arg("ca_dir", |flag| flag.required(true)))]
    Ca(capture::AuthorityFiles),
}

pub fn main() -> ExitCode {
    let ended = match Command::parse() {
        Command::Run(options) => block_on(run::run(options)),
        Command::Check(options) => check::run(&options),
        Command::Injector(options) => block_on(injector::run(options)),
        Command::Redirect(rules) => rules.apply().map(|()| ExitCode::SUCCESS),
        Command::Ca(files) => files.open().map(|_| ExitCode::SUCCESS),
        Command::Demo => block_on(demo::run()),
    };
    ended.unwrap_or_else(|error| {
        eprintln!("{error:#}");
        ExitCode::FAILURE
    })
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<ExitCode> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)?;
    Ok(ExitCode::SUCCESS)
}
