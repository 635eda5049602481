//! Alternative names, and the constraints that a CA puts on them.

use std::fmt;
use std::mem::discriminant;
use std::net::{IpAddr, Ipv4Addr};

use x509_parser::asn1_rs::Tag;
use x509_parser::extensions::{self, GeneralName, GeneralSubtree};

/// A name of one of the four kinds that Go constrains. In a constraint, an address is followed by its mask.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Name {
    Dns(String),
    Email(String),
    Uri(String),
    Ip(Vec<u8>),
}

impl Name {
    /// Leaves out the other kinds. `None` if a name is malformed.
    pub fn read_all(names: &[GeneralName<'_>]) -> Option<Vec<Self>> {
        let well_formed = |name: &GeneralName<'_>| match name {
            GeneralName::DNSName(text) | GeneralName::RFC822Name(text) | GeneralName::URI(text) => text.is_ascii(),
            GeneralName::IPAddress(address) => matches!(address.len(), 4 | 16),
            GeneralName::Invalid(Tag(1 | 2 | 6 | 7), _) => false,
            _ => true,
        };
        names.iter().all(well_formed).then(|| names.iter().filter_map(Self::of).collect())
    }

    fn of(name: &GeneralName<'_>) -> Option<Self> {
        match *name {
            GeneralName::DNSName(text) => Some(Name::Dns(text.to_ascii_lowercase())),
            GeneralName::URI(text) => Some(Name::Uri(text.to_ascii_lowercase())),
            GeneralName::RFC822Name(text) => {
                let (mailbox, domain) = text.split_at(text.rfind('@').unwrap_or(0));
                Some(Name::Email(mailbox.to_owned() + &domain.to_ascii_lowercase()))
            }
            GeneralName::IPAddress(address) => Some(Name::Ip(address.to_vec())),
            _ => None,
        }
    }

    /// The part that constraints on domains apply to, if the name has a well-formed one.
    fn domain(&self) -> Option<&str> {
        let domain = match self {
            Name::Dns(name) => name,
            Name::Email(address) => address.rsplit_once('@').filter(|(mailbox, _)| !mailbox.is_empty())?.1,
            Name::Uri(uri) => {
                let authority = uri.split_once("://")?.1.split(['/', '?', '#']).next()?;
                let host = authority.rsplit('@').next()?.split(':').next()?;
                Some(host)
                    .filter(|host| !host.is_empty() && !host.starts_with('[') && host.parse::<Ipv4Addr>().is_err())?
            }
            Name::Ip(_) => return None,
        };
        is_domain(domain).then_some(domain)
    }

    fn is_within(&self, constraint: &Name) -> bool {
        match (self, constraint) {
            (Name::Ip(address), Name::Ip(range)) => {
                let (network, mask) = range.split_at(range.len() / 2);
                address.len() == network.len()
                    && address.iter().zip(network).zip(mask).all(|((ours, theirs), mask)| (ours ^ theirs) & mask == 0)
            }
            (Name::Email(address), Name::Email(exact)) if exact.contains('@') => address == exact,
            (Name::Dns(_), Name::Dns(parent))
            | (Name::Email(_), Name::Email(parent))
            | (Name::Uri(_), Name::Uri(parent)) => {
                let prefix = self.domain().and_then(|domain| domain.strip_suffix(parent.as_str()));
                prefix.is_some_and(|prefix| {
                    parent.is_empty() || parent.starts_with('.') || prefix.is_empty() || prefix.ends_with('.')
                })
            }
            _ => false,
        }
    }

    /// Whether this is a wildcard that could stand for the given host.
    fn could_be(&self, host: &Name) -> bool {
        let (Name::Dns(pattern), Name::Dns(host)) = (self, host) else { return false };
        let parents = pattern.split_once('.').zip(host.split_once('.'));
        pattern.starts_with('*') && parents.is_some_and(|((_, ours), (_, theirs))| ours == theirs)
    }

    fn is_well_formed_constraint(&self) -> bool {
        match self {
            Name::Ip(range) => matches!(range.len(), 8 | 32),
            Name::Email(exact) if exact.contains('@') => self.domain().is_some(),
            Name::Dns(domain) | Name::Email(domain) | Name::Uri(domain) => {
                is_domain(domain.strip_prefix('.').unwrap_or(domain))
            }
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Name::Dns(text) | Name::Email(text) | Name::Uri(text) => f.write_str(text),
            Name::Ip(bytes) => match (<[u8; 4]>::try_from(&bytes[..]), <[u8; 16]>::try_from(&bytes[..])) {
                (Ok(address), _) => IpAddr::from(address).fmt(f),
                (_, Ok(address)) => IpAddr::from(address).fmt(f),
                _ => f.write_str(&hex::encode(bytes)),
            },
        }
    }
}

fn is_domain(text: &str) -> bool {
    text.is_empty() || text.split('.').all(|label| !label.is_empty() && label.bytes().all(|b| b.is_ascii_graphic()))
}

/// Whether a common name could be taken for a host's.
pub fn looks_like_host(common_name: &str) -> bool {
    let is_label = |label: &str| {
        !label.is_empty()
            && !label.starts_with('-')
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_:".contains(&byte))
    };
    let mut labels = common_name.strip_suffix('.').unwrap_or(common_name).split('.').enumerate();
    labels.all(|(position, label)| is_label(label) || (position, label) == (0, "*"))
}

#[derive(Clone)]
pub struct NameConstraints {
    permitted: Vec<Name>,
    excluded: Vec<Name>,
    /// False if kinds of names were left out.
    pub complete: bool,
}

impl NameConstraints {
    /// `None` if the extension is malformed.
    pub fn read(extension: &extensions::NameConstraints<'_>) -> Option<Self> {
        let lists =
            [&extension.permitted_subtrees, &extension.excluded_subtrees].map(|list| list.as_deref().unwrap_or(&[]));
        let [permitted, excluded]: [Vec<_>; 2] =
            lists.map(|list| list.iter().filter_map(|subtree: &GeneralSubtree<'_>| Name::of(&subtree.base)).collect());
        let count = lists[0].len() + lists[1].len();
        let complete = permitted.len() + excluded.len() == count;
        let well_formed = count > 0 && permitted.iter().chain(&excluded).all(Name::is_well_formed_constraint);
        well_formed.then_some(Self { permitted, excluded, complete })
    }

    pub fn allow(&self, name: &Name) -> bool {
        let mut permitted = self.permitted.iter().filter(|other| discriminant(*other) == discriminant(name)).peekable();
        (matches!(name, Name::Ip(_)) || name.domain().is_some())
            && (permitted.peek().is_none() || permitted.any(|constraint| name.is_within(constraint)))
            && !self.excluded.iter().any(|constraint| name.is_within(constraint) || name.could_be(constraint))
    }
}
