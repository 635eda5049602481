//! A holder's proof that it has a credential: section 4.5 of the paper.

use fabric_protos::idemix as wire;
use prost::Message;

use super::curve::{Point, Scalar, Transcript, TwistPoint, is_multiple};
use super::issuer::{Disclosed, Issuer, NO_REVOCATION};

/// For each attribute, whether it is shown.
const DISCLOSURE: [u8; 4] = [1, 1, 0, 0];

/// `Some` if the proof is valid.
pub fn verify(proof: &[u8], issuer: &Issuer, disclosed: &Disclosed) -> Option<()> {
    let proof = wire::Proof::decode(proof).ok()?;
    // Of revocation, Fabric checks only the form.
    proof.non_revocation.filter(|part| part.algorithm == NO_REVOCATION)?;
    TwistPoint::decode(&proof.revocation_epoch_pk)?;

    let [a_prime, a_bar, b_prime, nym] = [&proof.a_prime, &proof.a_bar, &proof.b_prime, &proof.nym].map(Point::decode);
    let (a_prime, a_bar, b_prime, nym) = (&a_prime?, &a_bar?, &b_prime?, &nym?);
    let [c, s_sk, s_e, s_r2, s_r3, s_s_prime, s_r_nym] =
        [&proof.c, &proof.s_sk, &proof.s_e, &proof.s_r2, &proof.s_r3, &proof.s_s_prime, &proof.s_r_nym]
            .map(|number| Scalar::of(number));
    let [s_id, s_handle] = &proof.s_attrs[..] else { return None };
    let (s_id, s_handle) = (Scalar::of(s_id), Scalar::of(s_handle));
    let Issuer { h_sk, h_rand, h_attrs: [h_unit, h_role, h_id, h_handle], .. } = issuer;

    // The prover's commitments follow from its responses and the challenge: to the issuer's signature, to what that
    // signs, and to the secret behind a pseudonym.
    let shown = Point::generator() + &Point::sum(&[(h_unit, disclosed.unit), (h_role, disclosed.role)]);
    let t1 = Point::sum(&[(a_prime, s_e), (h_rand, s_r2), (&(a_bar.clone() - b_prime), -c)]);
    let t2 = Point::sum(&[
        (h_rand, s_s_prime),
        (b_prime, s_r3),
        (h_sk, s_sk),
        (h_id, s_id),
        (h_handle, s_handle),
        (&shown, c),
    ]);
    let t3 = Point::sum(&[(h_sk, s_sk), (h_rand, s_r_nym), (nym, -c)]);

    let transcript = Transcript::new("sign").points(&[&t1, &t2, &t3, a_prime, a_bar, b_prime, nym])?;
    let challenge = transcript.bytes(issuer.hash.bytes()).bytes(&DISCLOSURE).challenge_with(&proof.nonce)?;
    (challenge.is(&proof.c) && is_multiple(a_bar, a_prime, &issuer.w)).then_some(())
}
