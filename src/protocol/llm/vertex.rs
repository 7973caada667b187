//! Google's Vertex AI. Its own models speak Gemini's API. Partners' models keep their makers'
//! formats behind `rawPredict`: Anthropic's for Claude, and OpenAI's for the others.

use super::{Api, ModelIn, Operation, anthropic, gemini, openai};
use crate::config::Protocol;
use crate::protocol::clue::Meaning::UnknownName;
use crate::protocol::clue::Vocabulary;

const ALSO_SERVED: &[Protocol] = &[Protocol::Gemini, Protocol::Openai];

pub const GOOGLE: Api = Api {
    protocol: Protocol::Vertex,
    also_serves: ALSO_SERVED,
    read_path: |path| {
        if path.contains("/publishers/") || path.contains("/locations/") { gemini::read_path(path) } else { None }
    },
    errors: Vocabulary { codes: &[], messages: &[(UnknownName, &["publisher model * not found"])], classes: &[] },
    ..gemini::API
};

pub const PARTNERS: Api = Api {
    protocol: Protocol::Vertex,
    also_serves: ALSO_SERVED,
    operations: &[Operation::new(":rawPredict"), Operation::new(":streamRawPredict").streams()],
    // Anthropic counts tokens at a path like a model's.
    read_path: |path| gemini::read_path(path).filter(|model| !matches!(model, ModelIn::Path("count-tokens"))),
    read_event: |event| (anthropic::API.read_event)(event).or_else(|| (openai::API.read_event)(event)),
    errors: Vocabulary { codes: &[], messages: &[], classes: &[] },
    ..anthropic::API
};
