//! Signature policies, evaluated greedily as peers evaluate them.

use std::sync::Arc;

use fabric_protos::common::signature_policy::Type;
use fabric_protos::common::{self, SignaturePolicyEnvelope};
use prost::Message;

use crate::principal::Principal;
use crate::{Error, Identity, MspSet};

/// Levels of rules, and of combined principals. Real policies have two or three.
const MAX_DEPTH: usize = 32;

#[derive(Clone, Debug)]
pub struct SignaturePolicy {
    rule: Rule,
    principals: Vec<Principal>,
}

#[derive(Clone, Debug)]
enum Rule {
    /// A position in the policy's principals.
    SignedBy(usize),
    AtLeast(usize, Vec<Rule>),
}

impl SignaturePolicy {
    /// Compiles a serialized `SignaturePolicyEnvelope`, for signers that come from the same organizations.
    pub fn compile(envelope: &[u8], msps: &MspSet) -> Result<Self, Error> {
        let envelope = SignaturePolicyEnvelope::decode(envelope).map_err(|cause| {
            // The cause names every message that it is nested in.
            let cause = cause.to_string();
            Error::Policy(format!("does not parse: {}", cause.rsplit(": ").next().unwrap_or_default()))
        })?;
        if envelope.version != 0 {
            return Err(Error::Policy(format!("has version {}; only 0 exists", envelope.version)));
        }
        Ok(Self {
            rule: Rule::compile(&envelope.rule.unwrap_or_default(), envelope.identities.len(), 0)?,
            principals: envelope
                .identities
                .iter()
                .map(|one| Principal::compile(one, msps, 0))
                .collect::<Result<_, _>>()?,
        })
    }

    /// The signers must be verified and distinct. Each counts once, for the first rule that can use it, so their
    /// order may decide the outcome.
    pub fn satisfied_by(&self, signers: &[Arc<Identity>]) -> bool {
        let mut evaluation =
            Evaluation { principals: &self.principals, signers, taken_at: vec![0; signers.len()], step: 0 };
        evaluation.holds(&self.rule)
    }

    /// Whether any of its principals describes this identity.
    pub fn mentions(&self, identity: &Identity) -> bool {
        self.principals.iter().any(|principal| principal.describes(identity))
    }
}

/// The depth of the next level, if one more is allowed.
pub fn deeper(depth: usize) -> Result<usize, Error> {
    if depth >= MAX_DEPTH {
        return Err(Error::Policy(format!("is nested more than {MAX_DEPTH} levels deep")));
    }
    Ok(depth + 1)
}

impl Rule {
    fn compile(rule: &common::SignaturePolicy, principals: usize, depth: usize) -> Result<Self, Error> {
        match &rule.r#type {
            None => Err(Error::Policy("has an empty rule".into())),
            Some(Type::SignedBy(position)) => match usize::try_from(*position) {
                Ok(position) if position < principals => Ok(Rule::SignedBy(position)),
                _ => Err(Error::Policy(format!("refers to identity {position}, but lists {principals}"))),
            },
            Some(Type::NOutOf(threshold)) => {
                let rules = threshold.rules.iter().map(|rule| Self::compile(rule, principals, deeper(depth)?));
                Ok(Rule::AtLeast(usize::try_from(threshold.n).unwrap_or(0), rules.collect::<Result<_, _>>()?))
            }
        }
    }
}

struct Evaluation<'a> {
    principals: &'a [Principal],
    signers: &'a [Arc<Identity>],
    /// For each signer, the step at which a rule took it, or 0 while it is free.
    taken_at: Vec<usize>,
    step: usize,
}

impl Evaluation<'_> {
    /// A rule that holds keeps every signer that it took, even beyond its need. One that fails gives them back.
    fn holds(&mut self, rule: &Rule) -> bool {
        match rule {
            Rule::SignedBy(position) => {
                let principal = &self.principals[*position];
                let mut candidates = self.taken_at.iter_mut().zip(self.signers);
                let free = candidates.find(|(taken_at, signer)| **taken_at == 0 && principal.describes(signer));
                let Some((taken_at, _)) = free else { return false };
                self.step += 1;
                *taken_at = self.step;
                true
            }
            Rule::AtLeast(needed, rules) => {
                let start = self.step;
                let holds = rules.iter().filter(|rule| self.holds(rule)).count() >= *needed;
                if !holds {
                    self.taken_at.iter_mut().filter(|step| **step > start).for_each(|step| *step = 0);
                }
                holds
            }
        }
    }
}
