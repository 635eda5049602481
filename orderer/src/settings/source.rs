//! Looks a key up in the environment and then in the file, and converts its text.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};

use super::yaml::{self, Node};

pub const VARIABLE_PREFIX: &str = "ORDERER_";
/// Other `ORDERER_*` names are common in people's scripts, so only these are checked for typing mistakes.
const CHECKED_VARIABLES: [&str; 2] = ["ORDERER_GENERAL_", "ORDERER_MIR_"];

pub struct Source {
    file: PathBuf,
    root: Rc<Node>,
    variables: BTreeMap<String, String>,
    /// The variable name of every key that was asked for. Whatever else the file holds is unknown.
    known: BTreeSet<String>,
}

/// A value, and where to go to change it.
struct Found {
    node: Rc<Node>,
    place: String,
}

impl Source {
    pub fn new(file: &Path, text: &str, variables: BTreeMap<String, String>) -> Result<Self> {
        let root = yaml::parse(text).with_context(|| file.display().to_string())?;
        if !matches!(*root, Node::Map(_) | Node::Null) {
            bail!("{} holds no settings: it should have sections such as `General:`", file.display());
        }
        Ok(Self { file: file.to_owned(), root, variables, known: BTreeSet::new() })
    }

    /// As in Fabric, a key without a value gets the content of the file that `<its variable>_FILE` names.
    fn find(&self, key: &str) -> Result<Option<Found>> {
        let variable = format!("{}_FILE", variable_of(key));
        match (self.find_value(key)?, self.variables.get(&variable).filter(|path| !path.trim().is_empty())) {
            (None, Some(path)) => {
                let place = format!("{variable}, which sets {key} of {}", self.file.display());
                let text = super::read_text(Path::new(path)).with_context(|| place.clone())?;
                Ok((!text.trim().is_empty()).then(|| Found { node: Rc::new(Node::Text(text)), place }))
            }
            (found, _) => Ok(found),
        }
    }

    fn find_value(&self, key: &str) -> Result<Option<Found>> {
        let variable = variable_of(key);
        if let Some(text) = self.variables.get(&variable).filter(|text| !text.trim().is_empty()) {
            let place = format!("{variable}, which sets {key} of {}", self.file.display());
            return Ok(Some(Found { node: Rc::new(Node::Text(text.clone())), place }));
        }
        let (mut node, mut line) = (&self.root, 0);
        for name in key.split('.') {
            if matches!(**node, Node::Text(_) | Node::List(_)) && !is_blank(node) {
                bail!("{}, line {line}: this should be a section, with keys such as `{name}:`", self.file.display());
            }
            let Some(entry) = node.get(name) else { return Ok(None) };
            (node, line) = (&entry.value, entry.line);
        }
        let place = format!("{}, line {line}: {key}", self.file.display());
        Ok((!is_blank(node)).then(|| Found { node: node.clone(), place }))
    }

    /// An error about a key that says where it was set.
    pub fn refuse(&self, key: &str, problem: &str) -> anyhow::Error {
        match self.find(key) {
            Ok(Some(found)) => anyhow!("{}: {problem}", found.place),
            _ => anyhow!("{}: {key} ({}): {problem}", self.file.display(), variable_of(key)),
        }
    }

    /// Accepts these keys of a section, and everything below them, without reading them.
    pub fn accept(&mut self, section: &str, names: &[&str]) {
        self.known.extend(names.iter().map(|name| variable_of(&format!("{section}{name}"))));
    }

    fn take(&mut self, key: &str) -> Result<Option<Found>> {
        self.known.insert(variable_of(key));
        self.find(key)
    }

    /// `None` if the key is absent or empty. `convert` says what is wrong with a text that it refuses.
    pub fn get<T>(&mut self, key: &str, convert: impl FnOnce(&str) -> Result<T, String>) -> Result<Option<T>> {
        let Some(Found { node, place }) = self.take(key)? else { return Ok(None) };
        let text = scalar(&node).with_context(|| place.clone())?;
        convert(text.trim()).map(Some).map_err(|problem| anyhow!("{place}: {problem}"))
    }

    pub fn text(&mut self, key: &str) -> Result<Option<String>> {
        self.get(key, |text| Ok(text.to_owned()))
    }

    /// A text with its spaces, which no error repeats. Only the line end that a file adds is dropped.
    pub fn secret(&mut self, key: &str) -> Result<Option<String>> {
        let Some(Found { node, place }) = self.take(key)? else { return Ok(None) };
        Ok(Some(scalar(&node).context(place)?.trim_end_matches(['\r', '\n']).to_owned()))
    }

    pub fn choice<T: Copy>(&mut self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        self.get(key, |text| {
            let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
            let names = || choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
            chosen.map(|(_, value)| *value).ok_or_else(|| format!("{text:?} is not one of: {}", names()))
        })
    }

    pub fn flag(&mut self, key: &str, default: bool) -> Result<bool> {
        let flag = self.get(key, |text| match text.to_ascii_lowercase().as_str() {
            "true" | "t" | "1" | "yes" | "y" | "on" => Ok(true),
            "false" | "f" | "0" | "no" | "n" | "off" => Ok(false),
            _ => Err(format!("{text:?} is neither true nor false")),
        })?;
        Ok(flag.unwrap_or(default))
    }

    /// As in Fabric, zero stands for "unset".
    pub fn number<T: TryFrom<u64>>(&mut self, key: &str, max: u64) -> Result<Option<T>> {
        let number = self.get(key, |text| {
            let number = parse_whole(text).filter(|number| *number <= max);
            number.ok_or_else(|| format!("{text:?} is not a whole number from 0 to {max}"))
        })?;
        Ok(number.filter(|number| *number != 0).and_then(|number| T::try_from(number).ok()))
    }

    pub fn size(&mut self, key: &str, default: usize) -> Result<usize> {
        let size = self.get(key, |text| {
            parse_size(text)
                .and_then(|size| u32::try_from(size).ok())
                .ok_or_else(|| format!("{text:?} is not a size below 4 GB; write it like 1048576 or 1 MB"))
        })?;
        Ok(size.filter(|size| *size != 0).map_or(default, |size| size as usize))
    }

    /// A size on disk. 0 is as good as none.
    pub fn large_size(&mut self, key: &str) -> Result<Option<u64>> {
        let size = self.get(key, |text| {
            parse_size(text).ok_or_else(|| format!("{text:?} is not a size; write it like 500 MB or 2 TB"))
        })?;
        Ok(size.filter(|size| *size != 0))
    }

    pub fn duration(&mut self, key: &str, default: Duration) -> Result<Duration> {
        let duration = self.get(key, |text| match text.parse() {
            // Fabric's decoder reads a bare number so. For this node's own keys it would only ever be a mistake.
            Ok(nanoseconds) if !key.starts_with("Mir.") => Ok(Duration::from_nanos(nanoseconds)),
            _ => fabric_protos::parse_duration(text).map_err(|error| error.to_string()),
        })?;
        Ok(duration.filter(|duration| !duration.is_zero()).unwrap_or(default))
    }

    pub fn path(&mut self, key: &str, base: Base) -> Result<Option<PathBuf>> {
        Ok(self.text(key)?.map(|text| self.resolve(&text, base)))
    }

    pub fn paths(&mut self, key: &str, base: Base) -> Result<Vec<PathBuf>> {
        Ok(self.texts(key)?.iter().map(|name| self.resolve(name, base)).collect())
    }

    /// A YAML list, `[a, b]` in one text, or a single value.
    pub fn texts(&mut self, key: &str) -> Result<Vec<String>> {
        let Some(Found { node, place }) = self.take(key)? else { return Ok(Vec::new()) };
        let texts = match &*node {
            Node::List(items) => items.iter().map(|item| scalar(item)).collect(),
            single => scalar(single).map(|text| split_list(&text)),
        };
        let texts = texts.context(place)?;
        Ok(texts.iter().map(|text| text.trim().to_owned()).filter(|text| !text.is_empty()).collect())
    }

    /// A list of sections with these two keys, or `first second, first second` in one text.
    pub fn pairs(&mut self, key: &str, names: [&str; 2]) -> Result<Vec<[String; 2]>> {
        let Some(Found { node, place }) = self.take(key)? else { return Ok(Vec::new()) };
        let of_words = |text: &str| text.split_whitespace().map(str::to_owned).collect::<Vec<_>>().try_into().ok();
        let of_item = |item: &Node| match item {
            Node::Text(text) => of_words(text),
            section => {
                let [first, second] = names.map(|name| scalar(&section.get(name)?.value).ok());
                Some([first?, second?])
            }
        };
        let pairs: Option<Vec<_>> = match &*node {
            Node::List(items) => items.iter().filter(|item| !is_blank(item)).map(|item| of_item(item)).collect(),
            Node::Text(text) => text.trim().trim_matches(['[', ']']).split_terminator(',').map(of_words).collect(),
            single => of_item(single).map(|pair| vec![pair]),
        };
        pairs.with_context(|| format!("{place}: each entry should have the keys {} and {}", names[0], names[1]))
    }

    pub fn resolve(&self, path: &str, base: Base) -> PathBuf {
        let beside_file = self.file.parent().unwrap_or(Path::new("")).join(path);
        match base {
            Base::WorkingDirectory if Path::new(path).exists() || !beside_file.exists() => path.into(),
            _ => beside_file,
        }
    }

    /// A warning for each key and variable that nobody asked for.
    pub fn unknown(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        self.unknown_below("", &self.root, &mut warnings);
        for name in self.variables.keys() {
            let known = name.match_indices('_').any(|(end, _)| self.known.contains(&name[..end]));
            if !known && !self.known.contains(name) && CHECKED_VARIABLES.iter().any(|start| name.starts_with(start)) {
                warnings.push(format!("the variable {name} names no setting, and is ignored"));
            }
        }
        warnings
    }

    fn unknown_below(&self, section: &str, node: &Node, warnings: &mut Vec<String>) {
        for entry in node.entries() {
            let key = format!("{section}{}", entry.key);
            // `General.ListenPort` or `General_ListenPort` as one key has a known variable name, but sets nothing.
            let plain = !entry.key.contains(['.', '_']);
            let variable = variable_of(&key);
            let below = format!("{variable}_");
            if plain && self.known.contains(&variable) {
                continue;
            }
            if plain && self.known.iter().any(|known| known.starts_with(&below)) {
                self.unknown_below(&format!("{key}."), &entry.value, warnings);
            } else {
                warnings.push(format!("{}, line {}: unknown key {key} is ignored", self.file.display(), entry.line));
            }
        }
    }
}

/// What a relative path starts from. Fabric uses the one for some keys and the other for the rest.
#[derive(Clone, Copy)]
pub enum Base {
    File,
    /// Or the file's folder, if only that holds the path.
    WorkingDirectory,
}

fn variable_of(key: &str) -> String {
    format!("{VARIABLE_PREFIX}{}", key.replace('.', "_").to_ascii_uppercase())
}

fn is_blank(node: &Node) -> bool {
    match node {
        Node::Null => true,
        Node::Text(text) => text.trim().is_empty(),
        Node::List(items) => items.is_empty(),
        Node::Map(entries) => entries.iter().all(|entry| is_blank(&entry.value)),
    }
}

/// A text, or the content of the file that `{File: path}` names.
fn scalar(node: &Node) -> Result<String> {
    match (node, node.get("File").map(|entry| &*entry.value)) {
        (Node::Null, _) => Ok(String::new()),
        (Node::Text(text), _) => Ok(text.clone()),
        (_, Some(Node::Text(path))) => super::read_text(Path::new(path)),
        _ => bail!("this should be a single value, not a list or a section"),
    }
}

fn split_list(text: &str) -> Vec<String> {
    match text.trim().strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(items) => items.split(',').map(|item| item.trim().trim_matches(['"', '\'']).to_owned()).collect(),
        None => vec![text.to_owned()],
    }
}

/// Tools that pass a file through JSON write a large number as `1.048576e+08`.
fn parse_whole(text: &str) -> Option<u64> {
    let is_whole = |float: &f64| float.fract() == 0.0 && (0.0..=(1u64 << f64::MANTISSA_DIGITS) as f64).contains(float);
    text.parse().ok().or_else(|| text.parse().ok().filter(is_whole).map(|float| float as u64))
}

fn parse_size(text: &str) -> Option<u64> {
    if let Some(bytes) = parse_whole(text) {
        return Some(bytes);
    }
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" | "kb" | "kib" => 1 << 10,
        "m" | "mb" | "mib" => 1 << 20,
        "g" | "gb" | "gib" => 1 << 30,
        "t" | "tb" | "tib" => 1 << 40,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(unit)
}
