//! What an update would do, and whose signatures it needs, before it has them.

use std::sync::Arc;

use bytes::Bytes;
use fabric_protos::common::SignatureHeader;
use msp::Identity;

use crate::author::Pending;
use crate::error::UpdateError;
use crate::update::Update;
use crate::{ChannelConfig, Policy, wire};

/// An update that passes every check of [`ChannelConfig::propose`], but perhaps for that of its signatures.
pub struct Preview {
    /// The config that would follow.
    pub config: ChannelConfig,
    /// Each once. The update needs all of them.
    pub requirements: Vec<Requirement>,
    /// The distinct identities whose signatures verify.
    pub signers: Vec<Arc<Identity>>,
    /// The `SerializedIdentity` that each signature claims, whether it verifies or not.
    pub claimed_signers: Vec<Bytes>,
}

/// A policy that an update's signers must satisfy.
pub struct Requirement {
    pub path: String,
    pub policy: Policy,
    pub is_met: bool,
}

impl ChannelConfig {
    pub fn preview(&self, update: &Pending) -> Result<Preview, UpdateError> {
        let update = Update::open(&update.unsigned_envelope())?;
        let mut requirements = Vec::<Requirement>::new();
        let config = self.next_under(&update, &mut |guard| {
            let path = guard.path();
            if requirements.iter().all(|known| known.path != path) {
                requirements.push(Requirement { path, policy: guard.policy.clone(), is_met: guard.is_met });
            }
            Ok(())
        })?;
        let mut claimed_signers = Vec::new();
        for entry in &update.signed.signatures {
            let header: SignatureHeader = wire::parse("header of a config signature", &entry.signature_header)?;
            claimed_signers.push(header.creator);
        }
        Ok(Preview { config, requirements, signers: update.signers(self)?, claimed_signers })
    }
}

impl Preview {
    pub fn is_approved(&self) -> bool {
        self.requirements.iter().all(|requirement| requirement.is_met)
    }
}
