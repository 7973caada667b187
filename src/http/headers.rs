//! Reads the headers that say how a message is framed, and where it is going.

use http::header::{self, AsHeaderName};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Version};

/// How the end of a body is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// There is no body, and any `Content-Length` passes as it is.
    Absent,
    Known(u64),
    Unknown,
}

impl Length {
    pub fn known(self) -> Option<u64> {
        if let Self::Known(length) = self { Some(length) } else { None }
    }

    pub fn is_empty(self) -> bool {
        matches!(self, Self::Absent | Self::Known(0))
    }
}

pub trait HeadersExt {
    fn text(&self, name: impl AsHeaderName) -> Option<&str>;
    /// Whether a comma-separated header has this token, in any case.
    fn lists(&self, name: impl AsHeaderName, token: &str) -> bool;
    fn content_length(&self) -> Option<u64>;
    /// `Content-Type` without its parameters.
    fn media_type(&self) -> &str;
    /// Whether the body is sound, a picture or a film.
    fn is_media(&self) -> bool;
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

    fn is_media(&self) -> bool {
        let kind = self.media_type().split('/').next().unwrap_or_default();
        ["audio", "image", "video"].iter().any(|media| kind.eq_ignore_ascii_case(media))
    }
}

/// Digits alone: `parse` would take a sign too.
pub(super) fn number(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    let mut sum: u64 = 0;
    for digit in digits {
        sum = sum.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into())?;
    }
    Some(sum)
}

pub(super) fn tokens(value: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    value.as_bytes().split(|byte| *byte == b',').map(<[u8]>::trim_ascii)
}

/// The host that a request names, in either version of HTTP.
pub fn authority(head: &Parts) -> Option<&str> {
    head.uri.authority().map(|authority| authority.as_str()).or_else(|| head.headers.text(header::HOST))
}

/// The protocol that a request asks to switch to. An offer of h2c is ignored, as servers may:
/// accepting it would hide the calls that follow.
pub(super) fn upgrade(head: &Parts) -> Option<&HeaderValue> {
    if head.method != Method::GET || head.version != Version::HTTP_11 {
        return None;
    }
    let protocol = head.headers.get(header::UPGRADE)?;
    let asks = head.headers.lists(header::CONNECTION, "upgrade") && !head.headers.lists(header::UPGRADE, "h2c");
    if asks && !head.headers.contains_key(header::TRANSFER_ENCODING) { Some(protocol) } else { None }
}

pub fn asks_to_upgrade(head: &Parts) -> bool {
    upgrade(head).is_some()
}
