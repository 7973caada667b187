//! Finds members in JSON without building a tree.
//!
//! Values that are not asked for are skipped by their brackets and quotes alone. There is no
//! recursion, so depth costs nothing, and a long string goes by at `memchr`'s speed.

use std::borrow::Cow;
use std::ops::Range;

/// The raw text of one value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Json<'a>(&'a [u8]);

impl<'a> Json<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self(text.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(text).trim_ascii())
    }

    pub fn raw(self) -> &'a [u8] {
        self.0
    }

    /// Where this value lies in the text that it was found in.
    pub fn span_in(self, whole: &[u8]) -> Range<usize> {
        let start = self.0.as_ptr().addr().saturating_sub(whole.as_ptr().addr());
        start..start + self.0.len()
    }

    /// The named members of an object. The last of a repeated key wins, as in most parsers.
    pub fn fields<const N: usize>(self, names: [&str; N]) -> Option<[Option<Self>; N]> {
        let mut found = [None; N];
        self.each_member(|key, value| {
            if let Some((_, slot)) = names.iter().zip(&mut found).find(|(name, _)| name.as_bytes() == key) {
                *slot = Some(value);
            }
        })?;
        Some(found)
    }

    /// A member that is there and is not null.
    pub fn get(self, name: &str) -> Option<Self> {
        let [value] = self.fields([name])?;
        value.filter(|value| !value.is_null())
    }

    /// `None` unless this is a whole object.
    pub fn each_member(self, mut visit: impl FnMut(&[u8], Self)) -> Option<()> {
        self.each_part(b'{', b'}', |rest| {
            let (key, rest) = split_value(rest)?;
            let (value, rest) = split_value(rest.strip_prefix(b":")?)?;
            match key.0 {
                [b'"', plain @ .., b'"'] if !plain.contains(&b'\\') => visit(plain, value),
                _ => visit(key.as_str()?.as_bytes(), value),
            }
            Some(rest)
        })
    }

    /// `None` unless this is a whole array.
    pub fn each_element(self, mut visit: impl FnMut(Self)) -> Option<()> {
        self.each_part(b'[', b']', |rest| {
            let (element, rest) = split_value(rest)?;
            visit(element);
            Some(rest)
        })
    }

    /// Whether this is an array with an element that fits.
    pub fn any_element(self, fits: impl Fn(Self) -> bool) -> bool {
        let mut found = false;
        self.each_element(|element| found |= fits(element));
        found
    }

    fn each_part(self, open: u8, close: u8, mut part: impl FnMut(&'a [u8]) -> Option<&'a [u8]>) -> Option<()> {
        let mut rest = self.0.strip_prefix(&[open])?.strip_suffix(&[close])?.trim_ascii();
        while !rest.is_empty() {
            rest = match part(rest)? {
                [] => break,
                [b',', more @ ..] if !more.is_empty() => more,
                _ => return None,
            };
        }
        Some(())
    }

    pub fn as_str(self) -> Option<Cow<'a, str>> {
        match self.0 {
            [b'"', plain @ .., b'"'] if !plain.contains(&b'\\') => str::from_utf8(plain).ok().map(Cow::Borrowed),
            escaped => serde_json::from_slice(escaped).ok().map(Cow::Owned),
        }
    }

    pub fn as_f64(self) -> Option<f64> {
        matches!(self.0, [b'-' | b'0'..=b'9', ..]).then(|| str::from_utf8(self.0).ok()?.parse().ok())?
    }

    pub fn as_bool(self) -> Option<bool> {
        match self.0 {
            b"true" => Some(true),
            b"false" => Some(false),
            _ => None,
        }
    }

    pub fn is_cut_short(self) -> bool {
        matches!(self.0, [b'{' | b'[', ..]) && container_end(self.0).is_none()
    }

    pub fn is_null(self) -> bool {
        self.0 == b"null"
    }

    pub fn is_array(self) -> bool {
        self.0.starts_with(b"[")
    }

    /// Whether this is anything but null, `""`, `[]` or `{}`.
    pub fn has_content(self) -> bool {
        match self.0 {
            b"null" | b"\"\"" => false,
            [b'[' | b'{', inside @ .., _] => !inside.trim_ascii().is_empty(),
            _ => true,
        }
    }
}

/// Whether a body that begins so could be a JSON object or array.
pub fn may_begin(start: &[u8]) -> bool {
    matches!(start.trim_ascii_start(), [] | [b'{' | b'[' | 0xEF, ..])
}

/// The value that `text` begins with, and what follows it.
fn split_value(text: &[u8]) -> Option<(Json<'_>, &[u8])> {
    let text = text.trim_ascii_start();
    let end = match text.first()? {
        b'"' => string_end(text, 0)?,
        b'{' | b'[' => container_end(text)?,
        _ => text.iter().position(|byte| !byte.is_ascii_alphanumeric() && !b"+-.".contains(byte)).unwrap_or(text.len()),
    };
    let (value, rest) = text.split_at_checked(end).filter(|_| end > 0)?;
    Some((Json(value), rest.trim_ascii_start()))
}

fn string_end(text: &[u8], quote: usize) -> Option<usize> {
    let mut at = quote + 1;
    // Most strings are short keys, for which a plain loop beats setting up a vector search.
    while at < quote + 24 {
        match text.get(at)? {
            b'"' => return Some(at + 1),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
    loop {
        at += memchr::memchr(b'"', text.get(at..)?)?;
        let backslashes = text.get(..at)?.iter().rev().take_while(|byte| **byte == b'\\').count();
        at += 1;
        if backslashes.is_multiple_of(2) {
            return Some(at);
        }
    }
}

fn container_end(text: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (0, 0_usize);
    loop {
        match text.get(at)? {
            b'"' => at = string_end(text, at)? - 1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth == 1 => return Some(at + 1),
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
}
