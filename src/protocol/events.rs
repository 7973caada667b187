//! Cuts a stream into whole events, however it was split on the way. The pieces that come out,
//! joined, are exactly the bytes that went in.

use std::borrow::Cow;

use bytes::{Bytes, BytesMut};

use super::eventstream;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// Server-sent events.
    Sse,
    /// A JSON value on each line.
    Lines,
    /// Amazon's binary frames.
    Amazon,
}

pub struct Splitter {
    framing: Framing,
    /// What has been scanned of an event that is not whole yet.
    held: BytesMut,
    fresh: Bytes,
    in_line: bool,
    after_cr: bool,
    frames: eventstream::Boundaries,
}

#[derive(Debug, Default, PartialEq)]
pub struct Event<'a> {
    pub name: &'a [u8],
    pub data: Cow<'a, [u8]>,
    pub id: Option<&'a [u8]>,
    pub has_retry: bool,
    /// A frame that says that it is an exception.
    pub is_error: bool,
}

impl Framing {
    pub fn of(media_type: &str) -> Option<Self> {
        let known = [
            ("text/event-stream", Self::Sse),
            ("application/x-ndjson", Self::Lines),
            (eventstream::MEDIA_TYPE, Self::Amazon),
        ];
        known.into_iter().find(|(name, _)| media_type.eq_ignore_ascii_case(name)).map(|(_, framing)| framing)
    }

    pub fn parse(self, raw: &[u8]) -> Event<'_> {
        if self == Self::Amazon {
            return eventstream::parse(raw).unwrap_or_default();
        }
        // Gemini reports an error in mid-stream as bare JSON.
        if self == Self::Lines || raw.starts_with(b"{") {
            return Event { data: raw.trim_ascii().into(), ..Event::default() };
        }
        let mut event = Event::default();
        let mut data = None::<Cow<[u8]>>;
        let mut rest = raw.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(raw);
        while !rest.is_empty() {
            let (line, after) = rest.split_at(memchr::memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()));
            rest = after.get(1..).unwrap_or_default();
            let (field, value) = line.split_at(line.iter().position(|byte| *byte == b':').unwrap_or(line.len()));
            let value = value.strip_prefix(b": ").or(value.get(1..)).unwrap_or_default();
            match (field, &mut data) {
                (b"data", None) => data = Some(value.into()),
                (b"data", Some(earlier)) => earlier.to_mut().extend(b"\n".iter().chain(value)),
                (b"event", _) => event.name = value,
                (b"id", _) => event.id = Some(value),
                (b"retry", _) => event.has_retry = true,
                _ => {}
            }
        }
        Event { data: data.unwrap_or_default(), ..event }
    }
}

impl Splitter {
    pub fn new(framing: Framing) -> Self {
        let frames = eventstream::Boundaries::default();
        Self { framing, held: BytesMut::new(), fresh: Bytes::new(), in_line: false, after_cr: false, frames }
    }

    /// Take every event before the next push.
    pub fn push(&mut self, piece: Bytes) {
        self.fresh = piece;
    }

    pub fn next_event(&mut self) -> Option<Bytes> {
        let Some(end) = self.find_end() else {
            self.held.extend_from_slice(&std::mem::take(&mut self.fresh));
            return None;
        };
        let tail = if end == self.fresh.len() { std::mem::take(&mut self.fresh) } else { self.fresh.split_to(end) };
        if self.held.is_empty() {
            return Some(tail);
        }
        self.held.extend_from_slice(&tail);
        Some(self.take_rest())
    }

    pub fn held(&self) -> usize {
        self.held.len()
    }

    /// The beginning of an event that has not ended.
    pub fn take_rest(&mut self) -> Bytes {
        std::mem::take(&mut self.held).freeze()
    }

    fn find_end(&mut self) -> Option<usize> {
        match self.framing {
            Framing::Sse => self.find_blank_line(),
            Framing::Lines => memchr::memchr(b'\n', &self.fresh).map(|at| at + 1),
            Framing::Amazon => self.frames.find_end(&self.fresh),
        }
    }

    fn find_blank_line(&mut self) -> Option<usize> {
        let first = *self.fresh.first()?;
        let mut at = usize::from(std::mem::take(&mut self.after_cr) && first == b'\n');
        if at == 1 && self.held.is_empty() {
            return Some(1);
        }
        // A lone comment is a keep-alive, and need not be followed by a blank line.
        let is_comment = self.held.first().unwrap_or(&first) == &b':';
        loop {
            let rest = self.fresh.get(at..)?;
            let Some(length) = memchr::memchr2(b'\n', b'\r', rest) else {
                self.in_line |= !rest.is_empty();
                return None;
            };
            let ending = rest.get(length..)?;
            at += length + if ending.starts_with(b"\r\n") { 2 } else { 1 };
            self.after_cr = ending == b"\r";
            let is_blank = !std::mem::take(&mut self.in_line) && length == 0;
            if is_blank || is_comment {
                return Some(at);
            }
        }
    }
}
