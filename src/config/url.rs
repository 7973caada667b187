//! An upstream's URL, in the pieces that a call needs.

use http::uri::Authority;

use super::error::{Error, ensure};

/// A server, apart from any path on it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Origin {
    pub secure: bool,
    /// In lower case, and without the brackets of an IPv6 address.
    pub host: String,
    pub port: u16,
    /// As `Host` carries it.
    pub authority: Authority,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    pub origin: Origin,
    pub path: String,
    pub query: Option<String>,
}

impl Origin {
    /// From `host` or `host:port`, as a caller writes it.
    pub fn of(authority: &str, secure: bool, default_port: u16) -> Option<Self> {
        let authority = authority.parse::<Authority>().ok().filter(|parsed| !parsed.as_str().contains('@'))?;
        let host = authority.host().trim_matches(['[', ']']).to_ascii_lowercase();
        let has_port = authority.as_str().len() > authority.host().len();
        let port = if has_port { authority.port_u16()? } else { default_port };
        (1..=253).contains(&host.len()).then_some(Self { secure, host, port, authority })
    }

    /// The same, on a port that is known whatever `authority` says.
    pub fn at(authority: &str, secure: bool, port: u16) -> Option<Self> {
        Self::of(authority, secure, port).map(|origin| Self { port, ..origin })
    }

    /// `host:port`, always with the port.
    pub fn name(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }
}

impl Url {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        let scheme = text.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
        ensure(matches!(scheme.as_deref(), Some("http" | "https")), "must begin with http:// or https://")?;
        ensure(!text.contains(char::is_whitespace), "has a space in it")?;
        let invalid = |error: &dyn std::fmt::Display| Error::new(format_args!("not a valid URL: {error}"));
        let url = url::Url::parse(text).map_err(|error| invalid(&error))?;
        ensure(url.username().is_empty() && url.password().is_none(), "put credentials under `headers`, not here")?;
        ensure(url.fragment().is_none(), "a `#` part is never sent; remove it")?;
        ensure(url.port() != Some(0), "port 0 cannot be reached")?;
        let origin = Origin {
            secure: url.scheme() == "https",
            host: url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned(),
            port: url.port_or_known_default().unwrap_or_default(),
            authority: url.authority().parse().map_err(|error| invalid(&error))?,
        };
        Ok(Self { origin, path: url.path().to_owned(), query: url.query().map(str::to_owned) })
    }

    pub fn target(&self) -> String {
        self.query.as_ref().map_or(self.path.clone(), |query| format!("{}?{query}", self.path))
    }

    /// The path that the rest of a call's path is appended to.
    pub fn prefix(&self) -> &str {
        self.path.trim_end_matches('/')
    }

    /// What is left of a path on the upstream once the prefix is removed, if it lies under it.
    pub fn rest<'a>(&self, path: &'a str) -> Option<&'a str> {
        path.strip_prefix(self.prefix()).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
    }
}
