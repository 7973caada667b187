//! Reads a file that is either a configuration, or Kubernetes objects that hold some.

use std::path::Path;

use super::yaml::{self, Node, Value};
use super::{Config, Env, Error, text};

/// The ConfigMap's key that holds the configuration.
pub const KEY: &str = "fuseline.yaml";

/// A ConfigMap's variables and files belong to its pods, so they are not checked.
pub fn check(path: &Path) -> Result<Vec<Config>, Error> {
    let bytes = super::read_file(path)?;
    let text = text::decode(&bytes)?;
    let documents = yaml::documents(&text)?;
    if !documents.iter().any(|document| document.entry("kind").is_some() && document.entry("apiVersion").is_some()) {
        return Ok(vec![super::parse(&bytes, &Env::beside(path))?]);
    }
    let objects = documents.iter().flat_map(|document| match document.entry("items") {
        Some((_, Node { value: Value::List(items), .. })) => items,
        _ => std::slice::from_ref(document),
    });
    let configs = objects.filter_map(|object| object.entry("data")?.1.entry(KEY)).map(|(key_line, node)| {
        let content = if let Value::Text(content) = &node.value { content.as_str() } else { "" };
        // A block's lines follow its key. A quoted string has them all on one.
        let source = text.lines().nth(key_line.saturating_sub(1)).and_then(|line| line.split_once(':'));
        let is_block = source.is_some_and(|(_, value)| value.trim_start().starts_with('|'));
        let place =
            |error: Error| Error { line: Some(key_line + error.line.filter(|_| is_block).unwrap_or(0)), ..error };
        let config = super::parse(content.as_bytes(), &Env::elsewhere()).map_err(place)?;
        Ok(Config { warnings: config.warnings.iter().cloned().map(place).collect(), ..config })
    });
    let configs: Vec<_> = configs.collect::<Result<_, _>>()?;
    (!configs.is_empty())
        .then_some(configs)
        .ok_or_else(|| Error::new(format_args!("no ConfigMap here has the key {KEY}")))
}
