//! How to reach the fleet's Redis.

use std::sync::Arc;
use std::time::Duration;

use super::env::Env;
use super::error::{Error, Under, ensure};
use super::file::{self, Inherit};
use super::values::{Count, Factor, Span};
use super::{Settings, Tls};
use crate::breaker::Rules;

#[derive(Clone, PartialEq)]
pub struct Shared {
    pub url: String,
    pub password: Option<String>,
    pub tls: Tls,
    pub prefix: String,
    pub timeout: Duration,
    pub quorum: u32,
    pub trust_own_calls: bool,
    pub rules: Arc<Rules>,
}

impl Shared {
    /// The chart passes the address and the password as variables, and the file wins over them.
    pub(super) fn resolve(given: &file::Shared, env: &Env) -> Result<Option<Self>, Error> {
        let or_variable = |given: &Option<String>, name| given.clone().or_else(|| env.get(name).map(str::to_owned));
        let seconds = |seconds| Some(Span(Duration::from_secs(seconds)));
        let built_in = file::Breaker {
            recovery_timeout: seconds(30),
            backoff_multiplier: Some(Factor(1.0)),
            success_threshold: Some(Count(3)),
            ..Default::default()
        };
        let rules = Settings::resolve(
            &file::Layer { breaker: given.breaker.over(&built_in), ..Default::default() },
            Vec::new(),
        )?
        .rules;
        let prefix = given.prefix.clone().unwrap_or_else(|| "fuseline".to_owned());
        ensure(
            (1..=64).contains(&prefix.len()) && !prefix.contains(char::is_whitespace),
            "has 1 to 64 characters, and no space",
        )
        .under("prefix")?;
        let Some(url) = or_variable(&given.redis, "FUSELINE_REDIS") else { return Ok(None) };

        let url =
            url::Url::parse(url.trim()).ok().filter(|url| url.has_host() && matches!(url.scheme(), "redis" | "rediss"));
        let url = url.filter(|url| url.fragment().is_none() && redis::Client::open(url.as_str()).is_ok());
        let url = url
            .ok_or_else(|| Error::new("expected a URL such as redis://redis:6379 or rediss://redis:6380/0"))
            .under("redis")?;
        let file::SharedTls { ca_file, cert_file, key_file } = given.tls.clone();
        let any_tls = ca_file.is_some() || cert_file.is_some() || key_file.is_some();
        ensure(url.scheme() == "rediss" || !any_tls, "has no effect on a redis:// URL; use rediss://").under("tls")?;
        let tls = file::Tls { ca_file, cert_file, key_file, ..Default::default() };
        Ok(Some(Self {
            url: url.into(),
            password: or_variable(&given.password, "FUSELINE_REDIS_PASSWORD"),
            tls: Tls::read(&tls, env).under("tls")?,
            prefix,
            timeout: given.timeout.map_or(Duration::from_millis(100), |span| span.0),
            quorum: given.quorum.map_or(1, |count| count.0),
            trust_own_calls: given.trust_own_calls.unwrap_or(true),
            rules,
        }))
    }

    /// RESP3 lets one connection carry both commands and the fleet's messages.
    pub fn connection_info(&self) -> redis::RedisResult<redis::ConnectionInfo> {
        let info = redis::IntoConnectionInfo::into_connection_info(self.url.as_str())?;
        let mut settings =
            info.redis_settings().clone().set_protocol(redis::ProtocolVersion::RESP3).set_skip_set_lib_name();
        if let Some(password) = &self.password {
            settings = settings.set_password(password);
        }
        Ok(info.set_redis_settings(settings))
    }
}

impl std::fmt::Debug for Shared {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Shared").field("prefix", &self.prefix).finish_non_exhaustive()
    }
}
