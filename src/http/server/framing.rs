//! Checks that a request can be read in only one way. Pingora repairs some heads that two servers
//! could read differently, which is how requests are smuggled. Refusing them is safer.

use http::header;
use pingora_core::protocols::http::v1::server::HttpSession;

use crate::http::headers::number;
use crate::http::reader::Reader;
use crate::http::{Error, Length, MAX_HEAD};

/// The length of the body that follows the head which `session` has just read.
pub fn check(session: &HttpSession, head_size: usize) -> Result<Length, Error> {
    if head_size > MAX_HEAD {
        return Err(Error::TooLarge("head"));
    }
    // Pingora escapes an illegal request line, after which the head's length is not where the body begins.
    let as_parsed = session.get_headers_raw_bytes();
    if !Reader::of(session.stream()).with_recorded(|as_sent| as_sent.starts_with(&as_parsed)) {
        return Err(Error::Malformed("the request line has illegal characters"));
    }
    let headers = &session.req_header().headers;
    let mut codings = headers.get_all(header::TRANSFER_ENCODING).iter();
    if let Some(coding) = codings.next() {
        let is_only_chunked = coding.as_bytes().eq_ignore_ascii_case(b"chunked") && codings.next().is_none();
        if !is_only_chunked || has_content_length(&as_parsed) {
            return Err(Error::Malformed("Transfer-Encoding is not a lone `chunked`"));
        }
        return Ok(Length::Unknown);
    }
    let mut lengths = headers.get_all(header::CONTENT_LENGTH).iter();
    let Some(length) = lengths.next() else { return Ok(Length::Absent) };
    match (number(length.as_bytes()), lengths.next()) {
        (Some(length), None) => Ok(Length::Known(length)),
        _ => Err(Error::Malformed("Content-Length is not one number")),
    }
}

/// Looks at the raw head, since Pingora drops this header from one that is chunked.
fn has_content_length(raw_head: &[u8]) -> bool {
    const NAME: &[u8] = b"content-length:";
    let mut lines = raw_head.split(|byte| *byte == b'\n');
    lines.any(|line| line.get(..NAME.len()).is_some_and(|name| name.eq_ignore_ascii_case(NAME)))
}
