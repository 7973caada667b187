//! How to reach the fleet's Redis.

use std::sync::Arc;
use std::time::Duration;

use super::Settings;
use super::env::Env;
use super::error::{Error, Under, ensure};
use super::file::{self, Inherit};
use super::values::{Count, Factor, Span};
use crate::breaker::Rules;

#[derive(Clone, PartialEq)]
pub struct Shared {
    pub url: String,
    pub password: Option<String>,
    pub ca: Option<Vec<u8>>,
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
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
        let file::SharedTls { ca_file, cert_file, key_file } = &given.tls;
        let read = |path: &Option<String>, key| {
            path.as_ref().filter(|_| !env.is_elsewhere).map(|path| env.read(path).under(key)).transpose()
        };
        let any_tls = ca_file.is_some() || cert_file.is_some() || key_file.is_some();
        ensure(url.scheme() == "rediss" || !any_tls, "has no effect on a redis:// URL; use rediss://").under("tls")?;
        ensure(env.is_elsewhere || cert_file.is_some() == key_file.is_some(), "cert_file and key_file go together")
            .under("tls")?;
        let shared = Self {
            url: url.into(),
            password: or_variable(&given.password, "FUSELINE_REDIS_PASSWORD"),
            ca: read(ca_file, "ca_file").under("tls")?,
            identity: read(cert_file, "cert_file").under("tls")?.zip(read(key_file, "key_file").under("tls")?),
            prefix,
            timeout: given.timeout.map_or(Duration::from_millis(100), |span| span.0),
            quorum: given.quorum.map_or(1, |count| count.0),
            trust_own_calls: given.trust_own_calls.unwrap_or(true),
            rules,
        };
        shared.client().map_err(|_| Error::new("a file holds no valid PEM certificate or key").under("tls"))?;
        Ok(Some(shared))
    }

    /// RESP3 lets one connection carry both commands and the fleet's messages.
    pub fn client(&self) -> redis::RedisResult<redis::Client> {
        let info = redis::IntoConnectionInfo::into_connection_info(self.url.as_str())?;
        let settings =
            info.redis_settings().clone().set_protocol(redis::ProtocolVersion::RESP3).set_skip_set_lib_name();
        let info = info.set_redis_settings(
            self.password.iter().fold(settings, |settings, password| settings.set_password(password)),
        );
        if self.ca.is_none() && self.identity.is_none() {
            return redis::Client::open(info);
        }
        let client_tls =
            self.identity.clone().map(|(client_cert, client_key)| redis::ClientTlsConfig { client_cert, client_key });
        redis::Client::build_with_tls(info, redis::TlsCertificates { client_tls, root_cert: self.ca.clone() })
    }
}

impl std::fmt::Debug for Shared {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Shared").field("prefix", &self.prefix).finish_non_exhaustive()
    }
}
