//! Reads serde types out of the YAML tree: lenient about how a value is spelled, strict about
//! what it means.

use std::str::FromStr;

use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};

use super::Error;
use super::env::Env;
use super::yaml::{Node, Value};

pub fn from_node<T: DeserializeOwned>(node: &Node, env: &Env) -> Result<T, Error> {
    T::deserialize(Reader { node, env })
}

pub fn boolean(text: &str) -> Result<bool, Error> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "y" | "on" | "1" => Ok(true),
        "false" | "no" | "n" | "off" | "0" => Ok(false),
        _ => Err(Error::new("expected true or false")),
    }
}

pub fn number<T: FromStr>(text: &str, expected: &str) -> Result<T, Error> {
    let text = text.trim();
    if let [b'0', b'0'..=b'9', ..] = text.as_bytes() {
        return Err(Error::new("a leading zero may mean octal; remove it"));
    }
    if text.contains(',') {
        return Err(Error::new("a comma in a number is ambiguous; write 1.5 or 1500"));
    }
    let digits = text.replace('_', "");
    // JSON and Helm print whole numbers as 5.0 and 1e+06.
    let whole = || digits.parse::<f64>().ok()?.to_string().parse().ok();
    digits.parse().ok().or_else(whole).ok_or_else(|| Error::new(format_args!("expected {expected}")))
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    node: &'a Node,
    env: &'a Env,
}

impl Reader<'_> {
    fn text(self) -> Result<String, Error> {
        match &self.node.value {
            Value::Text(text) => self.env.expand(text),
            Value::Null => Err(Error::new("needs a value")),
            Value::List(_) => Err(Error::new("expected one value, not a list")),
            Value::Map(_) => Err(Error::new("expected one value, not a mapping")),
        }
    }

    fn entries<'de, V: Visitor<'de>>(self, visitor: V, is_struct: bool) -> Result<V::Value, Error> {
        let entries = match &self.node.value {
            Value::Map(entries) => Some(entries),
            Value::Null => None,
            Value::List(_) => return Err(Error::new("expected `key: value` lines, not a list")),
            Value::Text(_) => return Err(Error::new("expected `key: value` lines, with a space after each colon")),
        };
        // As in Compose files, an `x-` key is a place to keep anchors.
        let entries = entries.into_iter().flatten().filter(|(key, _)| !(is_struct && key.starts_with("x-")));
        visitor.visit_map(Entries { entries, current: None, env: self.env })
    }
}

macro_rules! numbers {
    ($($read:ident $visit:ident $expected:literal,)*) => {$(
        fn $read<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            visitor.$visit(number(&self.text()?, $expected)?)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Reader<'_> {
    type Error = Error;

    numbers! {
        deserialize_u16 visit_u16 "a whole number from 0 to 65535",
        deserialize_u32 visit_u32 "a whole number, 0 or more",
        deserialize_i32 visit_i32 "a whole number",
        deserialize_f64 visit_f64 "a number",
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i64 u8 u64 f32 char bytes byte_buf unit unit_struct tuple tuple_struct identifier ignored_any
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.node.value {
            Value::Null => visitor.visit_unit(),
            Value::Text(_) => self.deserialize_string(visitor),
            Value::List(_) => self.deserialize_seq(visitor),
            Value::Map(_) => self.deserialize_map(visitor),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_string(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_string(self.text()?)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_bool(boolean(&self.text()?)?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.node.value {
            Value::Null => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    /// A lone value stands for a list of one.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let items = match &self.node.value {
            Value::List(items) => items,
            Value::Null => &[][..],
            _ => std::slice::from_ref(self.node),
        };
        visitor.visit_seq(Items { items: items.iter().enumerate(), env: self.env })
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.entries(visitor, false)
    }

    fn deserialize_struct<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, Error> {
        self.entries(visitor, true)
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, known: &[&str], visitor: V) -> Result<V::Value, Error> {
        let word = self.text()?.trim().to_ascii_lowercase().replace('-', "_");
        // Tools that speak YAML 1.1, such as Helm and kubectl, turn a bare `off` into `false`.
        let word = if word == "false" && known.contains(&"off") { "off".to_owned() } else { word };
        visitor.visit_enum(word.into_deserializer())
    }
}

struct Items<'a, I> {
    items: I,
    env: &'a Env,
}

impl<'de, 'a, I: Iterator<Item = (usize, &'a Node)>> de::SeqAccess<'de> for Items<'a, I> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        let Some((index, node)) = self.items.next() else { return Ok(None) };
        let item = seed.deserialize(Reader { node, env: self.env });
        item.map(Some).map_err(|error| error.on_line(node.line).under(index))
    }
}

type Entry<'a> = (&'a String, &'a (usize, Node));

struct Entries<'a, I> {
    entries: I,
    current: Option<Entry<'a>>,
    env: &'a Env,
}

impl<'de, 'a, I: Iterator<Item = Entry<'a>>> de::MapAccess<'de> for Entries<'a, I> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        self.current = self.entries.next();
        let Some((key, (line, _))) = self.current else { return Ok(None) };
        let read = seed.deserialize(key.as_str().into_deserializer());
        read.map(Some).map_err(|error: Error| error.on_line(*line).under(key))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        let (key, (line, node)) = self.current.ok_or_else(|| Error::new("a value without a key"))?;
        seed.deserialize(Reader { node, env: self.env }).map_err(|error| error.on_line(*line).under(key))
    }
}
