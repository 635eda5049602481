//! Certificate policies (RFC 5280, section 6.1). Fabric asks for no policy in particular, so they matter only where
//! a CA requires that some policy holds all the way down a chain.

use std::collections::BTreeSet;

use x509_parser::extensions::ParsedExtension;

use super::Certificate;

const ANY_POLICY: &str = "2.5.29.32.0";

#[derive(Clone, Default)]
pub struct Policies {
    asserted: BTreeSet<String>,
    /// From the issuer's name for a policy to the subject's.
    mappings: Vec<(String, String)>,
    /// Each of these three counts the certificates that may follow before it takes effect.
    require_explicit: Option<u32>,
    inhibit_mapping: Option<u32>,
    inhibit_any: Option<u32>,
}

impl Policies {
    pub fn add(&mut self, extension: &ParsedExtension<'_>) {
        match extension {
            ParsedExtension::CertificatePolicies(policies) => {
                self.asserted = policies.iter().map(|policy| policy.policy_id.to_id_string()).collect();
            }
            ParsedExtension::PolicyMappings(list) => {
                let pairs = list.mappings.iter().map(|pair| (&pair.issuer_domain_policy, &pair.subject_domain_policy));
                self.mappings = pairs.map(|(from, to)| (from.to_id_string(), to.to_id_string())).collect();
            }
            ParsedExtension::PolicyConstraints(constraints) => {
                self.require_explicit = constraints.require_explicit_policy;
                self.inhibit_mapping = constraints.inhibit_policy_mapping;
            }
            ParsedExtension::InhibitAnyPolicy(inhibit) => self.inhibit_any = Some(inhibit.skip_certs),
            _ => {}
        }
    }
}

/// Walks a chain, given leaf first, from below its root, keeping the policies that the next certificate may assert.
pub fn hold_along(chain: &[&Certificate]) -> bool {
    let mut expected = BTreeSet::from([ANY_POLICY]);
    let [mut until_explicit, mut until_no_mapping, mut until_no_any] = [u32::MAX; 3];
    for (height, certificate) in chain.iter().enumerate().rev().skip(1) {
        let policies = &certificate.extensions.policies;
        let is_rollover = height > 0 && certificate.subject == certificate.issuer;
        let mut valid: BTreeSet<_> = policies.asserted.iter().map(String::as_str).collect();
        let asserts_any = valid.remove(ANY_POLICY);
        valid.retain(|policy| expected.contains(policy) || expected.contains(ANY_POLICY));
        if asserts_any && (until_no_any > 0 || is_rollover) {
            valid.append(&mut expected);
        }
        if height == 0 {
            return !valid.is_empty() || (until_explicit > 1 && policies.require_explicit != Some(0));
        }

        expected = valid.clone();
        for (from, _) in &policies.mappings {
            expected.remove(from.as_str());
        }
        for (from, to) in policies.mappings.iter().filter(|_| until_no_mapping > 0 && !valid.is_empty()) {
            if from == ANY_POLICY || to == ANY_POLICY {
                return false;
            }
            if valid.contains(from.as_str()) || valid.contains(ANY_POLICY) {
                expected.insert(to);
            }
        }
        for (countdown, limit) in [
            (&mut until_explicit, policies.require_explicit),
            (&mut until_no_mapping, policies.inhibit_mapping),
            (&mut until_no_any, policies.inhibit_any),
        ] {
            *countdown = countdown.saturating_sub(u32::from(!is_rollover)).min(limit.unwrap_or(u32::MAX));
        }
    }
    true
}
