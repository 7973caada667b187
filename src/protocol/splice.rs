//! A small change to a body, which can be taken back without keeping a second copy.

use std::ops::Range;

use bytes::Bytes;

pub struct Splice {
    pub span: Range<usize>,
    pub text: Vec<u8>,
}

impl Splice {
    /// The changed body, and the splice that undoes the change.
    pub fn apply(&self, body: &[u8]) -> Option<(Bytes, Self)> {
        let Range { start, end } = self.span;
        let changed = [body.get(..start)?, &self.text, body.get(end..)?].concat();
        let undo = Self { span: start..start + self.text.len(), text: body.get(start..end)?.to_vec() };
        Some((changed.into(), undo))
    }
}
