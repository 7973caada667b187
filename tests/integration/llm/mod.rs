//! Calls to the OpenAI, Anthropic, Gemini and Ollama APIs.

mod circuits;
mod deadlines;
mod quota;
mod verdicts;

use crate::support::llm::Api;
use crate::support::{Answer, Reply, assert_verdicts};

/// [`assert_verdicts`] for one streamed call per row.
async fn assert_streams(api: Api, settings: &str, rows: Vec<(&str, Reply, &str)>) -> Vec<Answer> {
    let rows = rows.into_iter().map(|(name, reply, verdict)| (format!("{}-{name}", api.name()), reply, verdict));
    assert_verdicts(settings, |proxy, upstream| api.call(proxy, upstream, "small", true), rows).await
}
