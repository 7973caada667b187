//! An upstream's health check.

use std::time::Duration;

use super::error::{Error, Under, ensure};
use super::file::{self, CheckKind, Protocol};

#[derive(Clone, Debug, PartialEq)]
pub struct HealthCheck {
    pub probe: Probe,
    pub interval: Duration,
    pub timeout: Duration,
    pub failure_threshold: u32,
    pub success_threshold: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Probe {
    Http(String),
    Tcp,
    Mcp,
}

impl HealthCheck {
    pub(super) fn resolve(given: &file::HealthCheck, protocol: Protocol) -> Result<Self, Error> {
        let probe = match (given.r#type, &given.path) {
            (None | Some(CheckKind::Http), Some(path)) => {
                let valid = path.starts_with('/') && path.parse::<http::uri::PathAndQuery>().is_ok();
                ensure(valid, "expected a path such as /healthz").under("path").map(|()| Probe::Http(path.clone()))?
            }
            (Some(CheckKind::Http), None) => return Err(Error::new("`path` is missing")),
            (Some(_), Some(_)) => return Err(Error::new("only an http check has a path").under("path")),
            (Some(CheckKind::Mcp), None) => Probe::Mcp,
            (None, None) if protocol == Protocol::Mcp => Probe::Mcp,
            (None | Some(CheckKind::Tcp), None) => Probe::Tcp,
        };
        Ok(Self {
            probe,
            interval: given.interval.map_or(Duration::from_secs(10), |span| span.0),
            timeout: given.timeout.map_or(Duration::from_secs(2), |span| span.0),
            failure_threshold: given.failure_threshold.map_or(2, |count| count.0),
            success_threshold: given.success_threshold.map_or(1, |count| count.0),
        })
    }
}
