//! A YAML document as a tree of texts, with aliases and merge keys resolved.
//!
//! Scalars stay as they were written, since only a setting's own type says what `007` or `no` means.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use anyhow::{Result, anyhow, bail, ensure};
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

/// The most values in a document, counting an alias as all that it stands for.
const MAX_VALUES: usize = 100_000;
const MAX_DEPTH: usize = 32;

pub enum Node {
    Null,
    Text(String),
    List(Vec<Rc<Node>>),
    Map(Vec<Entry>),
}

#[derive(Clone)]
pub struct Entry {
    pub key: Rc<str>,
    pub line: usize,
    pub value: Rc<Node>,
}

impl Node {
    /// Keys match in any letter case.
    pub fn get(&self, key: &str) -> Option<&Entry> {
        self.entries().iter().find(|entry| entry.key.eq_ignore_ascii_case(key))
    }

    pub fn entries(&self) -> &[Entry] {
        match self {
            Node::Map(entries) => entries,
            _ => &[],
        }
    }
}

pub fn parse(text: &str) -> Result<Rc<Node>> {
    // Text pasted from a web page has these, and YAML would take them for a part of the key.
    for (number, line) in (1..).zip(text.lines()) {
        let bare = line.split(['#', '"', '\'']).next().unwrap_or(line);
        ensure!(!bare.contains('\u{a0}'), "line {number} has a no-break space; type a plain one in its place");
    }
    let mut builder = Builder { parser: Parser::new_from_str(text), anchors: HashMap::new(), values: 0 };
    let mut document = Rc::new(Node::Null);
    loop {
        match builder.next()? {
            (Event::StreamEnd, _) => return Ok(document),
            (Event::StreamStart | Event::DocumentStart | Event::DocumentEnd, _) => {}
            (event, line) => {
                let node = builder.node(event, line, 0)?;
                if !matches!(*node, Node::Null) {
                    ensure!(matches!(*document, Node::Null), "line {line} begins a second document; remove the `---`");
                    document = node;
                }
            }
        }
    }
}

struct Builder<'a> {
    parser: Parser<std::str::Chars<'a>>,
    /// Each anchored node, and how many values it stands for.
    anchors: HashMap<usize, (Rc<Node>, usize)>,
    values: usize,
}

impl Builder<'_> {
    fn next(&mut self) -> Result<(Event, usize)> {
        let (event, mark) = self.parser.next_token().map_err(|error| {
            let (line, column) = (error.marker().line(), error.marker().col() + 1);
            anyhow!("line {line}, column {column} is not YAML: {}; check the indentation (spaces only)", error.info())
        })?;
        Ok((event, mark.line()))
    }

    fn count(&mut self, values: usize, line: usize) -> Result<()> {
        self.values += values;
        ensure!(self.values <= MAX_VALUES, "line {line}: with its aliases the file holds over {MAX_VALUES} values");
        Ok(())
    }

    fn node(&mut self, event: Event, line: usize, depth: usize) -> Result<Rc<Node>> {
        ensure!(depth <= MAX_DEPTH, "line {line} is nested more than {MAX_DEPTH} deep");
        let before = self.values;
        self.count(1, line)?;
        let (node, anchor) = match event {
            Event::Alias(anchor) => {
                let Some((node, values)) = self.anchors.get(&anchor).cloned() else {
                    bail!("line {line}: an alias is inside its own anchor");
                };
                self.count(values, line)?;
                return Ok(node);
            }
            Event::Scalar(text, TScalarStyle::Plain, anchor, _) if is_null(&text) => (Node::Null, anchor),
            Event::Scalar(text, _, anchor, _) => (Node::Text(text), anchor),
            Event::SequenceStart(anchor, _) => (self.list(depth + 1)?, anchor),
            Event::MappingStart(anchor, _) => (self.map(depth + 1)?, anchor),
            _ => bail!("line {line}: a value is missing"),
        };
        let node = Rc::new(node);
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), self.values - before));
        }
        Ok(node)
    }

    fn list(&mut self, depth: usize) -> Result<Node> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Node::List(items)),
                (event, line) => items.push(self.node(event, line, depth)?),
            }
        }
    }

    fn map(&mut self, depth: usize) -> Result<Node> {
        let (mut entries, mut merged, mut keys) = (Vec::new(), Vec::new(), HashSet::new());
        loop {
            let (key, line) = match self.next()? {
                (Event::MappingEnd, _) => break,
                (Event::Scalar(key, ..), line) => (key, line),
                (_, line) => bail!("line {line}: a key must be a plain name"),
            };
            let (event, value_line) = self.next()?;
            let value = self.node(event, value_line, depth)?;
            match (key.as_str(), &*value) {
                ("<<", Node::List(maps)) => merged.extend(maps.iter().cloned()),
                ("<<", _) => merged.push(value),
                _ => {
                    ensure!(keys.insert(key.to_ascii_lowercase()), "line {line} repeats the key {key:?}; keep one");
                    entries.push(Entry { key: key.into(), line, value });
                }
            }
        }
        let inherited = merged.iter().flat_map(|map| map.entries());
        entries.extend(inherited.filter(|entry| keys.insert(entry.key.to_ascii_lowercase())).cloned());
        Ok(Node::Map(entries))
    }
}

fn is_null(plain: &str) -> bool {
    matches!(plain, "" | "~" | "null" | "Null" | "NULL")
}
