//! Undoes `Content-Encoding`, a bounded piece at a time, so that a small body cannot swell to
//! fill the memory.

use std::io::{self, BufRead, Read};

use bytes::{Buf, Bytes};
use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use http::{HeaderMap, header};

const PIECE: usize = 32 << 10;

pub enum Coding {
    Identity,
    Known(Box<Decoder>),
    Unknown,
}

pub enum Decoder {
    Gzip(MultiGzDecoder<Input>),
    Deflate(ZlibDecoder<Input>),
    Brotli(Box<brotli::Decompressor<Input>>),
    Zstd(zstd::Decoder<'static, Input>),
}

#[derive(Default)]
pub struct Input {
    bytes: Bytes,
    ended: bool,
}

impl Coding {
    pub fn of(headers: &HeaderMap) -> Self {
        let Some(name) = headers.get(header::CONTENT_ENCODING) else { return Self::Identity };
        let input = Input::default();
        let decoder = match name.as_bytes().trim_ascii().to_ascii_lowercase().as_slice() {
            b"" | b"identity" => return Self::Identity,
            b"gzip" | b"x-gzip" => Some(Decoder::Gzip(MultiGzDecoder::new(input))),
            b"deflate" => Some(Decoder::Deflate(ZlibDecoder::new(input))),
            b"br" => Some(Decoder::Brotli(brotli::Decompressor::new(input, 4096).into())),
            b"zstd" => zstd::Decoder::with_buffer(input).ok().map(Decoder::Zstd),
            _ => None,
        };
        decoder.map_or(Self::Unknown, |decoder| Self::Known(decoder.into()))
    }
}

impl Decoder {
    /// Gives more input once `pull` has run dry. `None` is the end of it.
    pub fn push(&mut self, piece: Option<Bytes>) {
        let input = match self {
            Self::Gzip(decoder) => decoder.get_mut(),
            Self::Deflate(decoder) => decoder.get_mut(),
            Self::Brotli(decoder) => decoder.get_mut(),
            Self::Zstd(decoder) => decoder.get_mut(),
        };
        *input = Input { ended: piece.is_none(), bytes: piece.unwrap_or_default() };
    }

    /// `None` when the input so far is used up.
    pub fn pull(&mut self) -> io::Result<Option<Bytes>> {
        let mut piece = vec![0; PIECE];
        let read = match self {
            Self::Gzip(decoder) => decoder.read(&mut piece),
            Self::Deflate(decoder) => decoder.read(&mut piece),
            Self::Brotli(decoder) => decoder.read(&mut piece),
            Self::Zstd(decoder) => decoder.read(&mut piece),
        };
        match read {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            read => {
                piece.truncate(read?);
                Ok((!piece.is_empty()).then(|| piece.into()))
            }
        }
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.bytes.is_empty() && !self.ended { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(&self.bytes) }
    }

    fn consume(&mut self, amount: usize) {
        self.bytes.advance(amount);
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.fill_buf()?.read(buffer)?;
        self.consume(read);
        Ok(read)
    }
}
