//! Builds a JSON Patch that only adds. The pod is never rewritten, so fields that this version
//! does not know survive.

use serde_json::{Value, json};

pub struct Patch<'a> {
    pod: &'a Value,
    pub operations: Vec<Value>,
}

/// The list at `pointer`, or none.
pub fn items<'a>(value: &'a Value, pointer: &str) -> &'a [Value] {
    value.pointer(pointer).and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

pub fn text<'a>(value: &'a Value, pointer: &str) -> &'a str {
    value.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
}

impl<'a> Patch<'a> {
    pub fn new(pod: &'a Value) -> Self {
        Self { pod, operations: Vec::new() }
    }

    pub fn prepend(&mut self, list: &str, new: Vec<Value>) {
        self.extend(list, new, |index| index.to_string());
    }

    pub fn append(&mut self, list: &str, new: Vec<Value>) {
        self.extend(list, new, |_| "-".to_owned());
    }

    pub fn label(&mut self, name: &str, value: &str) {
        match self.pod.pointer("/metadata/labels").and_then(Value::as_object) {
            Some(_) => self.add(&format!("/metadata/labels/{}", name.replace('/', "~1")), value.into()),
            None => self.add("/metadata/labels", json!({name: value})),
        }
    }

    fn extend(&mut self, list: &str, new: Vec<Value>, position: fn(usize) -> String) {
        let made = self.operations.iter().any(|operation| text(operation, "/path") == list);
        if made || self.pod.pointer(list).is_some_and(Value::is_array) {
            new.into_iter()
                .enumerate()
                .for_each(|(index, item)| self.add(&format!("{list}/{}", position(index)), item));
        } else if !new.is_empty() {
            self.add(list, new.into());
        }
    }

    fn add(&mut self, path: &str, value: Value) {
        self.operations.push(json!({"op": "add", "path": path, "value": value}));
    }
}
