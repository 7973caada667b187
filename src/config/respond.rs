//! A `respond` step, which is either text or a whole answer.

use schemars::JsonSchema;
use serde::{Deserialize, de};

use super::file::FixedAnswer;

#[derive(Clone, Debug, JsonSchema)]
#[serde(untagged)]
pub enum Respond {
    Text(String),
    Whole(FixedAnswer),
}

/// Written out, since serde's untagged enums lose an error's line and path.
impl<'de> Deserialize<'de> for Respond {
    fn deserialize<D: de::Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        struct Either;

        impl<'de> de::Visitor<'de> for Either {
            type Value = Respond;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("text, or `status`, `content_type` and `body`")
            }

            fn visit_str<E>(self, text: &str) -> Result<Respond, E> {
                Ok(Respond::Text(text.to_owned()))
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Respond, A::Error> {
                FixedAnswer::deserialize(de::value::MapAccessDeserializer::new(map)).map(Respond::Whole)
            }
        }

        reader.deserialize_any(Either)
    }
}
