//! Builds a JSON Patch that only adds. The pod is never rewritten, so fields that this version
//! does not know survive.

use json_patch::jsonptr::PointerBuf;
use json_patch::{AddOperation, PatchOperation};
use serde_json::{Value, json};

pub struct Patch<'a> {
    pod: &'a Value,
    operations: Vec<PatchOperation>,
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
        let labels = PointerBuf::from_tokens(["metadata", "labels"]);
        if self.pod.pointer(labels.as_str()).is_some_and(Value::is_object) {
            self.add(labels.with_trailing_token(name), value.into());
        } else {
            self.add(labels, json!({name: value}));
        }
    }

    pub fn finish(self) -> json_patch::Patch {
        json_patch::Patch(self.operations)
    }

    /// A list that the pod lacks must be added whole, once.
    fn extend(&mut self, list: &str, new: Vec<Value>, position: fn(usize) -> String) {
        let path = PointerBuf::from_tokens(list.split('/').skip(1));
        let is_added = self.operations.iter().any(|operation| operation.path() == list);
        if is_added || self.pod.pointer(list).is_some_and(Value::is_array) {
            for (index, item) in new.into_iter().enumerate() {
                self.add(path.with_trailing_token(position(index)), item);
            }
        } else if !new.is_empty() {
            self.add(path, new.into());
        }
    }

    fn add(&mut self, path: PointerBuf, value: Value) {
        self.operations.push(PatchOperation::Add(AddOperation { path, value }));
    }
}
