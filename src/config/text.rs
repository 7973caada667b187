//! From the bytes that an editor saved to text with `\n` line ends.

use super::Error;

/// The most that a ConfigMap can hold.
pub const MAX_FILE: usize = 1 << 20;

/// Bytes of a legacy code page become U+FFFD, which is harmless in a comment and which the YAML
/// reader refuses anywhere else.
pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    if bytes.len() > MAX_FILE {
        return Err(Error::new("the file is larger than 1 MiB"));
    }
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [_, 0, 0, 0, ..] => wide(bytes, 4, true)?,
        [0, 0, ..] => wide(bytes, 4, false)?,
        [0xFF, 0xFE, ..] | [_, 0, ..] => wide(bytes, 2, true)?,
        [0xFE, 0xFF, ..] | [0, _, ..] => wide(bytes, 2, false)?,
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // DOS editors end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.split('\n').position(|line| line.contains('\0')) {
        Some(at) => Err(Error::new("a NUL byte; the file is damaged or is not text").on_line(at + 1)),
        None => Ok(text),
    }
}

fn wide(bytes: &[u8], width: usize, little_endian: bool) -> Result<String, Error> {
    let shift = |unit: u32, byte: &u8| unit << 8 | u32::from(*byte);
    let units = bytes
        .chunks(width)
        .map(|unit| if little_endian { unit.iter().rev().fold(0, shift) } else { unit.iter().fold(0, shift) });
    let text = match width {
        _ if !bytes.len().is_multiple_of(width) => None,
        2 => char::decode_utf16(units.map(|unit| unit as u16)).map(Result::ok).collect(),
        _ => units.map(char::from_u32).collect(),
    };
    text.ok_or_else(|| Error::new(format_args!("the file looks like UTF-{}, but is cut short or damaged", width * 8)))
}
