//! One organization, as a channel's config defines it.

use std::collections::HashSet;
use std::fmt;
use std::sync::{Arc, LazyLock};

use aws_lc_rs::digest;
use bytes::Bytes;
use fabric_protos::Digest;
use fabric_protos::msp::{FabricMspConfig, IdemixMspConfig, MspConfig};
use prost::Message;
use sha2::{Digest as _, Sha256};

use crate::cache::{Cache, Limits};
use crate::error::quoted;
use crate::identity::{HashFamily, Identity, Key};
use crate::keys::Algorithm;
use crate::units::{Membership, Role, Units};
use crate::x509::{self, Authorities, Certificate, Revocations};
use crate::{Error, IdentityError, idemix};

const X509: i32 = 0;
const IDEMIX: i32 = 1;

/// Channels share organizations, and most config updates change none, so definitions are loaded once per process.
static DEFINITIONS: LazyLock<Cache<Version, Arc<Msp>>> =
    LazyLock::new(|| Cache::new(2, Limits { entries: 2048, bytes: 16 << 20 }));

/// Scoped by the definition's fingerprint: a changed organization judges its identities afresh, and an unchanged one
/// keeps them across config updates. No verdict depends on the time.
static IDENTITIES: LazyLock<Cache<Digest, Arc<Identity>>> =
    LazyLock::new(|| Cache::new(128, Limits { entries: 65_536, bytes: 64 << 20 }));

/// Apart from the certificates, which a client with a new pseudonym for each transaction would otherwise push out.
static PSEUDONYMS: LazyLock<Cache<Digest, Arc<Identity>>> =
    LazyLock::new(|| Cache::new(16, Limits { entries: 16_384, bytes: 16 << 20 }));

/// The rules in force, which follow from the channel's capabilities.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Version {
    V1_0,
    /// Adds the client and peer roles.
    V1_1,
    /// Adds combined and anonymity principals.
    V1_3,
    /// Adds the admin and orderer roles.
    V1_4_3,
    /// Adds Ed25519 identities.
    V3_0,
}

/// An organization's membership rules. Immutable.
pub struct Msp {
    id: Arc<str>,
    fingerprint: Digest,
    tls_roots: Vec<Vec<u8>>,
    tls_intermediates: Vec<Vec<u8>>,
    kind: Kind,
}

enum Kind {
    X509(Box<Rules>),
    /// Earlier releases did not look at the keys, so a chain may hold bad ones. Such an organization has no members.
    Idemix(Result<idemix::Rules, Error>),
}

impl Msp {
    /// Loads a serialized `MspConfig`, and refuses what a peer would refuse, except for [`Self::check_keys`].
    pub fn load(config: &[u8], version: Version) -> Result<Arc<Self>, Error> {
        DEFINITIONS.get_or_compute(version, config, || Self::load_afresh(config, version).map(Arc::new))
    }

    fn load_afresh(bytes: &[u8], version: Version) -> Result<Self, Error> {
        let malformed = |cause| Error::Definition(format!("the MSP definition does not parse: {cause}"));
        let id_of = |name: &str| match name {
            "" => Err(Error::Definition("the MSP id is empty".into())),
            _ => Ok(Arc::<str>::from(name)),
        };
        let fingerprint = Sha256::new_with_prefix([version as u8]).chain_update(bytes).finalize().into();
        let config = MspConfig::decode(bytes).map_err(malformed)?;
        match config.r#type {
            X509 => {
                let config = FabricMspConfig::decode(config.config).map_err(malformed)?;
                let id = id_of(&config.name)?;
                // Only the first certificate of an entry is validated, but TLS trusts them all.
                let bundled =
                    |entries: &[Bytes]| entries.iter().flat_map(|pem| x509::certificates(pem)).flatten().collect();
                Ok(Self {
                    kind: Kind::X509(Box::new(Rules::load(&id, &config, version)?)),
                    tls_roots: bundled(&config.tls_root_certs),
                    tls_intermediates: bundled(&config.tls_intermediate_certs),
                    id,
                    fingerprint,
                })
            }
            IDEMIX => {
                let serialized = config.config;
                let config = IdemixMspConfig::decode(serialized.clone()).map_err(malformed)?;
                if matches!(version, Version::V1_0 | Version::V3_0) {
                    let name = quoted(&config.name);
                    return Err(Error::Definition(format!(
                        "peers load the Idemix MSP {name} only under channel capabilities V1_1 to V2_0"
                    )));
                }
                Ok(Self {
                    id: id_of(&config.name)?,
                    fingerprint,
                    tls_roots: Vec::new(),
                    tls_intermediates: Vec::new(),
                    kind: Kind::Idemix(idemix::Rules::load(&config, &serialized, version)),
                })
            }
            other => Err(Error::Definition(format!("MSP type {other} is neither X.509 (0) nor Idemix (1)"))),
        }
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    pub fn is_idemix(&self) -> bool {
        matches!(self.kind, Kind::Idemix(_))
    }

    /// Fails for an Idemix organization whose keys a peer would refuse.
    pub fn check_keys(&self) -> Result<(), &Error> {
        match &self.kind {
            Kind::Idemix(Err(flaw)) => Err(flaw),
            Kind::Idemix(Ok(_)) | Kind::X509(_) => Ok(()),
        }
    }

    /// Whether the two were loaded from the same bytes, under the same rules.
    pub fn is_same(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
    }

    /// In DER.
    pub fn tls_roots(&self) -> &[Vec<u8>] {
        &self.tls_roots
    }

    /// In DER.
    pub fn tls_intermediates(&self) -> &[Vec<u8>] {
        &self.tls_intermediates
    }

    /// Whether a revocation list, in PEM or DER, would count for this organization's identities.
    pub fn heeds(&self, list: &[u8]) -> bool {
        matches!(&self.kind, Kind::X509(rules) if Revocations::is_from(list, &rules.authorities))
    }

    pub(crate) fn identity(&self, id_bytes: &[u8]) -> Result<Arc<Identity>, IdentityError> {
        let refused = |problem| IdentityError::Refused { msp_id: self.id.to_string(), problem };
        match &self.kind {
            Kind::X509(rules) => IDENTITIES.get_or_compute(self.fingerprint, id_bytes, || {
                Ok(Arc::new(rules.judge(&self.id, &rules.sanitized(id_bytes).map_err(refused)?)))
            }),
            Kind::Idemix(Ok(rules)) => {
                PSEUDONYMS.get_or_compute(self.fingerprint, id_bytes, || rules.judge(&self.id, id_bytes).map(Arc::new))
            }
            Kind::Idemix(Err(flaw)) => Err(refused(flaw.clone())),
        }
    }

    pub(crate) fn has_judged_certificate(&self, id_bytes: &[u8]) -> bool {
        IDENTITIES.contains(self.fingerprint, id_bytes)
    }

    /// A member's certificate in the form that others compare.
    pub(crate) fn sanitize(&self, certificate: Certificate) -> Result<Certificate, Error> {
        match &self.kind {
            Kind::X509(rules) => rules.authorities.sanitize(certificate),
            Kind::Idemix(_) => Ok(certificate),
        }
    }
}

impl fmt::Debug for Msp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Msp({:?})", self.id)
    }
}

/// How an X.509 organization judges certificates.
struct Rules {
    version: Version,
    hash_family: HashFamily,
    chain_hash: &'static digest::Algorithm,
    authorities: Authorities,
    /// The DER of the CAs that have issued an intermediate, and therefore may not issue identities.
    inner_authorities: HashSet<Vec<u8>>,
    revocations: Revocations,
    units: Units,
    /// The DER of the listed administrators.
    admins: HashSet<Vec<u8>>,
}

impl Rules {
    fn load(id: &Arc<str>, config: &FabricMspConfig, version: Version) -> Result<Self, Error> {
        let within =
            |part| move |problem| Error::Part { msp_id: config.name.clone(), part, problem: Box::new(problem) };
        let parse = |list: &[Bytes], part| {
            list.iter().map(|pem| Certificate::from_pem(pem)).collect::<Result<Vec<_>, _>>().map_err(within(part))
        };
        if config.root_certs.is_empty() {
            return Err(within("root CAs")(Error::Definition("there are none; it needs at least one".into())));
        }
        let listed = Authorities::new(
            parse(&config.root_certs, "root CAs")?,
            parse(&config.intermediate_certs, "intermediate CAs")?,
        );
        let authorities = listed.sanitized().map_err(within("CAs"))?;
        let tls = Authorities::new(
            parse(&config.tls_root_certs, "TLS root CAs")?,
            parse(&config.tls_intermediate_certs, "TLS intermediate CAs")?,
        );
        let revocations =
            Revocations::load(&config.revocation_list, [&authorities, &tls]).map_err(within("revocation lists"))?;
        let inner_authorities = check_authorities(&authorities, &revocations).map_err(within("CAs"))?;
        check_authorities(&tls, &revocations).map_err(within("TLS CAs"))?;

        let crypto = config.crypto_config.clone().unwrap_or_default();
        let mut rules = Self {
            version,
            hash_family: HashFamily::named(&crypto.signature_hash_family),
            chain_hash: hash_named(&crypto.identity_identifier_hash_function).map_err(within("crypto config"))?,
            authorities,
            inner_authorities,
            revocations,
            units: Units::default(),
            admins: HashSet::new(),
        };
        let (required, node_ous) = (&config.organizational_unit_identifiers, config.fabric_node_ous.clone());
        rules.units =
            Units::load(required, node_ous, version, |pem| rules.certifiers_of_ca(pem)).map_err(within("OUs"))?;
        rules.admins = rules.load_admins(id, &config.admins).map_err(within("admins"))?;
        if config.signing_identity.is_some() {
            // Each peer would look for its private key and check it against its own clock, and stop if either failed.
            let problem = "a channel's config must not hold one; remove it".into();
            return Err(within("signing identity")(Error::Definition(problem)));
        }
        Ok(rules)
    }

    fn load_admins(&self, id: &Arc<str>, admins: &[Bytes]) -> Result<HashSet<Vec<u8>>, Error> {
        if admins.is_empty() && self.version >= Version::V1_4_3 && !self.units.know(Role::Admin) {
            return Err(Error::Definition(
                "there are none; put one in admincerts/, or enable NodeOUs with an AdminOUIdentifier in config.yaml"
                    .into(),
            ));
        }
        let load = |pem: &Bytes| {
            let admin = self.sanitized(pem)?;
            let identity = self.judge(id, &admin);
            // From 1.4.3 the right unit is enough, so that revoking a listed admin does not break the definition.
            let needs_validity = self.version < Version::V1_4_3 || !self.units.tell_roles_apart();
            if needs_validity && let Err(IdentityError::Refused { problem, .. }) = identity.validity {
                return Err(problem);
            }
            if self.units.tell_roles_apart()
                && !identity.roles.iter().any(|role| matches!(role, Role::Client | Role::Admin))
            {
                return Err(admin.refusal("needs the client or admin OU and a CA of this MSP, because NodeOUs are on"));
            }
            Ok(admin.der)
        };
        admins.iter().map(load).collect()
    }

    fn sanitized(&self, pem: &[u8]) -> Result<Certificate, Error> {
        self.authorities.sanitize(Certificate::from_pem(pem)?)
    }

    /// What an identity issued by this CA will have as its certifiers.
    fn certifiers_of_ca(&self, pem: &[u8]) -> Result<Vec<u8>, Error> {
        let ca = self.sanitized(pem)?;
        if !self.authorities.all().any(|known| known.der == ca.der) {
            return Err(ca.refusal("is named for an OU, but is not one of the MSP's root or intermediate CAs"));
        }
        if !self.authorities.is_root(&ca) {
            self.check_issues_identities(&ca)?;
        }
        Ok(self.certifiers(&self.authorities.chain(&ca)?))
    }

    fn certifiers(&self, cas: &[&Certificate]) -> Vec<u8> {
        let mut hash = digest::Context::new(self.chain_hash);
        cas.iter().for_each(|ca| hash.update(&ca.der));
        hash.finish().as_ref().to_vec()
    }

    fn check_issues_identities(&self, ca: &Certificate) -> Result<(), Error> {
        if self.inner_authorities.contains(&ca.der) {
            return Err(ca.refusal("has an intermediate CA below it, so identities must come from there"));
        }
        Ok(())
    }

    fn chain_of_identity<'a>(&'a self, certificate: &'a Certificate) -> Result<Vec<&'a Certificate>, Error> {
        if certificate.extensions.is_ca {
            return Err(certificate.refusal("is a CA's, and cannot be an identity; use one that the CA has issued"));
        }
        let chain = self.authorities.chain(certificate)?;
        chain.get(1).map(|issuer| self.check_issues_identities(issuer)).transpose()?;
        Ok(chain)
    }

    /// Works out all that a policy could ask about a sanitized certificate.
    fn judge(&self, msp_id: &Arc<str>, certificate: &Certificate) -> Identity {
        let chain = self.chain_of_identity(certificate);
        let membership = match &chain {
            Ok(chain) => Membership { units: certificate.units.clone(), certifiers: self.certifiers(&chain[1..]) },
            Err(_) => Membership::default(),
        };
        let validity = chain.and_then(|chain| {
            match certificate.key.algorithm() {
                Algorithm::Rsa => Err(certificate.refusal("has an RSA key, which only a CA may have; use ECDSA")),
                Algorithm::Ed25519 if self.version < Version::V3_0 => {
                    Err(certificate.refusal("has an Ed25519 key, which needs channel capability V3_0"))
                }
                _ => self.revocations.check(&chain),
            }?;
            self.units.check(&membership).map_err(|problem| certificate.refusal(problem))
        });
        Identity {
            id: Sha256::new_with_prefix(&certificate.der).chain_update(msp_id.as_bytes()).finalize().into(),
            msp_id: msp_id.clone(),
            version: self.version,
            key: Key::Certified(certificate.key.clone(), self.hash_family),
            not_after: certificate.not_after,
            validity: validity.map_err(|problem| IdentityError::Refused { msp_id: msp_id.to_string(), problem }),
            is_listed_admin: self.admins.contains(&certificate.der),
            roles: self.units.roles_of(&membership),
            membership,
        }
    }
}

/// Validates every CA, and returns the DER of those that have another below them.
fn check_authorities(authorities: &Authorities, revocations: &Revocations) -> Result<HashSet<Vec<u8>>, Error> {
    let mut inner = HashSet::new();
    for ca in authorities.all() {
        if !ca.extensions.is_ca {
            return Err(ca.refusal("is listed as a CA but lacks the basic constraint CA:TRUE"));
        }
        if ca.extensions.key_id.is_none() {
            return Err(ca.refusal("is listed as a CA but has no subject key identifier; issue it again with one"));
        }
        let chain = authorities.chain(ca)?;
        revocations.check(&chain)?;
        inner.extend(chain[1..].iter().map(|above| above.der.clone()));
    }
    Ok(inner)
}

fn hash_named(name: &str) -> Result<&'static digest::Algorithm, Error> {
    match name {
        "" | "SHA256" => Ok(&digest::SHA256),
        "SHA384" => Ok(&digest::SHA384),
        "SHA3_256" => Ok(&digest::SHA3_256),
        "SHA3_384" => Ok(&digest::SHA3_384),
        _ => Err(Error::Definition(format!("{} is none of SHA256, SHA384, SHA3_256 and SHA3_384", quoted(name)))),
    }
}
