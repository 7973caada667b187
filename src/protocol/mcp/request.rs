//! Reads what a client sends. The body is trusted over `Mcp-Method` and `Mcp-Name`, since older
//! servers accept false ones.

use std::ops::Range;

use bytes::Bytes;
use compact_str::{CompactString, format_compact};
use http::request::Parts;
use smallvec::SmallVec;

use super::{Envelope, Id, Method, Note, Rpc, TaskId, transport};
use crate::breaker::Kind;
use crate::protocol::json::Json;
use crate::protocol::{Answer, Body, Call, Description, Dialect, Subject};

/// A larger batch is forwarded as one call.
const MAX_BATCH: usize = 1000;

/// `declared` says that the upstream speaks MCP, so that any JSON-RPC method will do.
pub fn describe(head: &Parts, body: Body, declared: bool) -> Option<Description> {
    let declared = declared || head.headers.keys().any(|name| name.as_str().starts_with("mcp-"));
    let answer = match body {
        Body::Whole(body) => match read(body, transport::is_stateless(&head.headers)) {
            Some((description, known)) if known || declared => return Some(description),
            _ => Answer::Head,
        },
        Body::TooLarge => Answer::Unread(Kind::Tool),
        Body::Beginning(_) | Body::Unread => Answer::Head,
    };
    let mut description = declared.then(|| Description::one(Dialect::Mcp, Call::new(head, answer)))?;
    if head.method == http::Method::DELETE {
        description.calls.clear();
        description.envelope.notes.push(Note::Closed);
    }
    Some(description)
}

/// Also says whether any of the methods is one of MCP's.
fn read(body: &[u8], stateless: bool) -> Option<(Description, bool)> {
    let root = Json::new(body);
    let envelope = Envelope { is_batch: root.is_array(), ..Envelope::default() };
    let mut description = Description { dialect: Dialect::Mcp, calls: SmallVec::new(), envelope };
    if !root.is_array() {
        let known = add(&mut description, root, body, stateless)?;
        return Some((description, known));
    }
    let (mut known, mut members) = (Some(false), 0);
    root.each_element(|message| {
        members += 1;
        let earlier = known.filter(|_| members <= MAX_BATCH);
        known = earlier.and_then(|earlier| Some(add(&mut description, message, body, stateless)? || earlier));
    })?;
    Some((description, known.filter(|_| members > 0)?))
}

fn add(description: &mut Description, message: Json, body: &[u8], stateless: bool) -> Option<bool> {
    let [version, id, method, params] = message.fields(["jsonrpc", "id", "method", "params"])?;
    version?;
    let envelope = &mut description.envelope;
    let Some(method) = method else {
        envelope.has_one_way = true;
        envelope.notes.extend(id.and_then(Id::new).map(Note::Replied));
        // Only MCP has its clients post responses.
        return Some(id.is_some());
    };
    let method = method.as_str()?;
    let Some(id) = id else {
        envelope.has_one_way = true;
        if method == "notifications/cancelled" {
            envelope.notes.extend(params.and_then(|params| Id::new(params.get("requestId")?)).map(Note::Cancelled));
        }
        return Some(method.starts_with("notifications/"));
    };
    let [name, meta, task] = params.and_then(|params| params.fields(["name", "_meta", "taskId"])).unwrap_or_default();
    let meta =
        meta.and_then(|meta| meta.fields(["progressToken", "traceparent", "io.modelcontextprotocol/protocolVersion"]));
    let [progress_token, trace_parent, revision] = meta.unwrap_or_default();
    let known = classify(&method);
    let name = name.and_then(Json::as_str);
    let route = route_name(&method, name.as_deref());
    let task = task.filter(|_| method.starts_with("tasks/")).and_then(TaskId::new);
    let (method, read_only) = known.unwrap_or((Method::Other, false));
    let tool = name.filter(|_| method == Method::CallTool);
    description.calls.push(Call {
        subject: tool.map(|name| Subject { kind: Kind::Tool, name: name.into() }),
        route,
        is_plain: false,
        operation: None,
        answer: Answer::Response,
        read_only,
        rpc: Some(Rpc {
            id: Id::new(id)?,
            method,
            progress_token: progress_token.and_then(Id::new),
            trace_parent: trace_parent.and_then(Json::as_str).map(Box::from),
            stateless: stateless || revision.is_some(),
            task,
            span: message.span_in(body),
        }),
    });
    Some(known.is_some())
}

/// `None` for a tool's call, and for a handshake, which speaks for the whole server.
fn route_name(method: &str, name: Option<&str>) -> Option<CompactString> {
    match (method, name) {
        ("initialize" | "server/discover", _) | ("tools/call", Some(_)) => None,
        ("prompts/get", Some(prompt)) => Some(format_compact!("{method}/{prompt}")),
        _ => Some(method.into()),
    }
}

/// One of MCP's methods, and whether it only reads.
fn classify(method: &str) -> Option<(Method, bool)> {
    Some(match method {
        "tools/call" => (Method::CallTool, false),
        // A second one only leaves an unused session behind.
        "initialize" => (Method::Initialize, true),
        "server/discover" => (Method::Discover, true),
        "subscriptions/listen" => (Method::Listen, true),
        "tasks/result" => (Method::TaskResult, true),
        "ping"
        | "tools/list"
        | "prompts/list"
        | "prompts/get"
        | "resources/list"
        | "resources/templates/list"
        | "resources/read"
        | "completion/complete"
        | "tasks/get"
        | "tasks/list" => (Method::Other, true),
        "resources/subscribe" | "resources/unsubscribe" | "logging/setLevel" | "tasks/cancel" | "tasks/update" => {
            (Method::Other, false)
        }
        _ => return None,
    })
}

/// A batch without the members at `spans`.
pub fn without(batch: &[u8], spans: &[Range<usize>]) -> Bytes {
    let mut kept = Vec::new();
    Json::new(batch)
        .each_element(|member| kept.extend((!spans.contains(&member.span_in(batch))).then(|| member.raw())));
    super::join(kept, true)
}

/// Whether a request answers the server's questions about an earlier one. Its result must not be cached.
pub fn continues_a_call(request: &[u8]) -> bool {
    let fields = Json::new(request).get("params").and_then(|params| params.fields(["inputResponses", "requestState"]));
    fields.is_some_and(|fields| fields.iter().any(Option::is_some))
}
