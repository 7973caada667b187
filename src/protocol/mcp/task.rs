//! Tasks: a tool answers at once with a task's id, and its result comes later.

use compact_str::CompactString;

use super::errors;
use crate::protocol::json::Json;
use crate::protocol::{Finding, Signal};

#[derive(Clone, Debug, PartialEq)]
pub struct TaskId(CompactString);

impl TaskId {
    pub fn new(value: Json) -> Option<Self> {
        Some(Self(value.as_str()?.into()))
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

/// `None` while the task is still going on.
pub(super) fn read_status(task: Json) -> Option<Signal> {
    let [id, status, message, result, error] = task.fields(["taskId", "status", "statusMessage", "result", "error"])?;
    let is_tool_error = result.and_then(|result| result.get("isError")).and_then(Json::as_bool) == Some(true);
    let finding = match &*status?.as_str()? {
        "completed" | "failed" if is_tool_error => Finding::ToolError,
        "completed" => Finding::Answered,
        "failed" => match error.filter(|error| error.get("code").is_some()) {
            Some(error) => errors::classify(error),
            None => errors::internal(message),
        },
        "cancelled" => Finding::Nothing("the task was cancelled"),
        _ => return None,
    };
    Some(Signal::TaskEnded(TaskId::new(id?)?, finding))
}
