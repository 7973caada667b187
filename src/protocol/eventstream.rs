//! Amazon's binary event stream, in which Bedrock streams its answers.
//!
//! A frame is its own length, its headers' length and a checksum of those; then the headers, the
//! payload, and a checksum of all that. Frames are forwarded as they came, so the caller's SDK is
//! the one that verifies the checksums.

use bytes::{BufMut, Bytes};

use super::Event;

pub const MEDIA_TYPE: &str = "application/vnd.amazon.eventstream";
const PRELUDE: usize = 12;
const CHECKSUM: usize = 4;
const STRING: u8 = 7;

/// Finds where frames end, in a stream that arrives in pieces.
#[derive(Default)]
pub struct Boundaries {
    /// How much of the current frame has gone by.
    passed: usize,
    length: usize,
}

impl Boundaries {
    /// How many bytes of `piece` complete the current frame. `None` takes in all of it.
    pub fn find_end(&mut self, piece: &[u8]) -> Option<usize> {
        let unread_length = size_of::<u32>().saturating_sub(self.passed);
        for byte in piece.iter().take(unread_length) {
            self.length = self.length << 8 | usize::from(*byte);
        }
        let left = self.length.max(PRELUDE + CHECKSUM) - self.passed;
        if piece.len() < left {
            self.passed += piece.len();
            return None;
        }
        *self = Self::default();
        Some(left)
    }
}

/// `None` unless `frame` is one whole frame.
pub fn parse(frame: &[u8]) -> Option<Event<'_>> {
    let (length, rest) = frame.split_first_chunk()?;
    let (headers_length, rest) = rest.split_first_chunk()?;
    if u32::from_be_bytes(*length) as usize != frame.len() {
        return None;
    }
    let (mut headers, rest) = rest.get(CHECKSUM..)?.split_at_checked(u32::from_be_bytes(*headers_length) as usize)?;
    let mut event = Event { data: rest.get(..rest.len().checked_sub(CHECKSUM)?)?.into(), ..Event::default() };
    while !headers.is_empty() {
        match take_header(&mut headers)? {
            (b":message-type", kind) => event.is_error = kind != b"event",
            (b":event-type" | b":exception-type" | b":error-code", name) => event.name = name,
            _ => {}
        }
    }
    Some(event)
}

fn take_header<'a>(headers: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let name_length = *headers.split_off_first()?;
    let name = headers.split_off(..usize::from(name_length))?;
    let value_length = match *headers.split_off_first()? {
        0 | 1 => 0,
        2 => 1,
        3 => 2,
        4 => 4,
        5 | 8 => 8,
        6 | STRING => u16::from_be_bytes(headers.split_off(..2)?.try_into().ok()?).into(),
        9 => 16,
        _ => return None,
    };
    Some((name, headers.split_off(..value_length)?))
}

pub fn event(name: &str, payload: &str) -> Bytes {
    frame([(":message-type", "event"), (":event-type", name)], payload)
}

pub fn exception(name: &str, payload: &str) -> Bytes {
    frame([(":message-type", "exception"), (":exception-type", name)], payload)
}

fn frame(kind: [(&str, &str); 2], payload: &str) -> Bytes {
    let mut headers = Vec::new();
    for (name, value) in kind.into_iter().chain([(":content-type", "application/json")]) {
        headers.put_u8(name.len() as u8);
        headers.put_slice(name.as_bytes());
        headers.put_u8(STRING);
        headers.put_u16(value.len() as u16);
        headers.put_slice(value.as_bytes());
    }
    let mut frame = Vec::new();
    frame.put_u32((PRELUDE + headers.len() + payload.len() + CHECKSUM) as u32);
    frame.put_u32(headers.len() as u32);
    frame.put_u32(checksum(&frame));
    frame.put_slice(&headers);
    frame.put_slice(payload.as_bytes());
    frame.put_u32(checksum(&frame));
    frame.into()
}

fn checksum(bytes: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum()
}
