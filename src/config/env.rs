//! What a configuration reads besides its own text: environment variables and files.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::Error;

const UNSET: &str = "is unset or empty";

#[derive(Debug, Default)]
pub struct Env {
    /// The variables and files are another machine's, and cannot be checked.
    pub(super) is_elsewhere: bool,
    variables: HashMap<String, String>,
    directory: PathBuf,
    files: RefCell<Vec<(PathBuf, Option<Vec<u8>>)>>,
}

impl Env {
    /// The process's environment, with relative paths starting beside `config_file`.
    pub fn beside(config_file: &Path) -> Self {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        };
        let directory = config_file.parent().map(Path::to_owned).unwrap_or_default();
        Self { variables: std::env::vars_os().filter_map(text).collect(), directory, ..Self::default() }
    }

    pub fn elsewhere() -> Self {
        Self { is_elsewhere: true, ..Self::default() }
    }

    #[cfg(test)]
    pub fn with(variables: &[(&str, &str)]) -> Self {
        let variables = variables.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        Self { variables, ..Self::default() }
    }

    /// An empty variable counts as unset.
    pub fn get(&self, name: &str) -> Option<&str> {
        // A Secret made from a file ends in a newline that nobody meant.
        self.variables.get(name).map(|value| value.trim_end_matches(['\r', '\n'])).filter(|value| !value.is_empty())
    }

    /// Replaces `${NAME}` and `${NAME:-default}`. `$${` is a literal `${`.
    pub fn expand(&self, text: &str) -> Result<String, Error> {
        let mut expanded = String::new();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                expanded.extend([before, "${"]);
                rest = after;
                continue;
            }
            let (reference, after) = after.split_once('}').ok_or_else(|| Error::new("`${` has no closing `}`"))?;
            expanded.extend([before, self.lookup(reference)?]);
            rest = after;
        }
        Ok(expanded + rest)
    }

    /// Whether `text` is well formed, but names a variable that is not set.
    pub(super) fn needs_variable(&self, text: &str) -> bool {
        self.expand(text).is_err_and(|error| error.message.ends_with(UNSET))
    }

    fn lookup<'a>(&'a self, reference: &'a str) -> Result<&'a str, Error> {
        let (name, default) = reference.split_once(":-").map_or((reference, None), |(name, text)| (name, Some(text)));
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            return Err(Error::new("expected ${NAME} or ${NAME:-default}; write $${ for a literal ${"));
        }
        let unset = || Error::new(format_args!("the environment variable {name} {UNSET}"));
        self.get(name).or(default).ok_or_else(unset)
    }

    pub fn read(&self, path: &str) -> Result<Vec<u8>, Error> {
        let path = self.directory.join(path);
        let content = super::read_bounded(&path);
        self.files.borrow_mut().push((path, content.as_ref().ok().cloned()));
        content.map_err(|error| Error::new(format_args!("cannot read the file: {}", error.kind())))
    }

    /// Whether a file that was read, or was missing, now holds something else.
    pub fn files_changed(&self) -> bool {
        self.files.borrow().iter().any(|(path, content)| super::read_bounded(path).ok() != *content)
    }
}
