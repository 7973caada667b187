//! YAML as a tree that remembers its lines, with aliases and merge keys applied.
//!
//! Scalars stay text: the key that reads one decides what it means, so `off`, `"5"` and `no`
//! mean what their author meant.

use std::collections::HashMap;

use indexmap::IndexMap;
use saphyr_parser::{Event, Parser, ScalarStyle, ScanError, Span, StrInput};

use super::Error;

/// Counts nodes after aliases are expanded, which is what stops an alias bomb.
const MAX_NODES: usize = 200_000;
const MAX_TEXT: usize = 16 << 20;
const MAX_DEPTH: usize = 32;

#[derive(Clone, Debug)]
pub struct Node {
    pub line: usize,
    pub value: Value,
}

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Text(String),
    List(Vec<Node>),
    /// Each value with the line of its key.
    Map(IndexMap<String, (usize, Node)>),
}

impl Node {
    /// The line of the key at `path`, or of the nearest key above it that the file has.
    pub fn line_of(&self, path: &[String]) -> Option<usize> {
        let (key, rest) = path.split_first()?;
        let (line, node) = self.entry(key)?;
        node.line_of(rest).or(Some(line))
    }

    pub fn entry(&self, key: &str) -> Option<(usize, &Self)> {
        match &self.value {
            Value::Map(entries) => entries.get(key).map(|(line, node)| (*line, node)),
            Value::List(items) => items.get(key.parse::<usize>().ok()?).map(|node| (node.line, node)),
            _ => None,
        }
    }
}

/// The documents in `text`, without the empty ones.
pub fn documents(text: &str) -> Result<Vec<Node>, Error> {
    let mut reader = Reader { text, events: Parser::new_from_str(text), anchors: HashMap::new(), nodes: 0, bytes: 0 };
    let mut documents = Vec::new();
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok(documents),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            first => documents.extend(Some(reader.node(first, 0)?).filter(|node| !matches!(node.value, Value::Null))),
        }
    }
}

struct Reader<'a> {
    text: &'a str,
    events: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Node>,
    nodes: usize,
    bytes: usize,
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Span), Error> {
        let event = self.events.next().ok_or_else(|| Error::new("the file ends too early"))?;
        event.map_err(|error| syntax_error(&error, self.text))
    }

    fn node(&mut self, (event, span): (Event<'a>, Span), depth: usize) -> Result<Node, Error> {
        let line = span.start.line();
        let fail = |message: &str| Error::new(message).on_line(line);
        if depth > MAX_DEPTH {
            return Err(fail("nested too deeply"));
        }
        let (value, anchor) = match event {
            Event::Alias(anchor) => {
                let node = self.anchors.get(&anchor).ok_or_else(|| fail("an alias to a value that contains it"))?;
                let node = node.clone();
                return self.weigh(&node, depth).map(|()| node).map_err(|error| error.on_line(line));
            }
            Event::Scalar(_, _, _, Some(tag)) if !tag.is_yaml_core_schema() => {
                return Err(fail("YAML tags are not supported; quote a value that begins with `!`"));
            }
            Event::Scalar(text, style, anchor, _) => (scalar(&text, style).map_err(fail)?, anchor),
            Event::SequenceStart(anchor, _) => (self.list(depth)?, anchor),
            Event::MappingStart(anchor, _) => (self.map(depth)?, anchor),
            _ => return Err(fail("not valid YAML")),
        };
        let node = Node { line, value };
        if anchor != 0 {
            self.weigh(&node, depth).map_err(|error| error.on_line(line))?;
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    fn list(&mut self, depth: usize) -> Result<Value, Error> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Value::List(items)),
                first => items.push(self.node(first, depth + 1).map_err(|error| error.under(items.len()))?),
            }
        }
    }

    fn map(&mut self, depth: usize) -> Result<Value, Error> {
        let mut entries = IndexMap::<String, (usize, Node)>::new();
        loop {
            let Node { line, value } = match self.next()? {
                (Event::MappingEnd, _) => break,
                first => self.node(first, depth + 1)?,
            };
            let Value::Text(key) = value else {
                return Err(Error::new("a key must be text; quote it").on_line(line));
            };
            if let Some((first, _)) = entries.get(&key) {
                return Err(Error::new(format_args!("duplicate key, first on line {first}")).on_line(line).under(key));
            }
            let first = self.next()?;
            let node = self.node(first, depth + 1).map_err(|error| error.under(&key))?;
            entries.insert(key, (line, node));
        }
        if let Some((line, merged)) = entries.shift_remove("<<") {
            merge(&mut entries, merged).map_err(|error| error.on_line(line))?;
        }
        Ok(Value::Map(entries))
    }

    /// Charges a copy of `node` to the file's budget.
    fn weigh(&mut self, node: &Node, depth: usize) -> Result<(), Error> {
        self.nodes += 1;
        if self.nodes > MAX_NODES || self.bytes > MAX_TEXT || depth > MAX_DEPTH {
            return Err(Error::new("the file's aliases expand too far"));
        }
        match &node.value {
            Value::Null => {}
            Value::Text(text) => self.bytes += text.len(),
            Value::List(items) => items.iter().try_for_each(|item| self.weigh(item, depth + 1))?,
            Value::Map(entries) => entries.iter().try_for_each(|(key, (_, node))| {
                self.bytes += key.len();
                self.weigh(node, depth + 1)
            })?,
        }
        Ok(())
    }
}

fn scalar(text: &str, style: ScalarStyle) -> Result<Value, &'static str> {
    let plain = style == ScalarStyle::Plain;
    let invisible = |c| matches!(c, '\u{A0}' | '\u{200B}'..='\u{200F}' | '\u{2060}' | '\u{FEFF}' | '\u{3000}');
    match text {
        "" | "~" | "null" | "Null" | "NULL" if plain => Ok(Value::Null),
        _ if text.contains('\u{FFFD}') => Err("this text is not UTF-8; save the file as UTF-8"),
        _ if plain && text.contains(invisible) => Err("a no-break or invisible space; retype it as a plain space"),
        _ if plain && text.starts_with(['“', '”', '‘', '’', '„']) => {
            Err("curly quotes; retype them as straight ones")
        }
        _ => Ok(Value::Text(text.to_owned())),
    }
}

/// A mapping's own keys win, then those of the earlier source.
fn merge(entries: &mut IndexMap<String, (usize, Node)>, source: Node) -> Result<(), Error> {
    match source.value {
        Value::Map(inherited) => inherited.into_iter().for_each(|(key, entry)| {
            entries.entry(key).or_insert(entry);
        }),
        Value::List(sources) => sources.into_iter().try_for_each(|source| merge(entries, source))?,
        Value::Null => {}
        Value::Text(_) => return Err(Error::new("`<<` needs a mapping, or a list of them")),
    }
    Ok(())
}

fn syntax_error(error: &ScanError, text: &str) -> Error {
    let line = error.marker().line();
    // The parser blames the value before a stray tab.
    let mut later = (1..).zip(text.lines()).skip(line.saturating_sub(1)).filter(|_| error.info().contains("tab"));
    let line =
        later.find(|(_, source)| source.trim_start_matches(' ').starts_with('\t')).map_or(line, |(line, _)| line);
    let source = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
    let content = source.trim_start_matches([' ', '-']);
    let hint = match source {
        _ if content.starts_with('\t') => "; indent with spaces, not tabs",
        _ if source.contains('\u{A0}') => "; the line has a no-break space",
        _ if content.starts_with('*') => "; quote a name that begins with `*`",
        _ if source.contains("${") => "; inside { } or [ ], put quotes around ${NAME}",
        _ if source.starts_with("<<<<<<<") || source.starts_with("=======") => "; this is a merge conflict",
        _ => "",
    };
    Error::new(format_args!("not valid YAML: {}{hint}", error.info())).on_line(line)
}
