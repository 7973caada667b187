//! A request that names its whole URL, as those to a forward proxy do.

/// The same request with its URL's host as `Host`, if it is in absolute form and the two differ.
/// Pingora refuses that, but a proxy must go by the URL (RFC 9112, 3.2.2).
pub fn with_host_of_url(raw: &[u8]) -> Option<Vec<u8>> {
    let mut headers = vec![httparse::EMPTY_HEADER; 256];
    let mut request = httparse::Request::new(&mut headers);
    if !request.parse(raw).ok()?.is_complete() {
        return None;
    }
    let url: http::Uri = request.path?.parse().ok()?;
    let authority = url.authority()?.as_str().as_bytes();
    let host = request.headers.iter().find(|header| header.name.eq_ignore_ascii_case("host"))?.value;
    if url.scheme().is_none() || host == authority {
        return None;
    }
    // `host` is a slice of `raw`, so their addresses give its offset.
    let (before, rest) = raw.split_at_checked(host.as_ptr().addr().checked_sub(raw.as_ptr().addr())?)?;
    Some([before, authority, rest.get(host.len()..)?].concat())
}
