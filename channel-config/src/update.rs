//! Authorizes an update and computes the tree that it yields, as every peer will again.
//!
//! An update has a read set and a write set, both shaped like the config. What it *changes* is each element of the
//! write set that the read set lacks or has at another version.

use std::collections::BTreeMap;
use std::sync::Arc;

use fabric_protos::common::{HeaderType, SignatureHeader};
use fabric_protos::{Opened, RawEnvelope};
use msp::{Identity, Signed};
use prost::Message as _;

use crate::error::{UpdateError, quoted};
use crate::names::{self, ADMINS, CAPABILITIES, ORDERER, ROOT};
use crate::tree::{ConfigGroup, ConfigPolicy, ConfigSignature, ConfigUpdate, ConfigUpdateEnvelope, ConfigValue};
use crate::{ChannelConfig, Policy, wire};

/// The most signatures on an update or a block.
pub const MAX_SIGNATURES: usize = 1024;
/// The most of them by Idemix members, each of which takes milliseconds to check.
pub const MAX_IDEMIX_SIGNATURES: usize = 32;
/// The most bytes that checking an update's signatures may hash: each covers the whole update.
pub const MAX_SIGNED_BYTES: usize = 512 << 20;

/// A CONFIG_UPDATE envelope, decoded.
pub struct Update {
    /// The channel that the envelope's header names.
    pub addressed_to: String,
    pub contents: ConfigUpdate,
    pub signed: ConfigUpdateEnvelope,
}

/// The `mod_policy` of an element that an update changes, and how the update's signatures fare under it.
pub struct Guard<'a> {
    element: &'a Key<'a>,
    name: &'a str,
    signers: usize,
    pub policy: &'a Policy,
    pub is_met: bool,
}

/// What to do about each [`Guard`].
pub type Judge<'a> = &'a mut dyn FnMut(Guard<'_>) -> Result<(), UpdateError>;

impl Guard<'_> {
    pub fn enforce(self) -> Result<(), UpdateError> {
        if self.is_met {
            return Ok(());
        }
        let (element, policy) = (self.element.describe(), quoted(self.name));
        Err(UpdateError::Unauthorized { element, policy, signers: self.signers })
    }

    /// The policy's absolute path.
    pub fn path(&self) -> String {
        if self.name.starts_with('/') {
            self.name.to_owned()
        } else {
            format!("{}/{}", self.element.group_path(), self.name)
        }
    }
}

impl Update {
    pub fn open(envelope: &RawEnvelope) -> Result<Self, UpdateError> {
        wire::check_size(envelope.bytes())?;
        let Opened { channel_header, data, .. } = envelope.open()?;
        if channel_header.r#type != HeaderType::ConfigUpdate as i32 {
            return Err(UpdateError::NotUpdate(channel_header.r#type));
        }
        let signed: ConfigUpdateEnvelope = wire::decode(&data)?;
        let (count, bytes) = (signed.signatures.len(), signed.config_update.len());
        if count > MAX_SIGNATURES || count.saturating_mul(bytes) > MAX_SIGNED_BYTES {
            return Err(UpdateError::TooManySignatures { count, bytes });
        }
        Ok(Self { addressed_to: channel_header.channel_id, contents: wire::decode(&signed.config_update)?, signed })
    }

    /// The next tree, if the update fits `config` and `judge` is content with its signatures.
    pub fn apply(&self, config: &ChannelConfig, judge: Judge) -> Result<ConfigGroup, UpdateError> {
        let current: &ConfigGroup = &config.tree().channel_group;
        let (read, write) = (self.contents.read_set.as_ref(), self.contents.write_set.as_ref());
        read.into_iter().chain(write).try_for_each(names::check)?;
        self.authorize(config, [Some(current), read, write].map(flatten).each_ref(), judge)?;

        let mut next = rebuild(Place { current: Some(current), read, write });
        // Even an update that removes the capabilities, or writes them to no effect, sets this off.
        let has_capabilities =
            |root: &ConfigGroup| root.groups.get(ORDERER).is_some_and(|group| group.values.contains_key(CAPABILITIES));
        if has_capabilities(current) || write.is_some_and(has_capabilities) {
            fill_mod_policies(&mut next);
        }
        Ok(next)
    }

    fn authorize(
        &self,
        config: &ChannelConfig,
        [current, read, write]: [&Flat; 3],
        judge: Judge,
    ) -> Result<(), UpdateError> {
        let version_in = |set: &Flat, key: &Key| set.get(key).map(|stamp| stamp.version);
        for (key, stamp) in read {
            let current = version_in(current, key);
            if current != Some(stamp.version) {
                return Err(UpdateError::StaleRead { element: key.describe(), read: stamp.version, current });
            }
        }
        let changes: Vec<_> = write.iter().filter(|(key, new)| version_in(read, key) != Some(new.version)).collect();
        if changes.is_empty() {
            return Err(UpdateError::NoEffect);
        }

        let signers = self.signers(config)?;
        let mut verdicts = BTreeMap::new();
        for (key, new) in changes {
            names::check_policy_path(new.mod_policy)
                .map_err(|cause| UpdateError::BadModPolicy { element: key.describe(), cause })?;
            let old = current.get(key);
            if new.version != old.map_or(0, |old| old.version.wrapping_add(1)) {
                let current = version_in(current, key);
                return Err(UpdateError::WrongVersion { element: key.describe(), written: new.version, current });
            }
            // A new element takes effect only if its group changes too, and that is where it is authorized.
            let Some(old) = old else { continue };
            let scope = if old.mod_policy.starts_with('/') { ROOT.to_owned() } else { key.group_path() };
            let Some(policy) = config.policies.get(&scope, old.mod_policy) else {
                return Err(UpdateError::MissingModPolicy { element: key.describe(), policy: quoted(old.mod_policy) });
            };
            let is_met = *verdicts.entry(Arc::as_ptr(&policy.0)).or_insert_with(|| policy.satisfied_by(&signers));
            judge(Guard { element: key, name: old.mod_policy, signers: signers.len(), policy, is_met })?;
        }
        Ok(())
    }

    /// How many of its signatures claim to be Idemix members'.
    pub fn idemix_signatures(&self, config: &ChannelConfig) -> usize {
        self.signed.signatures.iter().filter(|entry| names_idemix(entry, config)).count()
    }

    pub fn without_idemix_signatures(mut self, config: &ChannelConfig) -> Self {
        self.signed.signatures.retain(|entry| !names_idemix(entry, config));
        self
    }

    pub fn signers(&self, config: &ChannelConfig) -> Result<Vec<Arc<Identity>>, UpdateError> {
        let mut signers = Vec::new();
        for entry in &self.signed.signatures {
            let header: SignatureHeader = wire::parse("header of a config signature", &entry.signature_header)?;
            let message = [&entry.signature_header[..], &self.signed.config_update].concat();
            config.add_signer(
                &mut signers,
                Signed { identity: &header.creator, message: &message, signature: &entry.signature },
            );
        }
        Ok(signers)
    }
}

fn names_idemix(entry: &ConfigSignature, config: &ChannelConfig) -> bool {
    SignatureHeader::decode(&entry.signature_header[..]).is_ok_and(|header| config.msps().names_idemix(&header.creator))
}

/// A group, a value or a policy.
pub trait Element {
    fn stamp(&self) -> Stamp<'_>;
}

/// What all elements have in common.
pub struct Stamp<'a> {
    pub version: u64,
    pub mod_policy: &'a str,
}

macro_rules! elements {
    ($($message:ty),*) => {$(
        impl Element for $message {
            fn stamp(&self) -> Stamp<'_> {
                Stamp { version: self.version, mod_policy: &self.mod_policy }
            }
        }
    )*};
}
elements!(ConfigGroup, ConfigValue, ConfigPolicy);

/// Where an element is.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Key<'a> {
    /// The path from the root to the group that it is, or is in.
    group: Vec<&'a str>,
    member: Member<'a>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Member<'a> {
    Itself,
    Value(&'a str),
    Policy(&'a str),
}

impl Key<'_> {
    fn group_path(&self) -> String {
        self.group.join("/")
    }

    fn describe(&self) -> String {
        let group = self.group_path();
        match self.member {
            Member::Itself => format!("group {group}"),
            Member::Value(name) => format!("value {group}/{name}"),
            Member::Policy(name) => format!("policy {group}/{name}"),
        }
    }
}

type Flat<'a> = BTreeMap<Key<'a>, Stamp<'a>>;

fn flatten(root: Option<&ConfigGroup>) -> Flat<'_> {
    let mut flat = Flat::new();
    let mut groups: Vec<_> = root.map(|root| (vec![ROOT], root)).into_iter().collect();
    while let Some((path, group)) = groups.pop() {
        let key = |member| Key { group: path.clone(), member };
        flat.insert(key(Member::Itself), group.stamp());
        flat.extend(group.values.iter().map(|(name, value)| (key(Member::Value(name)), value.stamp())));
        flat.extend(group.policies.iter().map(|(name, policy)| (key(Member::Policy(name)), policy.stamp())));
        groups.extend(group.groups.iter().map(|(name, group)| ([&path[..], &[name.as_str()]].concat(), group)));
    }
    flat
}

/// What the config, the read set and the write set each have at one path.
struct Place<'a, T> {
    current: Option<&'a T>,
    read: Option<&'a T>,
    write: Option<&'a T>,
}

impl<'a, T: Element> Place<'a, T> {
    /// The written element if it is a change, or else the current one. Authorization has made sure that there is one.
    fn next(&self) -> Option<&'a T> {
        let read = self.read.map(|element| element.stamp().version);
        self.write.filter(|element| read != Some(element.stamp().version)).or(self.current)
    }

    fn member<M>(&self, members: impl Fn(&'a T) -> &'a BTreeMap<String, M>, name: &str) -> Place<'a, M> {
        let get = |group: Option<&'a T>| members(group?).get(name);
        Place { current: get(self.current), read: get(self.read), write: get(self.write) }
    }
}

/// The next form of a group. It alone says what its members are, so a member comes or goes only when the group changes.
fn rebuild(place: Place<'_, ConfigGroup>) -> ConfigGroup {
    let Some(source) = place.next() else { return ConfigGroup::new() };
    let group = |name: &String| (name.clone(), rebuild(place.member(|group| &group.groups, name)));
    let value = |name: &String| Some((name.clone(), place.member(|group| &group.values, name).next()?.clone()));
    let policy = |name: &String| Some((name.clone(), place.member(|group| &group.policies, name).next()?.clone()));
    ConfigGroup {
        version: source.version,
        mod_policy: source.mod_policy.clone(),
        special_fields: source.special_fields.clone(),
        groups: source.groups.keys().map(group).collect(),
        values: source.values.keys().filter_map(value).collect(),
        policies: source.policies.keys().filter_map(policy).collect(),
    }
}

/// Fabric 1.0 made elements without a `mod_policy`, which could never be changed. Later versions mend them in passing.
fn fill_mod_policies(group: &mut ConfigGroup) {
    let values = group.values.values_mut().map(|value| &mut value.mod_policy);
    let policies = group.policies.values_mut().map(|policy| &mut policy.mod_policy);
    for mod_policy in values.chain(policies).chain([&mut group.mod_policy]).filter(|name| name.is_empty()) {
        mod_policy.push_str(ADMINS);
    }
    group.groups.values_mut().for_each(fill_mod_policies);
}
