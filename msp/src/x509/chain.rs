//! Finding the one chain from a certificate to a root.

use super::{Certificate, names, policies};
use crate::Error;
use crate::error::{date, quoted};

/// Certificates in a chain, both ends included. Real ones have two to four.
const MAX_CHAIN_LENGTH: usize = 16;
/// Go's bound on the work of one search.
const MAX_SIGNATURE_CHECKS: usize = 100;

/// An organization's CAs, for signing or for TLS.
pub struct Authorities {
    roots: Vec<Certificate>,
    intermediates: Vec<Certificate>,
}

impl Authorities {
    /// A certificate that is listed twice counts once.
    pub fn new(mut roots: Vec<Certificate>, mut intermediates: Vec<Certificate>) -> Self {
        for list in [&mut roots, &mut intermediates] {
            list.sort_by(|a, b| a.der.cmp(&b.der));
            list.dedup_by(|a, b| a.der == b.der);
        }
        Self { roots, intermediates }
    }

    pub fn all(&self) -> impl Iterator<Item = &Certificate> {
        self.roots.iter().chain(&self.intermediates)
    }

    pub fn is_root(&self, certificate: &Certificate) -> bool {
        self.roots.iter().any(|root| root.der == certificate.der)
    }

    /// The same CAs with low-S signatures.
    pub fn sanitized(&self) -> Result<Self, Error> {
        let sanitize = |list: &[Certificate]| list.iter().map(|ca| self.sanitize(ca.clone())).collect::<Result<_, _>>();
        Ok(Self::new(sanitize(&self.roots)?, sanitize(&self.intermediates)?))
    }

    /// Lowers the s of a certificate's ECDSA signature. That takes the issuer's curve, so it must have a chain.
    pub fn sanitize(&self, certificate: Certificate) -> Result<Certificate, Error> {
        if !certificate.has_ecdsa_signature() {
            return Ok(certificate);
        }
        let issuer = if certificate.extensions.is_ca && certificate.check_signed_by(&certificate).is_ok() {
            certificate.key.clone()
        } else {
            let not_root =
                || certificate.refusal("is listed as a root but is not self-signed; list it as an intermediate");
            self.chain(&certificate)?.get(1).ok_or_else(not_root)?.key.clone()
        };
        Ok(certificate.sanitized(&issuer))
    }

    /// The chain from the certificate up to a root, as of one second after the certificate became valid. No clock is
    /// read, so every node comes to the same verdict at any time.
    pub fn chain<'a>(&'a self, certificate: &'a Certificate) -> Result<Vec<&'a Certificate>, Error> {
        let moment = certificate.not_before.saturating_add(1);
        let mut search = self.search(certificate, moment, Usage::Server)?;
        let Some(chain) = search.found.pop() else {
            return Err(search.obstacle.unwrap_or_else(|| unknown_issuer(certificate)));
        };
        if !search.found.is_empty() {
            return Err(certificate.refusal("has more than one chain to a root; list each CA's key only once"));
        }
        if certificate.extensions.alternative_names.is_none()
            && names::looks_like_host(&certificate.common_name)
            && chain[1..].iter().any(|ca| ca.extensions.name_constraints.is_some())
        {
            return Err(certificate.refusal("needs a subject alternative name, because its CA has name constraints"));
        }
        Ok(chain)
    }

    /// Whether a TLS client's certificate has any chain at this moment.
    pub fn vouch_for_client(&self, certificate: &Certificate, moment: i64) -> bool {
        self.search(certificate, moment, Usage::Client).is_ok_and(|search| !search.found.is_empty())
    }

    fn search<'a>(&'a self, certificate: &'a Certificate, moment: i64, usage: Usage) -> Result<Search<'a>, Error> {
        let mut search = Search { authorities: self, moment, usage, checks: 0, found: Vec::new(), obstacle: None };
        check_usable(certificate, moment)?;
        if self.is_root(certificate) {
            search.finish(&[certificate]);
        } else {
            search.extend(&mut vec![certificate], certificate)?;
        }
        Ok(search)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Usage {
    Server,
    Client,
}

struct Search<'a> {
    authorities: &'a Authorities,
    moment: i64,
    usage: Usage,
    checks: usize,
    found: Vec<Vec<&'a Certificate>>,
    /// Why a path was given up: the explanation if none is found.
    obstacle: Option<Error>,
}

impl<'a> Search<'a> {
    /// Tries every issuer of `child`, which is the end of `path`.
    fn extend(&mut self, path: &mut Vec<&'a Certificate>, child: &'a Certificate) -> Result<(), Error> {
        if path.len() >= MAX_CHAIN_LENGTH {
            return Err(path[0].refusal(format!("has a chain of more than {MAX_CHAIN_LENGTH} certificates")));
        }
        let authorities = self.authorities;
        for (position, issuer) in authorities.all().enumerate() {
            if issuer.subject != child.issuer || path.iter().any(|below| is_same_entity(below, issuer)) {
                continue;
            }
            self.checks += 1;
            if self.checks > MAX_SIGNATURE_CHECKS {
                return Err(path[0].refusal(format!("has more than {MAX_SIGNATURE_CHECKS} possible issuers")));
            }
            if let Err(obstacle) = self.check_link(child, issuer, path.len() - 1) {
                self.obstacle.get_or_insert(obstacle);
                continue;
            }
            path.push(issuer);
            if position < authorities.roots.len() {
                self.finish(path);
            } else {
                self.extend(path, issuer)?;
            }
            path.pop();
        }
        self.obstacle.get_or_insert_with(|| unknown_issuer(child));
        Ok(())
    }

    fn check_link(&self, child: &Certificate, issuer: &Certificate, intermediates_below: usize) -> Result<(), Error> {
        child.check_signed_by(issuer)?;
        check_usable(issuer, self.moment)?;
        match issuer.extensions.max_path_length {
            Some(limit) if intermediates_below > limit as usize => {
                Err(issuer.refusal(format!("has a path length that allows only {limit} intermediate CAs below it")))
            }
            _ => Ok(()),
        }
    }

    fn finish(&mut self, chain: &[&'a Certificate]) {
        match check_whole(chain, self.usage) {
            Ok(()) => self.found.push(chain.to_vec()),
            Err(obstacle) => self.obstacle = Some(obstacle),
        }
    }
}

fn unknown_issuer(certificate: &Certificate) -> Error {
    let issuer = quoted(&certificate.issuer_name);
    certificate.refusal(format!("was issued by {issuer}, which is not among the MSP's root and intermediate CAs"))
}

fn is_same_entity(a: &Certificate, b: &Certificate) -> bool {
    a.subject == b.subject && a.key == b.key && a.extensions.alternative_names == b.extensions.alternative_names
}

fn check_usable(certificate: &Certificate, moment: i64) -> Result<(), Error> {
    if let Some(oid) = &certificate.extensions.unhandled_critical {
        return Err(certificate.refusal(format!("has the critical extension {oid}, which Fabric cannot honour")));
    }
    if !(certificate.not_before..=certificate.not_after).contains(&moment) {
        let [from, to, moment] = [certificate.not_before, certificate.not_after, moment].map(date);
        return Err(certificate.refusal(format!(
            "is valid from {from} to {to}, but a chain through it starts at {moment}; issue certificates within their \
             CA's validity"
        )));
    }
    Ok(())
}

/// The rules that span a chain.
fn check_whole(chain: &[&Certificate], usage: Usage) -> Result<(), Error> {
    for (height, certificate) in chain.iter().enumerate() {
        if usage == Usage::Client && !certificate.extensions.allows_client_auth {
            return Err(certificate.refusal("has an extended key usage without clientAuth"));
        }
        if usage == Usage::Server && !certificate.extensions.allows_server_auth {
            return Err(certificate.refusal(
                "has an extended key usage without serverAuth, which Fabric refuses; add that usage or drop the extension",
            ));
        }
        let names = certificate.extensions.alternative_names.as_deref().unwrap_or_default();
        for ca in &chain[height + 1..] {
            if let Some(constraints) = &ca.extensions.name_constraints
                && let Some(name) = names.iter().find(|name| !constraints.allow(name))
            {
                let (name, ca) = (quoted(&name.to_string()), ca.name());
                return Err(certificate.refusal(format!("names {name}, which the name constraints of {ca} forbid")));
            }
        }
    }
    if !policies::hold_along(chain) {
        return Err(chain[0].refusal("lacks a certificate policy that its CAs require"));
    }
    Ok(())
}
