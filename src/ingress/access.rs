//! Who may call, and which hosts they may reach.
//!
//! The proxy adds credentials and replaces `Host`, which removes an upstream's own guard against DNS
//! rebinding. So web pages are kept out here.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, Response, StatusCode, header};

use super::Proxy;
use crate::config::{Access, Origin, Unmatched};
use crate::http::authority;
use crate::http::refusal;
use crate::routing::Table;

/// The refusal of a request whose `Host` or `Origin` is foreign to the listener at `listener`.
pub fn check(head: &Parts, access: &Access, listener: SocketAddr) -> Result<(), Box<Response<Bytes>>> {
    let known_host = |host: &str| {
        // An address cannot be rebound, and is how an exposed listener is reached.
        is_loopback(host)
            || (!listener.ip().is_loopback() && host.parse::<IpAddr>().is_ok())
            || access.allowed_hosts.iter().any(|glob| glob.matches(&host.to_ascii_lowercase()))
    };
    if !authority(head).map_or(!head.headers.contains_key(header::HOST), |authority| known_host(host_of(authority))) {
        return forbid("This Host is not allowed; see access.allowed_hosts");
    }
    let known_origin = |origin: &str| {
        let peer = origin.split_once("://").map(|(_, authority)| authority);
        peer.is_some_and(|peer| is_loopback(host_of(peer)) || Some(peer) == authority(head))
            || access.allowed_origins.iter().any(|glob| glob.matches(&origin.to_ascii_lowercase()))
    };
    if !head.headers.get_all(header::ORIGIN).iter().all(|origin| origin.to_str().is_ok_and(known_origin)) {
        return forbid("This Origin is not allowed; see access.allowed_origins");
    }
    Ok(())
}

/// A page's images, scripts and links carry no `Origin`.
pub(super) fn check_site(head: &Parts) -> Result<(), Box<Response<Bytes>>> {
    static FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
    let is_cross_site = head.headers.get(&FETCH_SITE).is_some_and(|site| site == "cross-site");
    if is_cross_site && !head.headers.contains_key(header::ORIGIN) {
        return forbid("A web page may not use this proxy");
    }
    Ok(())
}

/// A listener that others can reach is never an open proxy by accident, nor a way in to the admin listener.
pub(super) fn check_unmatched(
    proxy: &Proxy,
    table: &Table,
    origin: &Origin,
    is_captured: bool,
) -> Result<(), Box<Response<Bytes>>> {
    let is_exposed = !is_captured && !proxy.bound.proxy.ip().is_loopback();
    let is_denied = match table.config.unmatched {
        Some(Unmatched::Deny) => true,
        Some(_) => is_exposed && leads_to(origin, proxy.bound.admin),
        None => is_exposed,
    };
    if !is_denied {
        return Ok(());
    }
    tracing::debug!(host = origin.name(), "an unmatched host is denied");
    let message = "This host belongs to no upstream, and unmatched hosts are denied";
    Err(refusal(StatusCode::FORBIDDEN, "denied", message).into())
}

/// Whether a connection to `origin` would reach this listener of the proxy's own.
pub(super) fn leads_to(origin: &Origin, listener: SocketAddr) -> bool {
    let is_same = |address: IpAddr| address == listener.ip() || address.is_unspecified();
    let takes_loopback = listener.ip().is_loopback() || listener.ip().is_unspecified();
    origin.port == listener.port()
        && (origin.host.parse().is_ok_and(is_same)
            || (takes_loopback && matches!(&*origin.host, "localhost" | "127.0.0.1" | "::1")))
}

fn forbid(message: &str) -> Result<(), Box<Response<Bytes>>> {
    tracing::debug!(why = message, "a request is forbidden");
    Err(refusal(StatusCode::FORBIDDEN, "forbidden", message).into())
}

fn host_of(authority: &str) -> &str {
    match authority.strip_prefix('[') {
        Some(bracketed) => bracketed.split(']').next(),
        None => authority.split(':').next(),
    }
    .unwrap_or_default()
}

fn is_loopback(host: &str) -> bool {
    host == "127.0.0.1"
        || host.trim_end_matches('.').eq_ignore_ascii_case("localhost")
        || host.parse::<IpAddr>().is_ok_and(|address| address.to_canonical().is_loopback())
}
