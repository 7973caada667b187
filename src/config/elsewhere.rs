//! Checks a file that will run somewhere else, where its variables have values that are not
//! known here.

use super::env::Env;
use super::yaml::{Node, Value};

/// Replaces each value that needs such a variable with one that is valid in its place.
pub fn stand_in(node: &mut Node, [parent, key]: [&str; 2], env: &Env) {
    let unknown = |node: &Node| matches!(&node.value, Value::Text(text) if env.needs_variable(text));
    if unknown(node) {
        node.value = match () {
            _ if key == "url" || (parent, key) == ("egress", "proxy") => Value::Text("https://stand.in".to_owned()),
            _ if parent == "headers"
                || matches!(key, "longer_than" | "requests" | "max_concurrent" | "cached" | "respond" | "model") =>
            {
                Value::Text("1".to_owned())
            }
            _ if key == "path" => Value::Text("/".to_owned()),
            _ => Value::Null,
        };
    }
    match &mut node.value {
        Value::List(items) => {
            items.retain(|item| !unknown(item));
            items.iter_mut().for_each(|item| stand_in(item, [parent, key], env));
        }
        Value::Map(entries) => {
            entries.iter_mut().for_each(|(name, (_, node))| stand_in(node, [key, name], env));
        }
        _ => {}
    }
}
