//! Turns a URL that an upstream gives into one that leads the caller back through the proxy.
//!
//! A caller by name can reach only paths under the upstream's URL. A server may redirect outside it,
//! so such a path is handed out with a signature, which lets that one request through.

use std::sync::LazyLock;

use aws_lc_rs::hmac;
use aws_lc_rs::rand::SystemRandom;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use http::{HeaderValue, Method, header};
use percent_encoding::percent_decode_str;

use super::{Route, path};
use crate::config::{Upstream, Url};
use crate::http::{HeadersExt, RequestHeader, ResponseHeader, authority};
use crate::upstream::location;

/// Comes after the upstream's name, and before the signature and the path.
pub(super) const SIGNED: &str = "/.fuseline-redirect/";

static KEY: LazyLock<Option<hmac::Key>> =
    LazyLock::new(|| hmac::Key::generate(hmac::HMAC_SHA256, &SystemRandom::new()).ok());

/// The path at which the caller finds the upstream's `target`.
pub fn visible(route: &Route, target: &str) -> String {
    if route.is_transparent() {
        return target.to_owned();
    }
    let url = &route.upstream.config.url;
    let target = without_configured_query(url, target);
    let rest = url.rest(&target).unwrap_or(&target);
    let home = route.home();
    if route.is_by_name {
        format!("/{}{rest}", home.name)
    } else if rest.starts_with('/') {
        format!("{}{rest}", home.url.prefix())
    } else {
        format!("{}{rest}", home.url.path)
    }
}

/// The `Location` to give the caller, if the upstream's own would take it around the proxy. A fallback's
/// leads to the call's own upstream, or the caller would take its credentials to the wrong one.
pub fn relocate(route: &Route, request: &RequestHeader, response: &ResponseHeader) -> Option<HeaderValue> {
    let location = response.headers.text(header::LOCATION)?;
    if route.is_transparent() {
        return None;
    }
    let config = &route.upstream.config;
    let target = location::resolve(route.upstream, &route.target, location)?;
    let path = if is_under(&config.url, &target) {
        visible(route, &target)
    } else if response.status.is_redirection() && route.diverted_from.is_none() {
        tracing::debug!(upstream = config.name, "a redirect leaves the upstream's URL, and is given a signed path");
        sign(config, &request.method, &target)?
    } else {
        return None;
    };
    let location = match authority(request) {
        Some(proxy) if route.is_by_name && location.contains("//") => format!("http://{proxy}{path}"),
        _ => path,
    };
    location.try_into().ok()
}

/// The bare name stands for the URL as it is written, so `/mcp` is not under `/mcp/`.
fn is_under(url: &Url, target: &str) -> bool {
    url.rest(target).is_some_and(|rest| rest.starts_with('/') || url.path == url.prefix())
}

fn without_configured_query(url: &Url, target: &str) -> String {
    match path::split_query(target) {
        (path, Some(query)) if url.query.is_some() => {
            path::with_queries(path.to_owned(), query.split('&').filter(|pair| !path::is_configured(url, pair)))
        }
        _ => target.to_owned(),
    }
}

/// Gives `/NAME/.fuseline-redirect/METHOD.SIGNATURE/path?query`.
fn sign(upstream: &Upstream, method: &Method, target: &str) -> Option<String> {
    let public = without_configured_query(&upstream.url, target);
    let message = signed_message(upstream, method.as_str(), &public, public != target);
    let signature = BASE64_URL_SAFE_NO_PAD.encode(hmac::sign(KEY.as_ref()?, &message));
    Some(format!("/{}{SIGNED}{method}.{signature}{public}", upstream.name))
}

/// The upstream's target for what follows [`SIGNED`], if this process has signed it. Clients follow
/// a redirect with their request's method, or with GET.
pub(super) fn verify(upstream: &Upstream, method: &Method, signed: &str) -> Option<String> {
    let (token, public) = path::split_segment(signed);
    let (signed_method, signature) = token.rsplit_once('.')?;
    if method != signed_method && method != Method::GET {
        return None;
    }
    let signature = BASE64_URL_SAFE_NO_PAD.decode(signature).ok()?;
    let key = KEY.as_ref()?;
    let is_signed = |had_configured_query| {
        hmac::verify(key, &signed_message(upstream, signed_method, public, had_configured_query), &signature).is_ok()
    };
    if is_signed(false) {
        return Some(public.to_owned());
    }
    if !is_signed(true) {
        return None;
    }
    let (path, query) = path::split_query(public);
    Some(path::with_queries(path.to_owned(), upstream.url.query.as_deref().into_iter().chain(query)))
}

/// Clients differ in which characters of a query they escape, so that is signed unescaped.
fn signed_message(upstream: &Upstream, method: &str, public: &str, had_configured_query: bool) -> Vec<u8> {
    let (path, query) = path::split_query(public);
    let mut message =
        format!("{} {} {method} {had_configured_query} {path}?", upstream.name, upstream.url_hash).into_bytes();
    message.extend(percent_decode_str(query.unwrap_or_default()));
    message
}
