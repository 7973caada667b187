//! Which of a request's headers are signed. The proxy must not change those.

use http::header;
use http::request::Parts;

/// Every scheme lists the signed headers by name: SigV4 in `Authorization` or the query, RFC 9421
/// in `Signature-Input`, and gateways in headers such as `X-Ca-Signature-Headers`.
pub fn covers(request: &Parts, header: &str) -> bool {
    let lists = |text: &[u8]| {
        let mut names = text.split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'-');
        names.any(|name| name.eq_ignore_ascii_case(header.as_bytes()))
    };
    let mut signatures =
        request.headers.iter().filter(|(name, _)| **name == header::AUTHORIZATION || name.as_str().contains("sign"));
    if signatures.any(|(_, value)| lists(value.as_bytes())) {
        return true;
    }
    let mut parameters = url::form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
    parameters.any(|(name, value)| name.to_ascii_lowercase().contains("sign") && lists(value.as_bytes()))
}
