//! What is wrong with a configuration, and where. A message never repeats a value, since any
//! value may be a secret.

use std::fmt;

use serde::de;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub line: Option<usize>,
    pub path: Vec<String>,
    pub message: String,
}

impl Error {
    pub fn new(message: impl fmt::Display) -> Self {
        Self { line: None, path: Vec::new(), message: message.to_string() }
    }

    /// Keeps a line that is already known, since the innermost one is the most exact.
    pub fn on_line(mut self, line: usize) -> Self {
        self.line.get_or_insert(line);
        self
    }

    pub fn under(mut self, key: impl fmt::Display) -> Self {
        self.path.insert(0, key.to_string());
        self
    }

    /// The message as compilers print theirs: `FILE:LINE: key.path: problem`.
    pub fn in_file(&self, file: impl fmt::Display) -> String {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        format!("{file}{line}: {}", Self { line: None, ..self.clone() })
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        if !self.path.is_empty() {
            write!(f, "{}: ", self.path.join(".").escape_debug())?;
        }
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl de::Error for Error {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message)
    }

    fn invalid_type(_: de::Unexpected, expected: &dyn de::Expected) -> Self {
        Self::new(format_args!("expected {expected}"))
    }

    fn invalid_value(_: de::Unexpected, expected: &dyn de::Expected) -> Self {
        Self::new(format_args!("expected {expected}"))
    }

    fn unknown_variant(given: &str, known: &'static [&'static str]) -> Self {
        Self::new(format_args!("unknown value; {}", suggest(given, known)))
    }

    fn unknown_field(given: &str, known: &'static [&'static str]) -> Self {
        Self::new(format_args!("unknown key; {}", suggest(given, known)))
    }

    fn missing_field(key: &'static str) -> Self {
        Self::new(format_args!("`{key}` is missing"))
    }
}

/// Lets `?` say which key a failed check is about.
pub trait Under<T> {
    fn under(self, key: impl fmt::Display) -> Result<T, Error>;
}

impl<T> Under<T> for Result<T, Error> {
    fn under(self, key: impl fmt::Display) -> Self {
        self.map_err(|error| error.under(key))
    }
}

pub fn ensure(holds: bool, otherwise: &str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::new(otherwise)) }
}

/// The known spelling that `given` most likely means.
pub fn nearest<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let given = given.to_lowercase();
    let scored = known.into_iter().map(|word| (strsim::jaro_winkler(&given, &word.to_lowercase()), word));
    scored.filter(|(score, _)| *score > 0.7).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, word)| word)
}

pub fn suggest(given: &str, known: &[&str]) -> String {
    match nearest(given, known.iter().copied()) {
        Some(word) => format!("did you mean `{word}`?"),
        None => format!("expected one of {}", known.join(", ")),
    }
}
