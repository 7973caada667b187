//! A JSON-RPC id or progress token.

use std::fmt;

use compact_str::CompactString;

use crate::protocol::json::Json;

/// Kept as the caller wrote it, since a reply must carry it exactly: parsing would round a large
/// number.
#[derive(Clone, Debug)]
pub struct Id(CompactString);

impl Id {
    const MAX: usize = 4096;

    pub fn new(value: Json) -> Option<Self> {
        let raw = str::from_utf8(value.raw()).ok().filter(|raw| raw.len() <= Self::MAX)?;
        (raw.starts_with('"') || value.as_f64().is_some()).then(|| Self(raw.into()))
    }

    pub fn is_exactly(&self, other: &Self) -> bool {
        self.0 == other.0
    }

    fn json(&self) -> Json<'_> {
        Json::new(self.0.as_bytes())
    }
}

/// A server may echo an id with other escapes, or rounded to a double.
impl PartialEq for Id {
    fn eq(&self, other: &Self) -> bool {
        self.is_exactly(other)
            || match (self.json().as_f64(), other.json().as_f64()) {
                (None, None) => self.json().as_str() == other.json().as_str(),
                (this, other) => this == other,
            }
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}
