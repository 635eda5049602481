//! Organizational units: those that an organization demands of its members, and those that stand for roles.

use fabric_protos::msp::{FabricNodeOus, FabricOuIdentifier};

use crate::error::quoted;
use crate::{Error, Version};

/// What a member is, in an organization with NodeOUs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    Client,
    Peer,
    Admin,
    Orderer,
}

impl Role {
    pub(crate) const ALL: [Role; 4] = [Role::Client, Role::Peer, Role::Admin, Role::Orderer];

    /// The unit that stands for this role by convention.
    pub fn unit(self) -> &'static str {
        match self {
            Role::Client => "client",
            Role::Peer => "peer",
            Role::Admin => "admin",
            Role::Orderer => "orderer",
        }
    }

    /// Its key under `NodeOUs` in `config.yaml`.
    pub(crate) fn key(self) -> String {
        format!("{self:?}OUIdentifier")
    }

    pub(crate) fn entry(self, node_ous: &mut FabricNodeOus) -> &mut Option<FabricOuIdentifier> {
        match self {
            Role::Client => &mut node_ous.client_ou_identifier,
            Role::Peer => &mut node_ous.peer_ou_identifier,
            Role::Admin => &mut node_ous.admin_ou_identifier,
            Role::Orderer => &mut node_ous.orderer_ou_identifier,
        }
    }
}

/// The units in a certificate, and the hash of the CAs above it.
#[derive(Debug, Default)]
pub struct Membership {
    pub units: Vec<String>,
    pub certifiers: Vec<u8>,
}

struct Unit {
    name: String,
    /// `None` if any CA of the organization will do.
    certifiers: Option<Vec<u8>>,
}

impl Unit {
    fn accepts_issuer(&self, member: &Membership) -> bool {
        self.certifiers.as_ref().is_none_or(|certifiers| *certifiers == member.certifiers)
    }
}

#[derive(Default)]
pub struct Units {
    /// If there are any, a member needs one.
    required: Vec<Unit>,
    /// Empty if NodeOUs are off. Where two roles have one name, the CA of the first decides.
    roles: Vec<(Role, Unit)>,
}

impl Units {
    /// `certifiers` hashes the chain of one of the organization's CAs, given in PEM.
    pub fn load(
        required: &[FabricOuIdentifier],
        node_ous: Option<FabricNodeOus>,
        version: Version,
        certifiers: impl Fn(&[u8]) -> Result<Vec<u8>, Error>,
    ) -> Result<Self, Error> {
        let unit = |entry: &FabricOuIdentifier, needs_ca: bool| -> Result<Unit, Error> {
            let has_ca = needs_ca || !entry.certificate.is_empty();
            let certifiers = has_ca.then(|| certifiers(&entry.certificate)).transpose()?;
            Ok(Unit { name: entry.organizational_unit_identifier.clone(), certifiers })
        };
        let required = required.iter().map(|entry| unit(entry, true)).collect::<Result<_, _>>()?;
        let known: &[Role] = match version {
            Version::V1_0 => &[],
            Version::V1_1 | Version::V1_3 => &[Role::Client, Role::Peer],
            Version::V1_4_3 | Version::V3_0 => &[Role::Orderer, Role::Admin, Role::Peer, Role::Client],
        };
        let mut roles = Vec::new();
        if let Some(mut node_ous) = node_ous {
            for &role in known {
                let entry = role.entry(&mut node_ous).take();
                let is_named = entry.as_ref().is_some_and(|entry| !entry.organizational_unit_identifier.is_empty());
                if version < Version::V1_4_3 && !is_named {
                    let key = role.key();
                    return Err(Error::Definition(format!("NodeOUs need a {key} below channel capability V1_4_3")));
                }
                if let Some(entry) = entry {
                    roles.push((role, unit(&entry, false)?));
                }
            }
            if !node_ous.enable {
                roles.clear();
            }
        }
        Ok(Self { required, roles })
    }

    pub fn tell_roles_apart(&self) -> bool {
        !self.roles.is_empty()
    }

    pub fn know(&self, role: Role) -> bool {
        self.roles.iter().any(|(known, _)| *known == role)
    }

    /// The roles whose units the member carries, valid or not.
    pub fn roles_of(&self, member: &Membership) -> Vec<Role> {
        self.roles.iter().filter(|(_, unit)| member.units.contains(&unit.name)).map(|(role, _)| *role).collect()
    }

    /// The error says what is wrong with the member's certificate.
    pub fn check(&self, member: &Membership) -> Result<(), String> {
        let satisfies = |unit: &Unit| member.units.contains(&unit.name) && unit.accepts_issuer(member);
        if !self.required.is_empty() && !self.required.iter().any(satisfies) {
            return Err(format!("needs one of the OUs {}, from that OU's own CA", names(self.required.iter())));
        }
        if !self.tell_roles_apart() {
            return Ok(());
        }
        let role_units = || self.roles.iter().map(|(_, unit)| unit);
        let mut carried = member.units.iter().filter_map(|name| role_units().find(|unit| unit.name == *name));
        match (carried.next(), carried.next()) {
            (Some(unit), None) if unit.accepts_issuer(member) => Ok(()),
            (Some(unit), None) => {
                Err(format!("has the OU {}, which NodeOUs reserve for another CA", quoted(&unit.name)))
            }
            _ => Err(format!("needs exactly one of the OUs {}, because NodeOUs are on", names(role_units()))),
        }
    }
}

fn names<'a>(units: impl Iterator<Item = &'a Unit>) -> String {
    const SHOWN: usize = 8;
    units.take(SHOWN).map(|unit| quoted(&unit.name)).collect::<Vec<_>>().join(", ")
}
