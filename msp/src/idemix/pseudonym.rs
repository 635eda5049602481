//! The key of an Idemix identity. A holder can make as many as it likes, and nobody can link them.

use std::fmt;
use std::sync::Arc;

use fabric_protos::idemix as wire;
use prost::Message;

use super::curve::{NUMBER_BYTES, Point, Scalar, Transcript, UNCOMPRESSED};
use super::issuer::Issuer;

pub struct Pseudonym {
    point: Point,
    issuer: Arc<Issuer>,
}

impl Pseudonym {
    /// Fabric joins the coordinates and halves them again, and supplies a first byte if one is lacking.
    pub(super) fn of(identity: &wire::Identity, issuer: Arc<Issuer>) -> Option<Self> {
        if identity.nym_x.is_empty() || identity.nym_y.is_empty() {
            return None;
        }
        let mut joined = [&identity.nym_x[..], &identity.nym_y].concat();
        if joined.len() < 2 * NUMBER_BYTES {
            joined.insert(0, UNCOMPRESSED);
        }
        let (x, y) = joined.split_at_checked(NUMBER_BYTES)?;
        Some(Self { point: Point::at(x, y)?, issuer })
    }

    pub(super) fn coordinates(&self) -> [u8; 2 * NUMBER_BYTES] {
        let [_, coordinates @ ..] = self.point.encode();
        coordinates
    }

    /// A signature is a proof that the signer knows the secrets behind the pseudonym.
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        let Ok(wire::Signature { c, s_sk, s_r_nym, nonce }) = wire::Signature::decode(signature) else { return false };
        let Issuer { h_sk, h_rand, hash, .. } = &*self.issuer;
        let t =
            Point::sum(&[(h_sk, Scalar::of(&s_sk)), (h_rand, Scalar::of(&s_r_nym)), (&self.point, -Scalar::of(&c))]);
        Transcript::new("sign")
            .points(&[&t, &self.point])
            .and_then(|transcript| transcript.bytes(hash.bytes()).bytes(message).challenge_with(&nonce))
            .is_some_and(|challenge| challenge.is(&c))
    }
}

impl fmt::Debug for Pseudonym {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Pseudonym({})", hex::encode(&self.coordinates()[..8]))
    }
}
