//! `fuseline check`

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use super::explain::explain;
use crate::config;

#[derive(clap::Args)]
pub struct Options {
    /// A configuration file, or a manifest with ConfigMaps that hold one. `-` is standard input
    #[arg(env = "FUSELINE_CONFIG")]
    file: PathBuf,
    /// Print the effective settings of each upstream, tool and model
    #[arg(long)]
    explain: bool,
}

pub fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let (file, mut out) = (options.file.display(), std::io::stdout());
    let path = if options.file.as_os_str() == "-" { "/dev/stdin".as_ref() } else { options.file.as_path() };
    for config in config::check(path).map_err(|error| anyhow::anyhow!(error.in_file(&file)))? {
        for warning in &config.warnings {
            eprintln!("warning: {}", warning.in_file(&file));
        }
        let names: Vec<_> = config.upstreams.iter().map(|upstream| upstream.name.as_str()).collect();
        writeln!(out, "{file}: ok ({})", if names.is_empty() { "no upstreams".to_owned() } else { names.join(", ") })?;
        if options.explain {
            out.write_all(explain(&config).as_bytes())?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
