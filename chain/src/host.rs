//! What a chain needs of the node that runs it.

use std::sync::Arc;

use bytes::Bytes;
use channel_config::ChannelConfig;
use fabric_protos::Digest;
use msp::{Identity, PublicKey, Verifier};

/// One of a node's keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    /// Signs blocks and config transactions, and votes on `BFT` channels.
    Msp,
    /// The cluster's TLS client key. Signs votes on `etcdraft` channels, whose config names no MSP identities.
    Tls,
    /// The key of the listener that orderers dial. It stands in for `Tls` on a channel of one node that lists it.
    TlsServer,
    /// A P-256 key that lives in memory, for one config at most. It votes in place of an `Msp` key that is remote.
    Delegate,
}

/// The node's keys, the signature primitives and the date. Only a remote key's signing blocks.
pub trait Host: Send + Sync {
    /// The node's serialized MSP identity.
    fn identity(&self) -> Bytes;

    /// The keys to use under this config, from a node that holds several.
    fn for_config(&self, _config: &ChannelConfig) -> Option<Arc<dyn Host>> {
        None
    }

    /// Whether the `Msp` key is in a token, which takes its time and can fail.
    fn is_remote(&self) -> bool {
        false
    }

    /// Why the `Msp` key cannot sign at present.
    fn fault(&self) -> Option<String> {
        None
    }

    fn public_key(&self, key: Key) -> &PublicKey;

    /// Empty if a remote key has failed.
    fn sign(&self, key: Key, message: &[u8]) -> Bytes;

    /// Seconds since 1970, for the timestamp of a config transaction.
    fn unix_time(&self) -> i64;

    /// Verifies what a node signed with its vote key.
    fn verify_vote(&self, key: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
        key.verify(message, signature)
    }

    /// Verifies an envelope or a block signature. `sha256` is the message's digest, if that is known.
    fn verify(&self, signer: &Identity, message: &[u8], sha256: Option<&Digest>, signature: &[u8]) -> bool {
        signer.verify(message, sha256, signature)
    }

    /// As [`Host::verify`], for an ordinary transaction.
    fn verify_transaction(
        &self,
        creator: &Identity,
        payload: &[u8],
        sha256: &Digest,
        signature: &[u8],
        _verifier: &mut Verifier,
    ) -> bool {
        self.verify(creator, payload, Some(sha256), signature)
    }
}
