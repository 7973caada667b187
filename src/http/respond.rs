//! Whole responses of the proxy's own.

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};
use serde_json::json;

/// Marks a response as the proxy's, and says why it was given.
pub const REASON: &str = "x-fuseline-reason";

pub fn json_response(status: StatusCode, body: impl Into<Bytes>) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    if !response.body().is_empty() {
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    }
    response
}

/// The reply to a request that never became a call.
pub fn refusal(status: StatusCode, reason: &'static str, message: &str) -> Response<Bytes> {
    let mut response = json_response(status, json!({"error": reason, "message": message}).to_string());
    response.headers_mut().insert(REASON, HeaderValue::from_static(reason));
    response
}
