//! Which hosts belong to an upstream, and how calls leave the pod.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderValue;
use percent_encoding::percent_decode_str;

use super::error::{Error, Under, ensure};
use super::no_proxy::NoProxy;
use super::{Origin, Upstream, Url, file};

/// A host in lower case, and a port.
pub type Place = (String, u16);

pub(super) fn places(url: &Url, aliases: &[String]) -> Result<Vec<Place>, Error> {
    let Origin { host, port, secure, .. } = &url.origin;
    let mut places = vec![(host.clone(), *port)];
    places.extend(secure.then(|| (host.clone(), 80)));
    for (index, alias) in aliases.iter().map(|alias| alias.trim()).enumerate() {
        let origin = Origin::of(alias, false, 0).filter(|_| !alias.contains(['*', '/']));
        let origin = origin.ok_or_else(|| Error::new("expected a host, or host:port")).under(index)?;
        let ports = if origin.port == 0 { &[*port, 80, 443][..] } else { &[origin.port] };
        places.extend(ports.iter().map(|port| (origin.host.clone(), *port)));
    }
    places.iter_mut().for_each(|(host, _)| host.truncate(host.trim_end_matches('.').len()));
    places.sort();
    places.dedup();
    Ok(places)
}

/// TLS is ended before the path is known, so the choice cannot differ by path.
pub(super) fn check_interception(upstreams: &[Arc<Upstream>]) -> Result<(), Error> {
    for intercepted in upstreams.iter().filter(|upstream| upstream.intercept) {
        let shares =
            |other: &Upstream| other.places.iter().any(|place| place.1 != 80 && intercepted.places.contains(place));
        if let Some(other) = upstreams.iter().find(|other| !other.intercept && shares(other)) {
            let message = format!("shares a host with {}, so both need tls.intercept, or neither", intercepted.name);
            return Err(Error::new(message).under(&other.name));
        }
    }
    Ok(())
}

/// A proxy through which calls leave.
#[derive(Clone, Debug, PartialEq)]
pub struct Egress {
    pub proxy: Origin,
    pub authorization: Option<HeaderValue>,
    no_proxy: NoProxy,
}

impl Egress {
    pub(super) fn resolve(given: &file::Egress) -> Result<Option<Self>, Error> {
        let Some(proxy) = &given.proxy else {
            return ensure(given.no_proxy.is_empty(), "`proxy` is missing").map(|()| None);
        };
        let (url, credentials) = without_credentials(proxy.trim());
        let authorization = credentials.and_then(|pair| {
            let pair: Vec<_> = percent_decode_str(pair).chain((!pair.contains(':')).then_some(b':')).collect();
            HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(pair))).ok()
        });
        let no_proxy = NoProxy::parse(&given.no_proxy);
        Ok(Some(Self { proxy: Url::parse(&url).under("proxy")?.origin, authorization, no_proxy }))
    }

    /// Whether calls to `server` go through the proxy.
    pub fn carries(&self, server: &Origin) -> bool {
        !self.no_proxy.matches(&server.host, server.port)
    }
}

fn without_credentials(url: &str) -> (String, Option<&str>) {
    let parts = url.split_once("://").and_then(|(scheme, rest)| Some((scheme, rest.rsplit_once('@')?)));
    parts.map_or((url.to_owned(), None), |(scheme, (credentials, rest))| {
        (format!("{scheme}://{rest}"), Some(credentials))
    })
}
