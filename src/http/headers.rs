//! Which headers cross the proxy, and how they are written. A head is never copied or changed
//! in place: edits apply as it is written.

use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderName, HeaderValue};

/// Sets a header, or with `None` removes it.
pub type Edit<'a> = (&'a HeaderName, Option<&'a HeaderValue>);

/// How the end of a body is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// There is no body, and any `Content-Length` passes as it is.
    Absent,
    Known(u64),
    Unknown,
}

pub trait HeadersExt {
    fn text(&self, name: impl AsHeaderName) -> Option<&str>;
    /// Whether a comma-separated header has this token, in any case.
    fn lists(&self, name: impl AsHeaderName, token: &str) -> bool;
    fn content_length(&self) -> Option<u64>;
    /// `Content-Type` without its parameters.
    fn media_type(&self) -> &str;
}

impl HeadersExt for HeaderMap {
    fn text(&self, name: impl AsHeaderName) -> Option<&str> {
        self.get(name)?.to_str().ok()
    }

    fn lists(&self, name: impl AsHeaderName, token: &str) -> bool {
        self.get_all(name).iter().any(|value| tokens(value).any(|listed| listed.eq_ignore_ascii_case(token.as_bytes())))
    }

    fn content_length(&self) -> Option<u64> {
        number(tokens(self.get(header::CONTENT_LENGTH)?).next()?)
    }

    fn media_type(&self) -> &str {
        let value = self.text(header::CONTENT_TYPE).unwrap_or_default();
        value.bytes().position(|byte| byte == b';').and_then(|end| value.get(..end)).unwrap_or(value).trim_ascii()
    }
}

/// Digits alone: `parse` would take a sign too.
pub(super) fn number(digits: &[u8]) -> Option<u64> {
    let shift_in = |sum: u64, digit: &u8| sum.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into());
    digits.iter().try_fold(0, shift_in).filter(|_| !digits.is_empty())
}

fn tokens(value: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    value.as_bytes().split(|byte| *byte == b',').map(<[u8]>::trim_ascii)
}

/// A head's headers on their way to the next hop.
pub(super) struct Crossing<'a> {
    pub headers: &'a HeaderMap,
    pub edits: &'a [Edit<'a>],
    pub length: Length,
}

impl Crossing<'_> {
    /// `spellings` gives the names as they arrived, in the map's order; HTTP/2 has none.
    pub fn write_h1<'s>(&self, mut spellings: impl Iterator<Item = &'s [u8]>, out: &mut Vec<u8>) {
        let passes = self.filter();
        let mut in_cookies = false;
        for (name, value) in self.headers {
            let spelling = spellings.next();
            if !passes(name) {
                continue;
            }
            // HTTP/2 may split `Cookie`, and HTTP/1.1 wants it whole.
            let is_crumb = spelling.is_none() && name == header::COOKIE;
            if std::mem::replace(&mut in_cookies, is_crumb) && is_crumb {
                out.truncate(out.len() - 2);
                put(out, [b"; ", value.as_bytes(), b"\r\n"]);
            } else {
                put_header(out, spelling.unwrap_or(name.as_ref()), value.as_bytes());
            }
        }
        for (name, value) in self.added() {
            put_header(out, name.as_ref(), value.as_bytes());
        }
        if let Length::Known(length) = self.length {
            put_header(out, b"Content-Length", itoa::Buffer::new().format(length).as_bytes());
        }
    }

    pub fn to_h2(&self) -> HeaderMap {
        let passes = self.filter();
        let mut map = HeaderMap::with_capacity(self.headers.len() + self.edits.len());
        for (name, value) in self.headers.iter().filter(|(name, _)| passes(name)).chain(self.added()) {
            map.append(name, value.clone());
        }
        if let Length::Known(length) = self.length {
            map.insert(header::CONTENT_LENGTH, length.into());
        }
        map
    }

    fn added(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        self.edits
            .iter()
            .filter(|(name, _)| **name != header::HOST)
            .filter_map(|(name, value)| Some((*name, (*value)?)))
    }

    fn filter(&self) -> impl Fn(&HeaderName) -> bool {
        let is_name =
            |token: &[u8]| !token.eq_ignore_ascii_case(b"keep-alive") && !token.eq_ignore_ascii_case(b"close");
        let names_more = self.headers.get_all(header::CONNECTION).iter().flat_map(tokens).any(is_name);
        move |name| match name.as_str() {
            "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authorization"
            | "proxy-authenticate"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
            | "expect"
            | "host" => false,
            "content-length" => self.length == Length::Absent,
            text if names_more && self.headers.lists(header::CONNECTION, text) => false,
            _ => self.edits.iter().all(|(edited, _)| *edited != name),
        }
    }
}

pub(super) fn put<const N: usize>(out: &mut Vec<u8>, parts: [&[u8]; N]) {
    parts.into_iter().for_each(|part| out.extend_from_slice(part));
}

pub(super) fn put_header(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    put(out, [name, b": ", value, b"\r\n"]);
}

/// The host that a request names, in either version of HTTP.
pub fn authority(head: &http::request::Parts) -> Option<&str> {
    head.uri.authority().map(|authority| authority.as_str()).or_else(|| head.headers.text(header::HOST))
}
