//! `fuseline check`

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use crate::config::Source;

#[derive(clap::Args)]
pub struct Options {
    /// The configuration file
    #[arg(env = "FUSELINE_CONFIG")]
    file: PathBuf,
}

pub fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let file = options.file.display();
    let config = Source::new(&options.file).load().map_err(|error| anyhow::anyhow!(error.in_file(&file)))?;
    let names: Vec<_> = config.upstreams.iter().map(|upstream| upstream.name.as_str()).collect();
    let summary = if names.is_empty() { "no upstreams".to_owned() } else { names.join(", ") };
    writeln!(std::io::stdout(), "{file}: ok ({summary})")?;
    Ok(ExitCode::SUCCESS)
}
