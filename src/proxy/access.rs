//! Keeps web pages out. The proxy adds credentials and replaces `Host`, which removes an
//! upstream's own guard against DNS rebinding.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, Response, StatusCode, header};

use crate::config::Access;
use crate::http::authority;
use crate::protocol::refusal;

/// The refusal of a request whose `Host` or `Origin` is foreign to the listener at `listener`.
pub fn check(head: &Parts, access: &Access, listener: SocketAddr) -> Result<(), Box<Response<Bytes>>> {
    let forbid = |message| Err(refusal(StatusCode::FORBIDDEN, "forbidden", message).into());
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
pub(super) fn is_cross_site(head: &Parts) -> bool {
    static FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
    head.headers.get(&FETCH_SITE).is_some_and(|site| site == "cross-site") && !head.headers.contains_key(header::ORIGIN)
}

pub(super) fn host_of(authority: &str) -> &str {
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
