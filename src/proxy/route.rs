//! Finds a request's upstream, and maps paths between the caller's view and the upstream's.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode};
use percent_encoding::percent_decode_str;

use super::endpoints::Endpoint;
use super::sessions::Mailbox;
use super::{Table, Upstream, access};
use crate::clock;
use crate::config::{McpReplies, Origin, Url, nearest};
use crate::http::{RequestHeader, authority};
use crate::protocol::{self, Body, Description, is_credential, mcp, refusal, signature};
use crate::upstream::Client;

#[derive(Clone)]
pub struct Route<'a> {
    pub upstream: &'a Arc<Upstream>,
    pub own_client: &'a Arc<Client>,
    pub endpoint: Option<Arc<Endpoint>>,
    /// The upstream that the call was for, if a fallback has taken it to another.
    pub diverted_from: Option<&'a Arc<Upstream>>,
    by_name: bool,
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
    let path = Some(path(head)).filter(|path| path.starts_with('/') && head.raw_path_is_utf8());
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
    let mailbox = upstream.sessions.mailbox(path);
    let target = mailbox.as_ref().map(|mailbox| mailbox.target.clone()).or_else(|| join(&upstream.config.url, rest));
    let target = target
        .ok_or_else(|| refuse(StatusCode::BAD_REQUEST, "bad_request", "The path leads out of the upstream's URL"))?;
    Ok(Route {
        upstream,
        own_client: &upstream.client,
        endpoint: None,
        diverted_from: None,
        by_name: true,
        target,
        mailbox,
    })
}

/// The server that a request in absolute form is for.
pub fn absolute(head: &RequestHeader) -> Option<Origin> {
    let (scheme, authority, _) = split_absolute(head)?;
    let secure = scheme.eq_ignore_ascii_case("https");
    (secure || scheme.eq_ignore_ascii_case("http"))
        .then(|| Origin::of(authority, secure, if secure { 443 } else { 80 }))?
}

/// A request's path and query, in whichever form it came.
pub fn path(head: &RequestHeader) -> &str {
    let as_sent =
        || str::from_utf8(head.raw_path()).unwrap_or_else(|_| head.uri.path_and_query().map_or("", |it| it.as_str()));
    split_absolute(head).map_or_else(as_sent, |(_, _, path)| path)
}

fn split_absolute(head: &RequestHeader) -> Option<(&str, &str, &str)> {
    let raw = Some(head.raw_path()).filter(|raw| !raw.starts_with(b"/"))?;
    let (scheme, rest) = str::from_utf8(raw).ok()?.split_once("://")?;
    let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    Some((scheme, authority, path))
}

pub fn join(url: &Url, rest: &str) -> Option<String> {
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

impl<'a> Route<'a> {
    pub fn by_host(upstream: &'a Arc<Upstream>, client: &'a Arc<Client>, path: &str) -> Self {
        let target = if path.starts_with(['/', '*']) { path.to_owned() } else { format!("/{path}") };
        let mailbox = upstream.sessions.mailbox(&target);
        Self {
            upstream,
            own_client: client,
            endpoint: None,
            diverted_from: None,
            by_name: false,
            target: mailbox.as_ref().map_or(target, |mailbox| mailbox.target.clone()),
            mailbox,
        }
    }

    pub fn client(&self) -> &Arc<Client> {
        self.endpoint.as_ref().map_or(self.own_client, |endpoint| &endpoint.client)
    }

    pub fn describe(&self, request: &RequestHeader, body: Body) -> Description {
        let Upstream { config, circuits, .. } = &**self.upstream;
        let description = protocol::describe(request, self.path(), body, config, circuits.serves_subjects());
        if description.calls.iter().any(|call| call.rpc.is_some() || call.operation.is_some()) {
            circuits.note_subject(clock::now());
        }
        description
    }

    /// A fallback answers in the style that the caller expects of its own upstream.
    pub fn mcp_replies(&self) -> &'a McpReplies {
        &self.diverted_from.unwrap_or(self.upstream).config.mcp
    }

    /// The caller's `Host`, if it has signed another spelling of the upstream's.
    pub fn signed_host<'r>(&self, request: &'r RequestHeader) -> Option<&'r str> {
        let config = &self.upstream.config;
        let own = &config.url.origin;
        let host = authority(request).filter(|host| !self.by_name && *host != own.authority)?;
        let named = Origin::of(host, own.secure, own.port)?;
        let name = named.host.trim_end_matches('.');
        let is_known = name == own.host || config.places.iter().any(|(known, _)| known == name);
        (is_known && signature::covers(request, "host")).then_some(host)
    }

    /// The same call for another upstream, without anything that identifies it to this one.
    pub fn divert(
        &self,
        to: &'a Arc<Upstream>,
        request: &RequestHeader,
        keeps_session: bool,
    ) -> Option<(Self, RequestHeader)> {
        let mut head = request.clone();
        if Arc::ptr_eq(to, self.upstream) {
            return Some((self.clone(), head));
        }
        let from = &self.upstream.config;
        for name in request.headers.keys() {
            let configured = from.headers.iter().any(|(configured, _)| configured == name);
            if configured || is_credential(name.as_str()) || (name == mcp::SESSION && !keeps_session) {
                head.remove_header(name);
            }
        }
        let is_callers = |pair: &&str| {
            let name = percent_decode_str(pair.split('=').next().unwrap_or_default()).decode_utf8_lossy();
            !is_credential(&name) && !from.url.query.iter().flat_map(|own| own.split('&')).any(|own| own == *pair)
        };
        let query = self.target.split_once('?').into_iter().flat_map(|(_, query)| query.split('&')).filter(is_callers);
        let query = query.collect::<Vec<_>>().join("&");
        let path = if self.path() == from.url.path { "" } else { from.url.rest(self.path())? };
        let target = join(&to.config.url, &[path, if query.is_empty() { "" } else { "?" }, &query].concat())?;
        Some((
            Self {
                diverted_from: Some(self.upstream),
                by_name: self.by_name,
                ..Self::by_host(to, &to.client, &target)
            },
            head,
        ))
    }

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
        let home = &self.diverted_from.unwrap_or(self.upstream).config;
        let rest = self.upstream.config.url.rest(target).unwrap_or(target);
        match (self.by_name, self.diverted_from) {
            (true, _) => format!("/{}{rest}", home.name),
            (false, Some(_)) if rest.starts_with('/') => format!("{}{rest}", home.url.prefix()),
            (false, Some(_)) => format!("{}{rest}", home.url.path),
            (false, None) => target.to_owned(),
        }
    }

    /// A `Location` that points back at the upstream, as one that points at the proxy. A fallback's
    /// leads to the call's own upstream, or the caller would take its credentials to the wrong one.
    pub fn relocate(&self, location: &str, request: &RequestHeader) -> Option<HeaderValue> {
        let url = &self.upstream.config.url;
        let target = (self.by_name || self.diverted_from.is_some()).then(|| self.resolve(location))??;
        // The bare name stands for the URL with its trailing slash, so that redirect would loop.
        let rest = url.rest(&target)?;
        if !rest.starts_with('/') && url.path != url.prefix() {
            return None;
        }
        let proxy = authority(request)
            .filter(|_| self.by_name && location.contains("//"))
            .map(|proxy| format!("http://{proxy}"));
        (proxy.unwrap_or_default() + &self.visible(&target)).try_into().ok()
    }
}
