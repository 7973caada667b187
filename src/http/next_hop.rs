//! Which headers cross the proxy, and how they are written. A head is never copied or changed
//! in place: edits apply as it is written.

use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::headers::tokens;
use super::{HeadersExt, Length};

/// Sets a header, or with `None` removes it.
pub type Edit<'a> = (&'a HeaderName, Option<&'a HeaderValue>);

/// A message's headers as the next hop is to get them.
pub(super) struct NextHop<'a> {
    headers: &'a HeaderMap,
    edits: &'a [Edit<'a>],
    length: Length,
    /// Whether `Connection` names headers that are for this hop only.
    connection_names_headers: bool,
}

impl<'a> NextHop<'a> {
    pub fn new(headers: &'a HeaderMap, edits: &'a [Edit<'a>], length: Length) -> Self {
        let is_name =
            |token: &[u8]| !token.eq_ignore_ascii_case(b"keep-alive") && !token.eq_ignore_ascii_case(b"close");
        let connection_names_headers = headers.get_all(header::CONNECTION).iter().flat_map(tokens).any(is_name);
        Self { headers, edits, length, connection_names_headers }
    }

    /// `spellings` gives the names as they arrived, in the map's order; HTTP/2 has none.
    pub fn write_http1<'s>(&self, mut spellings: impl Iterator<Item = &'s [u8]>, out: &mut Vec<u8>) {
        let mut follows_cookie = false;
        for (name, value) in self.headers {
            let spelling = spellings.next();
            if !self.passes(name) {
                continue;
            }
            // HTTP/2 may split `Cookie`, and HTTP/1.1 wants it whole.
            let is_split_cookie = spelling.is_none() && name == header::COOKIE;
            if is_split_cookie && follows_cookie {
                out.truncate(out.len() - b"\r\n".len());
                put(out, [b"; ", value.as_bytes(), b"\r\n"]);
            } else {
                put_header(out, spelling.unwrap_or(name.as_ref()), value.as_bytes());
            }
            follows_cookie = is_split_cookie;
        }
        for (name, value) in self.added() {
            put_header(out, name.as_ref(), value.as_bytes());
        }
        if let Length::Known(length) = self.length {
            put_header(out, b"Content-Length", itoa::Buffer::new().format(length).as_bytes());
        }
    }

    pub fn to_map(&self) -> HeaderMap {
        let mut map = HeaderMap::with_capacity(self.headers.len() + self.edits.len());
        for (name, value) in self.headers.iter().filter(|(name, _)| self.passes(name)).chain(self.added()) {
            map.append(name, value.clone());
        }
        if let Length::Known(length) = self.length {
            map.insert(header::CONTENT_LENGTH, length.into());
        }
        map
    }

    /// `Host` is left to whoever writes the request line.
    fn added(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        let edits = self.edits.iter().filter(|(name, _)| **name != header::HOST);
        edits.filter_map(|(name, value)| Some((*name, (*value)?)))
    }

    fn passes(&self, name: &HeaderName) -> bool {
        match name.as_str() {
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
            text if self.connection_names_headers && self.headers.lists(header::CONNECTION, text) => false,
            _ => self.edits.iter().all(|(edited, _)| *edited != name),
        }
    }
}

pub(super) fn put<const N: usize>(out: &mut Vec<u8>, parts: [&[u8]; N]) {
    for part in parts {
        out.extend_from_slice(part);
    }
}

pub(super) fn put_header(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    put(out, [name, b": ", value, b"\r\n"]);
}
