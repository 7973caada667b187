//! Reads what a server sends, as a JSON body or as the data of an event.

use super::Id;
use crate::protocol::json::Json;
use crate::protocol::{Finding, Signal};

pub fn read_messages(text: &[u8], mut signal: impl FnMut(Signal)) {
    let root = Json::new(text);
    let mut each = |message| read(message).into_iter().for_each(&mut signal);
    if root.is_array() {
        root.each_element(each);
    } else {
        each(root);
    }
}

fn read(message: Json) -> Option<Signal> {
    let [id, method, params, result, error] = message.fields(["id", "method", "params", "result", "error"])?;
    let id = id.and_then(Id::new);
    if let Some(method) = method {
        return match &*method.as_str()? {
            "elicitation/create" | "sampling/createMessage" => Some(Signal::Question(id?)),
            "notifications/progress" => Some(Signal::Progress(Id::new(params?.get("progressToken")?)?)),
            "notifications/cancelled" => Some(Signal::Withdrawn(Id::new(params?.get("requestId")?)?)),
            _ => None,
        };
    }
    let finding = match error.filter(|error| !error.is_null()) {
        Some(error) => Finding::RpcError(error.get("code").and_then(Json::as_f64).map_or(0, |code| code as i32)),
        None if is_tool_error(result?) => Finding::ToolError,
        None => Finding::Answered,
    };
    // A server that could not tell which request failed answers with a null id.
    Some(id.map_or(Signal::End(finding), |id| Signal::Response(id, finding)))
}

/// The id, if the message is one response.
pub fn answered_id(message: &[u8]) -> Option<Id> {
    if let Signal::Response(id, _) = read(Json::new(message))? { Some(id) } else { None }
}

fn is_tool_error(result: Json) -> bool {
    result.get("isError").and_then(Json::as_bool) == Some(true)
}

/// Whether a response that is too large to read has this id, judged by its two ends. Servers put
/// the id before the result or at the very end.
pub fn ends_show(id: &Id, beginning: &[u8], end: &[u8]) -> bool {
    let compact = |bytes: &[u8]| String::from_utf8_lossy(bytes).split_whitespace().collect::<String>();
    let (member, beginning, end) = (compact(format!(r#""id":{id}"#).as_bytes()), compact(beginning), compact(end));
    let envelope = beginning.split_once(r#""result":"#).or_else(|| beginning.split_once(r#""error":"#));
    envelope.is_some_and(|(envelope, _)| {
        envelope.contains(&format!("{member},"))
            || [r"}", r#","jsonrpc":"2.0"}"#].iter().any(|close| end.ends_with(&format!("{member}{close}")))
    })
}

/// A response's result, unless it only says how to go on: by answering a question, or with a task.
pub fn lasting_result(message: &[u8]) -> Option<&[u8]> {
    let result = Json::new(message).get("result")?;
    let [kind, task] = result.fields(["resultType", "task"])?;
    (task.is_none() && kind.is_none_or(|kind| kind.raw() == br#""complete""#)).then(|| result.raw())
}
