//! Reads a request's target, and puts it under an upstream's URL without letting it climb out.

use percent_encoding::percent_decode_str;

use crate::config::{Origin, Url};
use crate::http::RequestHeader;

/// The server that a request in absolute form is for.
pub fn origin(head: &RequestHeader) -> Option<Origin> {
    let (scheme, authority, _) = split_absolute(head)?;
    if scheme.eq_ignore_ascii_case("https") {
        Origin::of(authority, true, 443)
    } else if scheme.eq_ignore_ascii_case("http") {
        Origin::of(authority, false, 80)
    } else {
        None
    }
}

/// A request's path and query, in whichever form it came.
pub fn of(head: &RequestHeader) -> &str {
    if let Some((_, _, path)) = split_absolute(head) {
        return path;
    }
    match str::from_utf8(head.raw_path()) {
        Ok(as_sent) => as_sent,
        Err(_) => head.uri.path_and_query().map_or("", |escaped| escaped.as_str()),
    }
}

fn split_absolute(head: &RequestHeader) -> Option<(&str, &str, &str)> {
    if head.raw_path().starts_with(b"/") {
        return None;
    }
    let (scheme, rest) = str::from_utf8(head.raw_path()).ok()?.split_once("://")?;
    let (authority, path) = split_segment(rest);
    Some((scheme, authority, path))
}

/// What comes before the first `/` or `?`, and the rest.
pub(super) fn split_segment(text: &str) -> (&str, &str) {
    text.split_at(text.find(['/', '?']).unwrap_or(text.len()))
}

pub(super) fn split_query(target: &str) -> (&str, Option<&str>) {
    match target.split_once('?') {
        Some((path, query)) => (path, Some(query)),
        None => (target, None),
    }
}

/// The upstream's target for `rest`, unless that leads out of its URL.
pub fn join(url: &Url, rest: &str) -> Option<String> {
    let (path, query) = split_query(rest);
    if !url.prefix().is_empty() && climbs_out(path) {
        return None;
    }
    let path = if path.is_empty() { url.path.clone() } else { [url.prefix(), path].concat() };
    Some(with_queries(path, url.query.as_deref().into_iter().chain(query)))
}

pub(super) fn with_queries<'a>(mut path: String, queries: impl IntoIterator<Item = &'a str>) -> String {
    let mut separator = '?';
    for query in queries {
        path.push(separator);
        path.push_str(query);
        separator = '&';
    }
    path
}

/// Whether `pair` is a part of the URL's own query, which may hold a secret.
pub(super) fn is_configured(url: &Url, pair: &str) -> bool {
    url.query.as_ref().is_some_and(|own| own.split('&').any(|own| own == pair))
}

/// Servers differ in what they decode before they resolve `..`, so this assumes the worst of each
/// segment.
fn climbs_out(path: &str) -> bool {
    if !path.contains(['.', '%']) {
        return false;
    }
    let mut depth = 0_usize;
    for segment in path.split('/') {
        let decoded = percent_decode_str(segment).decode_utf8_lossy();
        let mut parts = decoded.split(['/', '\\']).map(|part| part.split([';', '#', '\0']).next().unwrap_or_default());
        let ups = parts.clone().filter(|part| *part == "..").count();
        if ups > depth {
            return true;
        }
        depth -= ups;
        if ups == 0 && parts.any(|part| !matches!(part, "" | ".")) {
            depth += 1;
        }
    }
    false
}
