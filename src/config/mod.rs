//! From a file's bytes to a validated snapshot: `text`, `yaml`, `de` into the types of `file`,
//! then `snapshot`. `watch` does it again when the file changes.

mod budgets;
mod de;
mod elsewhere;
mod env;
mod error;
mod file;
mod health;
mod hosts;
mod recovery;
mod settings;
mod shared;
mod snapshot;
mod subjects;
#[cfg(test)]
mod tests;
mod text;
mod tls;
mod upstream;
mod url;
mod values;
mod watch;
mod yaml;

use std::io::{self, Read};
use std::path::Path;

pub use budgets::{Budget, RateLimit};
pub use de::boolean;
pub use env::Env;
pub use error::{Error, nearest};
pub use file::{HttpVersion, Protocol, ReplyAs, Unmatched};
pub use health::{HealthCheck, Probe};
pub use hosts::Egress;
pub use recovery::{Fallback, Fixed, Retry};
pub use settings::{Judging, Settings, Timeouts};
pub use shared::Shared;
pub use snapshot::{Access, Config, Dns, Limits, Listen, McpReplies};
pub use subjects::Subjects;
pub use tls::Tls;
pub use upstream::Upstream;
pub use url::{Origin, Url};
pub use values::{Address, Count, Delay, Span};
pub use watch::{Feed, Source, Watcher};

pub fn parse(bytes: &[u8], env: &Env) -> Result<Config, Error> {
    let text = text::decode(bytes)?;
    let mut documents = yaml::documents(&text)?;
    let root = match documents.as_mut_slice() {
        [root] => root,
        [] => return Err(Error::new("the file is empty; to run with no upstreams, write `upstreams: {}`")),
        [_, second, ..] => return Err(Error::new("a second YAML document; remove the `---`").on_line(second.line)),
    };
    if env.is_elsewhere {
        elsewhere::stand_in(root, ["", ""], env);
    }
    let file = de::from_node(root, env).map_err(|error| error.on_line(root.line))?;
    Config::resolve(&file, hash(&text), env).map_err(|error| Error { line: root.line_of(&error.path), ..error })
}

fn hash(text: &str) -> String {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes());
    hex(digest.as_ref().get(..8).unwrap_or_default())
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Stops just past the limit, so that a path such as /dev/zero cannot fill the memory.
fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(text::MAX_FILE as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
