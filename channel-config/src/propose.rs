//! From a client's update to the next config.

use bytes::Bytes;
use fabric_protos::{Malformed, RawEnvelope};
use msp::Msp;

use crate::error::{ConfigError, UpdateError, quoted};
use crate::tree::{Config, ConfigEnvelope};
use crate::update::{Judge, MAX_IDEMIX_SIGNATURES, Update};
use crate::{ChannelConfig, transition, viability, wire};

/// An update that may be ordered.
#[derive(Debug)]
pub struct Proposed {
    pub config: ChannelConfig,
    /// The data of the CONFIG transaction, which the caller builds and signs.
    pub config_envelope: Bytes,
}

/// A CONFIG transaction's data, found to follow from its update.
#[derive(Debug)]
pub struct Verified {
    pub config: ChannelConfig,
    pub last_update: RawEnvelope,
}

impl ChannelConfig {
    /// Judges a CONFIG_UPDATE envelope, and computes the config that follows this one.
    ///
    /// The checks that every envelope gets (size, expiry, Writers) are the caller's.
    pub fn propose(&self, update: &RawEnvelope) -> Result<Proposed, UpdateError> {
        let config = self.next(&Update::open(update)?)?;
        let contents = ConfigEnvelope {
            config: Some(config.tree().clone()).into(),
            last_update: update.bytes().to_vec(),
            ..Default::default()
        };
        Ok(Proposed { config, config_envelope: wire::encode(&contents) })
    }

    /// Checks that a leader's `ConfigEnvelope` holds the config that [`propose`](Self::propose) gives for its update.
    pub fn verify(&self, config_envelope: &[u8]) -> Result<Verified, UpdateError> {
        self.verify_with(config_envelope, |update| self.next(&update))
    }

    /// As [`verify`](Self::verify) was before format 3: Idemix signatures do not count, and Idemix keys are not checked.
    pub fn verify_without_idemix(&self, config_envelope: &[u8]) -> Result<Verified, UpdateError> {
        self.verify_with(config_envelope, |update| {
            self.next_with_any_idemix_keys(&update.without_idemix_signatures(self), &mut |guard| guard.enforce())
        })
    }

    /// Whether one of an update's signatures claims to be an Idemix member's.
    pub fn has_idemix_signature(&self, update: &RawEnvelope) -> bool {
        self.msps().has_idemix() && Update::open(update).is_ok_and(|update| update.idemix_signatures(self) > 0)
    }

    /// Refuses Idemix keys that a peer cannot load, unless the config `before` has them too.
    ///
    /// Loading a config does not, because earlier releases let such keys into a chain.
    pub fn check_idemix_keys(&self, before: Option<&Self>) -> Result<(), ConfigError> {
        let is_old = |msp: &Msp| before.and_then(|old| old.msps().get(msp.id())).is_some_and(|old| old.is_same(msp));
        let checked = self.msps().iter().filter(|msp| !is_old(msp)).try_for_each(|msp| msp.check_keys());
        checked.map_err(|flaw| ConfigError::IdemixKeys(flaw.to_string()))
    }

    fn verify_with(
        &self,
        config_envelope: &[u8],
        next: impl FnOnce(Update) -> Result<Self, UpdateError>,
    ) -> Result<Verified, UpdateError> {
        let claimed: ConfigEnvelope = wire::decode(config_envelope).map_err(ConfigError::Wire)?;
        let last_update = envelope(claimed.last_update)?.ok_or(Malformed::Missing("config's last update"))?;
        let config = next(Update::open(&last_update)?)?;
        if claimed.config.as_ref() != Some(config.tree()) {
            return Err(UpdateError::Mismatch);
        }
        Ok(Verified { config, last_update })
    }

    fn next(&self, update: &Update) -> Result<Self, UpdateError> {
        self.next_under(update, &mut |guard| guard.enforce())
    }

    pub(crate) fn next_under(&self, update: &Update, judge: Judge) -> Result<Self, UpdateError> {
        if update.idemix_signatures(self) > MAX_IDEMIX_SIGNATURES {
            return Err(UpdateError::TooManyIdemixSignatures);
        }
        let next = self.next_with_any_idemix_keys(update, judge)?;
        next.check_idemix_keys(Some(self))?;
        Ok(next)
    }

    fn next_with_any_idemix_keys(&self, update: &Update, judge: Judge) -> Result<Self, UpdateError> {
        for given in [&update.addressed_to, &update.contents.channel_id] {
            if given != self.channel_id() {
                return Err(UpdateError::WrongChannel { given: quoted(given), expected: self.channel_id().to_owned() });
            }
        }
        if let Some(cause) = &self.irregularity {
            return Err(UpdateError::Transition(format!("the current config cannot be updated: it {cause}")));
        }
        let tree = Config {
            sequence: self.sequence().wrapping_add(1),
            channel_group: Some(update.apply(self, judge)?).into(),
            ..Default::default()
        };
        wire::check_limits(&tree).map_err(ConfigError::Wire)?;
        let next = Self::load(self.channel_id().to_owned(), tree)?;
        transition::check(&self.sections, &next.sections, &update.contents.write_set)?;
        viability::check_next(self, &next)?;
        Ok(next)
    }
}

/// The client's envelope within a serialized `ConfigEnvelope`. A genesis block has none.
pub fn last_update(config_envelope: &[u8]) -> Result<Option<RawEnvelope>, ConfigError> {
    let (contents, _) = wire::decode_leniently::<ConfigEnvelope>(config_envelope)?;
    Ok(envelope(contents.last_update)?)
}

/// The channel that a CONFIG_UPDATE envelope's `ConfigUpdate` names. The id is not checked.
pub fn update_channel_id(update: &RawEnvelope) -> Result<String, UpdateError> {
    Ok(Update::open(update)?.contents.channel_id)
}

fn envelope(bytes: Vec<u8>) -> Result<Option<RawEnvelope>, Malformed> {
    (!bytes.is_empty()).then(|| RawEnvelope::parse(bytes.into())).transpose()
}
