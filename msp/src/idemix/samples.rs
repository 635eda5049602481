//! An organization and its members, for tests. Fabric's own library made the keys and the proofs.

use std::sync::LazyLock;

use bytes::Bytes;
use fabric_protos::idemix as wire;
use fabric_protos::msp::{IdemixMspConfig, MspConfig, SerializedIdentity};
use prost::Message;
use x509_parser::num_bigint::BigUint;

use super::curve::{Point, Scalar, Transcript};
use super::issuer::Issuer;

pub const MSP_ID: &str = "AnonMSP";

static ISSUER: LazyLock<Issuer> = LazyLock::new(|| Issuer::load(&sample("own.issuer_key")).expect("the key is valid"));

/// An entry of `samples.hex`.
pub fn sample(name: &str) -> Bytes {
    let digits = include_str!("samples.hex").lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    hex::decode(digits.expect("the sample exists")).expect("samples are hexadecimal").into()
}

/// The organization's definition, after `change`.
pub fn organization(change: impl FnOnce(&mut IdemixMspConfig)) -> MspConfig {
    let (ipk, revocation_pk) = (sample("own.issuer_key"), sample("revocation_key"));
    let mut definition = IdemixMspConfig { name: MSP_ID.into(), ipk, revocation_pk, ..Default::default() };
    change(&mut definition);
    MspConfig { r#type: 1, config: definition.encode_to_vec().into() }
}

/// Someone who knows the secrets behind a pseudonym.
#[derive(Clone)]
pub struct Holder {
    pub identity: wire::Identity,
    secrets: [Bytes; 2],
}

impl Holder {
    /// A `member` of the unit "sales", an `admin` of the unit "board", a `foreigner` whose credential is another
    /// issuer's, or an `audited` member, whose proof has an extension that Fabric does not verify.
    pub fn named(name: &str) -> Self {
        let part = |part| sample(&format!("{name}.{part}"));
        // A foreigner's pseudonym is made anew, so that only its proof is at fault.
        Self {
            identity: wire::Identity::decode(part("identity")).expect("the sample parses"),
            secrets: ["secret", "randomness"].map(part),
        }
        .with_own_pseudonym()
    }

    /// Takes another pseudonym for each `number`, and keeps its proof.
    pub fn with_pseudonym(mut self, number: u64) -> Self {
        self.secrets[1] = number.to_be_bytes().to_vec().into();
        self.with_own_pseudonym()
    }

    fn with_own_pseudonym(mut self) -> Self {
        let [_, coordinates @ ..] = commit(self.secrets.each_ref().map(|secret| Scalar::of(secret))).encode();
        let (x, y) = coordinates.split_at(coordinates.len() / 2);
        (self.identity.nym_x, self.identity.nym_y) = (x.to_vec().into(), y.to_vec().into());
        self
    }

    /// Its `SerializedIdentity`.
    pub fn serialized(&self) -> Bytes {
        SerializedIdentity { mspid: MSP_ID.into(), id_bytes: self.identity.encode_to_vec().into() }
            .encode_to_vec()
            .into()
    }

    /// The masks are no secret, so this gives the key away.
    pub fn sign(&self, message: &[u8]) -> Bytes {
        let [nonce, masks @ ..] = [0, 1, 2].map(|purpose| Scalar::hash_of(&[&[purpose], message].concat()));
        let pseudonym = commit(self.secrets.each_ref().map(|secret| Scalar::of(secret)));
        let transcript = Transcript::new("sign").points(&[&commit(masks), &pseudonym]).expect("neither is infinity");
        let challenge = transcript.bytes(ISSUER.hash.bytes()).bytes(message).challenge_with(nonce.bytes());
        let challenge = challenge.expect("the nonce is below the order");
        let respond = |index: usize| {
            let [mask, challenge, secret] =
                [&masks[index].bytes()[..], challenge.bytes(), &self.secrets[index]].map(BigUint::from_bytes_be);
            Scalar::of(&(mask + challenge * secret).to_bytes_be())
        };
        let [c, s_sk, s_r_nym, nonce] = [challenge, respond(0), respond(1), nonce].map(|it| it.bytes().to_vec().into());
        wire::Signature { c, s_sk, s_r_nym, nonce }.encode_to_vec().into()
    }
}

fn commit([secret, randomness]: [Scalar; 2]) -> Point {
    Point::sum(&[(&ISSUER.h_sk, secret), (&ISSUER.h_rand, randomness)])
}
