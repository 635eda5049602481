//! An MSP folder's `config.yaml`, which names its organizational units.

use std::path::Path;

use bytes::Bytes;
use fabric_protos::msp::{FabricMspConfig, FabricNodeOus, FabricOuIdentifier};
use yaml_rust2::{Yaml, YamlLoader};

use crate::{Error, Role, text};

/// What to do when the CA file that a role names is not there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MissingCa {
    /// For a channel's config, where going on would let every CA grant the role.
    Refuse,
    /// For a node's own folder, whose roles decide nothing. Fabric starts with such a folder too.
    Ignore,
}

/// Adds the file's units to a definition. Unknown keys are ignored, as Fabric ignores them.
pub fn apply(file: &[u8], dir: &Path, missing_ca: MissingCa, definition: &mut FabricMspConfig) -> Result<(), Error> {
    let documents = YamlLoader::load_from_str(&text::decode_text(file)?)
        .map_err(|error| Error::Format(format!("not valid YAML: {error}")))?;
    let top = Node { yaml: documents.first().unwrap_or(&Yaml::Null), path: String::new() };

    for entry in top.get("OrganizationalUnitIdentifiers")?.items()? {
        let mut unit = entry.unit()?;
        let ca = entry.get("Certificate")?;
        unit.certificate =
            ca.certificate(dir, MissingCa::Refuse)?.ok_or_else(|| ca.must_be("the path of a CA's certificate"))?;
        definition.organizational_unit_identifiers.push(unit);
    }

    let section = top.get("NodeOUs")?;
    if section.get("Enable")?.flag()? {
        let node_ous = definition.fabric_node_ous.insert(FabricNodeOus { enable: true, ..Default::default() });
        for role in Role::ALL {
            let entry = section.get(&role.key())?;
            let mut unit = entry.unit()?;
            if !unit.organizational_unit_identifier.is_empty() {
                unit.certificate = entry.get("Certificate")?.certificate(dir, missing_ca)?.unwrap_or_default();
                *role.entry(node_ous) = Some(unit);
            }
        }
    }
    Ok(())
}

/// A value and the keys that lead to it. An absent value is null.
struct Node<'a> {
    yaml: &'a Yaml,
    path: String,
}

impl<'a> Node<'a> {
    fn must_be(&self, what: &str) -> Error {
        Error::Format(format!("{} must be {what}", if self.path.is_empty() { "the file" } else { &self.path }))
    }

    /// Looks a key up in any letter case.
    fn get(&self, key: &str) -> Result<Node<'a>, Error> {
        let path = if self.path.is_empty() { key.to_owned() } else { format!("{}.{key}", self.path) };
        let entries = match self.yaml {
            Yaml::Null | Yaml::BadValue => return Ok(Node { yaml: &Yaml::Null, path }),
            Yaml::Hash(entries) => entries,
            _ => return Err(self.must_be("a mapping of keys to values")),
        };
        let named = |key| {
            entries.iter().filter(move |(name, _)| name.as_str().is_some_and(|name| name.eq_ignore_ascii_case(key)))
        };
        let mut found = named(key);
        match (found.next(), found.next(), named("<<").next()) {
            (Some(_), Some(_), _) => {
                Err(Error::Format(format!("{path} is there twice, in different letter case; keep one")))
            }
            (Some((_, yaml)), ..) => Ok(Node { yaml, path }),
            (None, _, Some((_, merged))) => Node { yaml: merged, path: self.path.clone() }.get(key),
            (None, ..) => Ok(Node { yaml: &Yaml::Null, path }),
        }
    }

    fn items(&self) -> Result<Vec<Node<'a>>, Error> {
        let item = |(index, yaml)| Node { yaml, path: format!("{}[{index}]", self.path) };
        match self.yaml {
            Yaml::Null => Ok(Vec::new()),
            Yaml::Array(items) => Ok(items.iter().enumerate().map(item).collect()),
            _ => Err(self.must_be("a list")),
        }
    }

    fn text(&self) -> Result<String, Error> {
        match self.yaml {
            Yaml::Null => Ok(String::new()),
            Yaml::String(text) | Yaml::Real(text) => Ok(text.clone()),
            Yaml::Integer(number) => Ok(number.to_string()),
            Yaml::Boolean(flag) => Ok(flag.to_string()),
            _ => Err(self.must_be("a single value")),
        }
    }

    fn flag(&self) -> Result<bool, Error> {
        match self.text()?.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "y" | "on" | "1" => Ok(true),
            "false" | "no" | "n" | "off" | "0" | "" => Ok(false),
            _ => Err(self.must_be("true or false")),
        }
    }

    fn unit(&self) -> Result<FabricOuIdentifier, Error> {
        let name = self.get("OrganizationalUnitIdentifier")?.text()?;
        Ok(FabricOuIdentifier { organizational_unit_identifier: name, certificate: Bytes::new() })
    }

    /// The PEM in the file that this value names, if it names one.
    fn certificate(&self, dir: &Path, missing: MissingCa) -> Result<Option<Bytes>, Error> {
        // cryptogen on Windows writes backslashes.
        let name = self.text()?.replace('\\', "/");
        let file = dir.join(name.trim_start_matches('/'));
        if name.is_empty() || (missing == MissingCa::Ignore && !file.is_file()) {
            return Ok(None);
        }
        let named_by_key =
            |error| Error::Format(format!("{} must name a CA's certificate in the folder: {error}", self.path));
        super::read_pem(&file, text::CERTIFICATE).map(Some).map_err(named_by_key)
    }
}
