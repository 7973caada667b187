//! Fits a reply into a response whose head has gone out already, to keep the caller waiting.

use bytes::Bytes;
use http::StatusCode;

use crate::exchange::{Attempt, Held, decompress};
use crate::http::HeadersExt;
use crate::policy::Allowance;
use crate::protocol::{Call, Dialect, Finding, Framing, Problem, Splitter, Trouble, llm, mcp};

/// A body that can follow a 200 with this media type. `None` if there is none, and the response must
/// be aborted: an LLM's error in a 200 would be taken for an answer.
pub async fn of(held: &Held, media_type: &str, original: &Attempt<'_>, call: &Call) -> Option<Bytes> {
    let (head, _) = held.head.as_ref()?;
    let mut allowance = Allowance::new(original.limits());
    let body = decompress::whole(&head.headers, held.pieces.concat().into(), |size| allowance.resize(size)).await;
    let body = body.unwrap_or_default();
    let circuit = original.route.upstream.narrowest_circuit(call.subject.as_ref());
    let problem = Problem {
        trouble: Trouble::UpstreamStatus(head.status.as_u16()),
        upstream: &circuit.upstream,
        circuit: &circuit.name,
        subject: call.subject.as_ref(),
    };
    let sent_framing = Framing::of(media_type);
    let held_framing = Framing::of(head.headers.media_type());

    if let Some(rpc) = &call.rpc {
        let message = find_response(body, held_framing)
            .unwrap_or_else(|| mcp::error_message(rpc, &problem, &original.route.home().mcp));
        return Some(Allowance::charge(if sent_framing.is_some() { mcp::as_event(&message) } else { message }));
    }
    let Dialect::Llm(api) = original.description.dialect else { return None };
    let is_whole = head.status == StatusCode::OK && held.is_whole;
    if is_whole && held_framing == sent_framing && llm::read_body(api, call.operation?, &body) == Finding::Answered {
        return Some(Allowance::charge(body));
    }
    let framing = sent_framing?;
    Some(api.error_as_event(&body, framing).unwrap_or_else(|| api.error_event(&problem, framing)))
}

/// The JSON-RPC response in a body, which may be a stream with other messages in it.
fn find_response(body: Bytes, framing: Option<Framing>) -> Option<Bytes> {
    let Some(framing) = framing else { return if mcp::answered_id(&body).is_some() { Some(body) } else { None } };
    let mut splitter = Splitter::new(framing);
    splitter.push(body);
    while let Some(raw) = splitter.next_event() {
        let data = framing.parse(&raw).data;
        if mcp::answered_id(&data).is_some() {
            return Some(data.into_owned().into());
        }
    }
    None
}
