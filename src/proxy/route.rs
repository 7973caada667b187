//! Finds a request's upstream, and maps paths between the caller's view and the upstream's.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode};
use percent_encoding::percent_decode_str;

use super::sessions::Mailbox;
use super::{Table, Upstream, access};
use crate::config::{Url, nearest};
use crate::protocol::refusal;
use crate::wire::RequestHeader;

pub struct Route<'a> {
    pub upstream: &'a Arc<Upstream>,
    /// The path and query that the upstream gets.
    pub target: String,
    /// Set if the answer will come on another request's stream.
    pub mailbox: Option<Arc<Mailbox>>,
}

pub fn by_name<'a>(table: &'a Table, head: &RequestHeader) -> Result<Route<'a>, Box<Response<Bytes>>> {
    let refuse = |status, reason, message: &str| Box::new(refusal(status, reason, message));
    access::check(head, &table.config.access, table.config.listen.proxy)?;
    if access::is_cross_site(head) {
        return Err(refuse(StatusCode::FORBIDDEN, "forbidden", "A web page may not use this proxy"));
    }
    let path = str::from_utf8(head.raw_path()).ok().filter(|path| path.starts_with('/'));
    let path =
        path.ok_or_else(|| refuse(StatusCode::BAD_REQUEST, "bad_request", "Expected a path such as /UPSTREAM/rest"))?;
    let named = path.get(1..).unwrap_or_default();
    let (name, rest) = named.split_at(named.find(['/', '?']).unwrap_or(named.len()));
    let Some(upstream) = table.upstreams.get(name) else {
        let hint =
            nearest(name, table.upstreams.keys().map(String::as_str)).map(|known| format!("; did you mean {known}?"));
        let message = format!("No upstream is named \"{name}\"{}", hint.unwrap_or_default());
        return Err(refuse(StatusCode::NOT_FOUND, "unknown_upstream", &message));
    };
    if let Some(mailbox) = upstream.sessions.mailbox(path) {
        return Ok(Route { upstream, target: mailbox.target.clone(), mailbox: Some(mailbox) });
    }
    let target = join(&upstream.config.url, rest)
        .ok_or_else(|| refuse(StatusCode::BAD_REQUEST, "bad_request", "The path leads out of the upstream's URL"))?;
    Ok(Route { upstream, target, mailbox: None })
}

fn join(url: &Url, rest: &str) -> Option<String> {
    let (path, query) = rest.split_once('?').map_or((rest, None), |(path, query)| (path, Some(query)));
    if !url.prefix().is_empty() && climbs_out(path) {
        return None;
    }
    let mut target = [if path.is_empty() { &url.path } else { url.prefix() }, path].concat();
    for (separator, query) in ["?", "&"].into_iter().zip(url.query.as_deref().into_iter().chain(query)) {
        target.extend([separator, query]);
    }
    Some(target)
}

/// Servers differ in what they decode before they resolve `..`, so this assumes the worst of each
/// segment.
fn climbs_out(path: &str) -> bool {
    let mut depth = 0_usize;
    path.contains(['.', '%'])
        && path.split('/').any(|segment| {
            let decoded = percent_decode_str(segment).decode_utf8_lossy();
            let parts = decoded.split(['/', '\\']).map(|part| part.split([';', '#', '\0']).next().unwrap_or_default());
            let ups = parts.clone().filter(|part| *part == "..").count();
            let descends = ups == 0 && parts.clone().any(|part| !matches!(part, "" | "."));
            depth.checked_sub(ups).map(|left| depth = left + usize::from(descends)).is_none()
        })
}

impl Route<'_> {
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }

    /// The path and query that `reference` names on the upstream, unless it leads elsewhere.
    pub fn resolve(&self, reference: &str) -> Option<String> {
        let origin = &self.upstream.config.url.origin;
        let base = url::Url::parse(&format!("http://{}{}", origin.authority, self.target)).ok()?;
        let resolved = base.join(reference).ok()?;
        // A server behind a TLS terminator names itself with http://, but https:// is a real move.
        let stays = resolved.scheme() == "http" || (resolved.scheme() == "https" && origin.secure);
        let same_port = resolved.port() == base.port() || resolved.port_or_known_default() == Some(origin.port);
        (stays && same_port && resolved.host() == base.host()).then(|| resolved[url::Position::BeforePath..].to_owned())
    }

    /// The path at which the caller finds the upstream's `target`.
    pub fn visible(&self, target: &str) -> String {
        let config = &self.upstream.config;
        format!("/{}{}", config.name, config.url.rest(target).unwrap_or(target))
    }

    /// A `Location` that points back at the upstream, as one that points at the proxy.
    pub fn relocate(&self, location: &str, request: &RequestHeader) -> Option<HeaderValue> {
        let url = &self.upstream.config.url;
        let target = self.resolve(location)?;
        // The bare name stands for the URL with its trailing slash, so that redirect would loop.
        let rest = url.rest(&target)?;
        if !rest.starts_with('/') && url.path != url.prefix() {
            return None;
        }
        let proxy =
            access::authority(request).filter(|_| location.contains("//")).map(|proxy| format!("http://{proxy}"));
        (proxy.unwrap_or_default() + &self.visible(&target)).try_into().ok()
    }
}
