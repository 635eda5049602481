//! TLS proves that a caller holds its TLS key, and its MSP key signs that TLS key. The signature is worthless on
//! anyone else's connection, so it needs no nonce and is made once.

use std::sync::Arc;

use anyhow::Context;
use bytes::Bytes;
use chain::{KeyId, PROTOCOL_VERSION};
use fabric_protos::msp::SerializedIdentity;
use msp::{PublicKey, Signer};
use prost::Message;
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;

use crate::keyring::Keyring;
use crate::proto::Hello;

const LABEL: &[u8] = b"mir-orderer cluster TLS key\0";

/// Makes this node's hellos for one pair of its keys.
pub struct Greeter {
    keyring: Arc<Keyring>,
    msp_key: PublicKey,
    tls_key: PublicKey,
    signature: OnceCell<Bytes>,
}

impl Greeter {
    pub fn new(keyring: Arc<Keyring>, msp_key: PublicKey, tls_key: PublicKey) -> Self {
        Self { keyring, msp_key, tls_key, signature: OnceCell::new() }
    }

    /// A hello that still lacks its channel and connection. The first may wait for a token.
    pub async fn hello(&self) -> anyhow::Result<Hello> {
        let signer = self.keyring.signer(&self.msp_key).context("this node has given up that enrollment key")?;
        let sign = async || {
            let (signer, statement) = (signer.clone(), statement(&self.tls_key));
            anyhow::Ok(spawn_blocking(move || signer.try_sign(&statement)).await??)
        };
        Ok(hello(&signer, self.signature.get_or_try_init(sign).await?.clone()))
    }
}

fn hello(signer: &Signer, signature: Bytes) -> Hello {
    Hello { protocol_version: PROTOCOL_VERSION, identity: signer.serialized().clone(), signature, ..Hello::default() }
}

fn statement(tls_key: &PublicKey) -> Vec<u8> {
    [LABEL, &tls_key.id()].concat()
}

/// A caller that has proven both of its keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proven {
    pub msp_key: KeyId,
    pub tls_key: KeyId,
    pub identity: Bytes,
}

impl Proven {
    /// `tls_key` is the one that the connection proved.
    pub fn verify(hello: &Hello, tls_key: &PublicKey) -> Result<Self, &'static str> {
        let identity = SerializedIdentity::decode(hello.identity.clone()).map_err(|_| "the identity does not parse")?;
        let msp_key = PublicKey::of_certificate_pem(&identity.id_bytes)
            .map_err(|_| "the identity holds no usable certificate")?;
        if !msp_key.verify(&statement(tls_key), &hello.signature) {
            return Err("the identity has not signed this connection's TLS key");
        }
        Ok(Self { msp_key: KeyId(msp_key.id()), tls_key: KeyId(tls_key.id()), identity: hello.identity.clone() })
    }

    pub fn has_key(&self, key: KeyId) -> bool {
        self.msp_key == key || self.tls_key == key
    }
}

#[cfg(test)]
mod tests {
    use msp::issue::{Organization, Role, Source};

    use super::*;

    fn hello(signer: &Signer, tls_key: &PublicKey) -> Hello {
        super::hello(signer, signer.sign(&statement(tls_key)))
    }

    fn signers() -> [Signer; 3] {
        let organization = Organization::new("OrdererMSP", "example.com", Source::Random).unwrap();
        ["node", "tls", "other"].map(|name| organization.signer(name, Role::Orderer).unwrap())
    }

    #[test]
    fn a_hello_proves_both_keys_on_its_own_connection_and_nothing_on_another() {
        let [node, tls, other] = signers();
        let [msp_key, tls_key, other_key] = [&node, &tls, &other].map(|signer| signer.public_key());
        let hello = hello(&node, tls_key);
        let proven = Proven::verify(&hello, tls_key).unwrap();
        assert_eq!((proven.msp_key, proven.tls_key), (KeyId(msp_key.id()), KeyId(tls_key.id())));
        assert!(Proven::verify(&hello, other_key).is_err());
    }

    #[test]
    fn a_caller_cannot_claim_an_identity_whose_key_it_lacks() {
        let [node, tls, other] = signers();
        let tls_key = tls.public_key();
        let without_label = node.sign(&tls_key.id());
        for forged in [
            Hello { identity: node.serialized().clone(), ..hello(&other, tls_key) },
            Hello { signature: without_label, ..hello(&node, tls_key) },
            Hello { identity: Bytes::from_static(b"\xff"), ..hello(&node, tls_key) },
            Hello::default(),
        ] {
            assert!(Proven::verify(&forged, tls_key).is_err());
        }
    }
}
