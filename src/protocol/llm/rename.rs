//! Points a call at another model, for a fallback. Nothing but the name changes.

use http::HeaderMap;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::ModelIn;
use super::request::{DEFAULT_MODEL, follow, recognise};
use crate::config::Protocol;
use crate::protocol::Splice;
use crate::protocol::json::Json;
use crate::protocol::multipart::Form;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'@');

/// `target` is a path with its query. It stays as it is if it names no model.
pub fn rename_in_path(target: &mut String, model: &str) {
    let Some(ModelIn::Path(old)) = find_name(target) else { return };
    let start = old.as_ptr().addr() - target.as_ptr().addr();
    let span = start..start + old.len();
    target.replace_range(span, &utf8_percent_encode(model, ESCAPED).to_string());
}

/// `None` if the body needs no change.
pub fn rename_in_body(target: &str, headers: &HeaderMap, body: &[u8], model: &str) -> Option<Splice> {
    if model.starts_with(DEFAULT_MODEL) {
        return None;
    }
    let place = find_name(target);
    let keys = if let Some(ModelIn::Body(keys)) = place { keys } else { &["model"] };
    let root = Json::new(body);
    let quoted = serde_json::Value::from(model).to_string();
    let (span, text) = match (Form::new(headers, body), follow(root, keys)) {
        (Some(form), _) => form.setting("model", model)?,
        (None, Some(old)) if old.as_str().as_deref() == Some(model) => return None,
        (None, Some(old)) => (old.span_in(body), quoted),
        (None, None) if matches!(place, Some(ModelIn::Path(_))) || !root.has_content() => return None,
        (None, None) => {
            let after_brace = root.span_in(body).start + 1;
            (after_brace..after_brace, format!(r#""model":{quoted},"#))
        }
    };
    Some(Splice { span, text: text.into() })
}

fn find_name(target: &str) -> Option<ModelIn<'_>> {
    let path = target.split('?').next()?;
    Some(recognise(path, Protocol::Auto)?.model)
}
