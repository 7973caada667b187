//! Finds a text field in a `multipart/form-data` body, without copying the files beside it.

use std::ops::Range;

use http::{HeaderMap, header};
use memchr::memmem;

use crate::http::HeadersExt;

pub struct Form<'a> {
    /// It may be only the beginning of the form.
    body: &'a [u8],
    delimiter: String,
}

pub fn is_form(headers: &HeaderMap) -> bool {
    headers.media_type().eq_ignore_ascii_case("multipart/form-data")
}

impl<'a> Form<'a> {
    pub fn new(headers: &HeaderMap, body: &'a [u8]) -> Option<Self> {
        let content_type = headers.text(header::CONTENT_TYPE).filter(|_| is_form(headers))?;
        Some(Self { body, delimiter: format!("--{}", parameter(content_type, "boundary")?) })
    }

    pub fn text(&self, name: &str) -> Option<&'a str> {
        str::from_utf8(self.body.get(self.span(name)?)?).ok()
    }

    /// The part of the body to replace, and its replacement, in order to give a field this value.
    pub fn setting(&self, name: &str, value: &str) -> Option<(Range<usize>, String)> {
        if let Some(span) = self.span(name) {
            return Some((span, value.to_owned()));
        }
        let first = memmem::find(self.body, self.delimiter.as_bytes())?;
        let field = format!("{}\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n", self.delimiter);
        Some((first..first, field))
    }

    /// What lies between the delimiters: each field's head and value.
    pub fn parts(&self) -> impl Iterator<Item = &'a [u8]> {
        let starts = memmem::find_iter(self.body, &self.delimiter).map(|at| at + self.delimiter.len());
        let ends = memmem::find_iter(self.body, &self.delimiter).skip(1);
        starts.zip(ends).filter_map(|(start, end)| self.body.get(start..end))
    }

    /// Where the field's value lies in the body.
    fn span(&self, name: &str) -> Option<Range<usize>> {
        self.parts().find_map(|part| {
            let head_length = memmem::find(part, b"\r\n\r\n")?;
            if field_name(part.get(..head_length)?) != Some(name) {
                return None;
            }
            let start = part.as_ptr().addr() - self.body.as_ptr().addr();
            // The line break before a delimiter belongs to the delimiter.
            let value = start + head_length + 4..(start + part.len()).checked_sub(2)?;
            Some(value).filter(|value| value.start <= value.end)
        })
    }
}

fn field_name(head: &[u8]) -> Option<&str> {
    let mut headers = str::from_utf8(head).ok()?.lines().filter_map(|line| line.split_once(':'));
    let (_, disposition) = headers.find(|(name, _)| name.eq_ignore_ascii_case("content-disposition"))?;
    parameter(disposition, "name")
}

fn parameter<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let mut parameters = header.split(';').filter_map(|parameter| parameter.split_once('='));
    let (_, value) = parameters.find(|(key, _)| key.trim().eq_ignore_ascii_case(name))?;
    Some(value.trim().trim_matches('"'))
}
