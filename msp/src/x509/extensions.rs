//! The extensions of a certificate that bear on its chain.

use std::collections::HashSet;

use x509_parser::extensions::{ParsedExtension, X509Extension};

use super::der;
use super::names::{Name, NameConstraints};
use super::policies::Policies;
use crate::error::quoted;

/// The extensions that Go parses. A broken one spoils the certificate; any other matters only if it is critical.
const UNDERSTOOD: [&str; 13] = [
    "1.3.6.1.5.5.7.1.1",
    "2.5.29.14",
    "2.5.29.15",
    "2.5.29.17",
    "2.5.29.19",
    "2.5.29.30",
    "2.5.29.31",
    "2.5.29.32",
    "2.5.29.33",
    "2.5.29.35",
    "2.5.29.36",
    "2.5.29.37",
    "2.5.29.54",
];

#[derive(Clone, Default)]
pub struct Extensions {
    pub is_ca: bool,
    /// How many intermediates may lie between this CA and an identity.
    pub max_path_length: Option<u32>,
    pub signs_certificates: bool,
    /// Fabric leaves Go's default in place, which asks every certificate in a chain to allow TLS server use.
    pub allows_server_auth: bool,
    pub allows_client_auth: bool,
    pub key_id: Option<Vec<u8>>,
    pub alternative_names: Option<Vec<Name>>,
    pub name_constraints: Option<NameConstraints>,
    pub policies: Policies,
    /// The OID of a critical extension that cannot be honoured.
    pub unhandled_critical: Option<String>,
}

impl Extensions {
    pub fn read(extensions: &[X509Extension<'_>]) -> Result<Self, String> {
        let mut all =
            Self { signs_certificates: true, allows_server_auth: true, allows_client_auth: true, ..Self::default() };
        let mut seen = HashSet::new();
        for extension in extensions {
            let oid = extension.oid.to_id_string();
            let bad = |problem| format!("has {problem} extension {}; issue it again", quoted(&oid));
            if !seen.insert(extension.oid.as_bytes()) {
                return Err(bad("a repeated"));
            }
            let handled = all.add(extension, &oid).ok_or_else(|| bad("a malformed"))?;
            if extension.critical && !handled {
                all.unhandled_critical = Some(quoted(&oid));
            }
        }
        Ok(all)
    }

    /// Whether all of the extension is honoured, or `None` if it is malformed.
    fn add(&mut self, extension: &X509Extension<'_>, oid: &str) -> Option<bool> {
        match extension.parsed_extension() {
            ParsedExtension::SubjectKeyIdentifier(_)
            | ParsedExtension::AuthorityKeyIdentifier(_)
            | ParsedExtension::AuthorityInfoAccess(_)
                if extension.critical =>
            {
                return None;
            }
            ParsedExtension::SubjectKeyIdentifier(id) => self.key_id = Some(id.0.to_vec()),
            ParsedExtension::BasicConstraints(constraints) => {
                self.is_ca = constraints.ca;
                self.max_path_length = constraints.path_len_constraint;
            }
            ParsedExtension::KeyUsage(usage) => self.signs_certificates = usage.flags == 0 || usage.key_cert_sign(),
            ParsedExtension::ExtendedKeyUsage(usage) => {
                let lists_none = der::sequence_content(extension.value)?.is_empty();
                self.allows_server_auth = lists_none || usage.any || usage.server_auth;
                self.allows_client_auth = lists_none || usage.any || usage.client_auth;
            }
            ParsedExtension::SubjectAlternativeName(names) => {
                let names = Name::read_all(&names.general_names)?;
                return Some(!self.alternative_names.insert(names).is_empty());
            }
            ParsedExtension::NameConstraints(constraints) => {
                return Some(self.name_constraints.insert(NameConstraints::read(constraints)?).complete);
            }
            ParsedExtension::ParseError { .. } if UNDERSTOOD.contains(&oid) => return None,
            other => self.policies.add(other),
        }
        Some(UNDERSTOOD.contains(&oid))
    }
}
