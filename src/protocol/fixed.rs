//! Puts a configured answer into the caller's protocol.

use bytes::Bytes;
use http::{HeaderValue, Response, header};

use super::json::Json;
use super::{Answer, Call, Dialect, mcp};
use crate::config::Fixed;
use crate::http::json_response;

/// `None` if the answer makes no sense for this call, such as text for an embedding.
pub fn respond(fixed: &Fixed, dialect: Dialect, call: &Call, path: &str) -> Option<Response<Bytes>> {
    let text = String::from_utf8_lossy(&fixed.body);
    let is_json = Json::new(&fixed.body).fields([]).is_some() || Json::new(&fixed.body).each_element(drop).is_some();
    let (media_type, body) = match (dialect, &call.rpc, &call.subject) {
        (_, Some(rpc), _) => return Some(json_response(http::StatusCode::OK, mcp::fixed_result(rpc, &text)?)),
        (Dialect::Mcp, ..) => return None,
        (Dialect::Llm(api), _, Some(model))
            if !is_json && fixed.content_type.is_none() && fixed.status.is_success() =>
        {
            (api.say)(&super::llm::Saying {
                text: &text,
                model: &model.name,
                path,
                streams: call.answer == Answer::FirstToken,
            })?
        }
        // A client that asked for a stream would take this for an empty one.
        _ if call.answer == Answer::FirstToken && fixed.content_type.is_none() && fixed.status.is_success() => {
            return None;
        }
        _ => (if is_json { "application/json" } else { "text/plain; charset=utf-8" }, text.into_owned().into()),
    };
    let mut response = json_response(fixed.status, body);
    let media_type = fixed.content_type.clone().unwrap_or(HeaderValue::from_static(media_type));
    response.headers_mut().insert(header::CONTENT_TYPE, media_type);
    Some(response)
}
