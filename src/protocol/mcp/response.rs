//! Reads what a server sends, as a JSON body or as the data of an event.

use super::{Id, TaskId, errors, task};
use crate::protocol::json::Json;
use crate::protocol::{Finding, Signal};

pub fn read_messages(text: &[u8], mut signal: impl FnMut(Signal)) {
    let root = Json::new(text);
    if root.is_array() {
        root.each_element(|message| read(message, &mut signal).unwrap_or_default());
    } else {
        read(root, &mut signal);
    }
}

fn read(message: Json, signal: &mut impl FnMut(Signal)) -> Option<()> {
    let [id, method, params, result, error] = message.fields(["id", "method", "params", "result", "error"])?;
    let id = id.and_then(Id::new);
    if let Some(method) = method {
        signal(match &*method.as_str()? {
            "elicitation/create" | "sampling/createMessage" => Signal::Question(id?),
            "notifications/progress" => Signal::Progress(Id::new(params?.get("progressToken")?)?),
            "notifications/cancelled" => Signal::Withdrawn(Id::new(params?.get("requestId")?)?),
            "notifications/tasks" | "notifications/tasks/status" => task::read_status(params?)?,
            _ => return None,
        });
        return Some(());
    }
    // Servers in some languages write a blank `error` beside the result.
    let has_result = result.is_some_and(|result| !result.is_null());
    let finding = match error.filter(|error| !error.is_null() && (!has_result || !errors::is_blank(*error))) {
        Some(error) => errors::classify(error),
        None => read_result(id.as_ref(), result?, signal),
    };
    // A server that could not tell which request failed answers with a null id.
    signal(id.map_or(Signal::End(finding), |id| Signal::Response(id, finding)));
    Some(())
}

fn read_result(id: Option<&Id>, result: Json, signal: &mut impl FnMut(Signal)) -> Finding {
    let [is_error, kind, nested_task, task_id] =
        result.fields(["isError", "resultType", "task", "taskId"]).unwrap_or_default();
    let kind = kind.map(Json::raw);
    if kind == Some(b"\"input_required\"") {
        return Finding::Nothing("the server asks for input");
    }
    // Revision 2025-11-25 puts a new task in a member of its own.
    let new_task = if kind == Some(b"\"task\"") && task_id.is_some() { Some(result) } else { nested_task };
    if let Some(task) = new_task
        && let Some((id, task_id)) = id.zip(task.get("taskId").and_then(TaskId::new))
    {
        signal(Signal::TaskCreated(id.clone(), task_id));
        task::read_status(task).into_iter().for_each(signal);
        return Finding::Nothing("the server has started a task");
    }
    if task_id.is_some() {
        task::read_status(result).into_iter().for_each(signal);
    }
    if is_error.and_then(Json::as_bool) == Some(true) { Finding::ToolError } else { Finding::Answered }
}

/// The id, if the message is one response.
pub fn answered_id(message: &[u8]) -> Option<Id> {
    let mut answered = None;
    read(Json::new(message), &mut |signal| {
        if let Signal::Response(id, _) = signal {
            answered = Some(id);
        }
    });
    answered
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
