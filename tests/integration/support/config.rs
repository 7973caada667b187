//! Builds the YAML of a test without doubling every brace for `format!`.

use std::fmt::{self, Display};

#[derive(Clone, Default)]
pub struct Config {
    sections: String,
    upstreams: String,
}

impl Config {
    /// One upstream, named `api`.
    pub fn api(url: impl Display, settings: &str) -> Self {
        Self::default().upstream("api", url, settings)
    }

    /// `settings` is the inside of a flow mapping: `critical: true, breaker: {failure_threshold: 2}`.
    pub fn upstream(mut self, name: &str, url: impl Display, settings: &str) -> Self {
        let comma = if settings.is_empty() { "" } else { ", " };
        self.upstreams += &format!("  {name}: {{url: \"{url}\"{comma}{settings}}}\n");
        self
    }

    /// Adds a top-level section: `shutdown: {delay: 1s}`.
    pub fn with(mut self, section: impl Display) -> Self {
        self.sections += &format!("{section}\n");
        self
    }
}

impl Display for Config {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let none = if self.upstreams.is_empty() { " {}" } else { "" };
        write!(formatter, "{}upstreams:{none}\n{}", self.sections, self.upstreams)
    }
}
