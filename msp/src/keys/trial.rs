//! Compares the tables with aws-lc, for a test and a fuzz target.
//!
//! Random bytes are never a valid signature. But whoever may choose the digest can pick the two scalars that a
//! verifier will multiply by, and work backwards. So the input decides every digit that is looked up in a table.

use std::sync::{Arc, LazyLock};

use ark_ec::{AffineRepr, CurveGroup, PrimeGroup};
use ark_ff::{BigInteger, Field, PrimeField};
use ark_secp256r1::{Fr, Projective};
use fabric_protos::{Digest, sha256};

use super::ecdsa::{Curve, Signature};
use super::shelf::SIZES;
use super::tables::{Claim, Table, which_hold};
use super::{Algorithm, PublicKey};

const SECRETS: usize = 6;

struct Key {
    point: Projective,
    table: Arc<Table>,
    judge: PublicKey,
}

/// With small secrets, the key's table shares points with the generator's, so that sums double and cancel.
static KEYS: LazyLock<[Key; SECRETS * SIZES.len()]> = LazyLock::new(|| {
    let small = [1, -1, 2, 512, -4096].map(Fr::from);
    std::array::from_fn(|index| {
        let secret = small.get(index % SECRETS).copied().unwrap_or(Fr::from(3).pow([1000]));
        let point = Projective::generator() * secret;
        let (x, y) = point.into_affine().xy().expect("no secret is zero");
        let raw = [&[4][..], &bytes(x), &bytes(y)].concat();
        let judge = PublicKey::new(Algorithm::Ecdsa(Curve::P256), &raw).expect("it is on the curve");
        Key { point, table: Table::new(&raw, SIZES[index / SECRETS].width).expect("it is on the curve").into(), judge }
    })
});

/// Genuine signatures, enough for the last pair of each sum to be worth an inverse.
static COMPANY: LazyLock<Vec<Claim>> = LazyLock::new(|| {
    let input = |number: u8| [&[5][..], &sha256(&[number, 0]), &sha256(&[number, 1])].concat();
    (0..10).map(|number| craft(&input(number)).expect("no scalar is zero").0).collect()
});

fn bytes(number: impl PrimeField) -> Digest {
    number.into_bigint().to_bytes_be().try_into().expect("both fields have 256 bits")
}

/// Makes a signature of `input`, panics unless the tables and aws-lc agree on it, and gives their verdict.
///
/// The input is a byte that picks the key, the generator's scalar and the key's in 32 bytes each, and a mask that
/// spoils r, s and the digest. What it lacks is zero.
pub fn compare_tables_with_aws_lc(input: &[u8]) -> bool {
    let Some((claim, verdict)) = craft(input) else { return false };
    assert_eq!(claim.holds(), verdict, "the tables differ from aws-lc");
    // In company, more of its points are added in pairs.
    let mut claims = COMPANY.clone();
    let place = input.iter().map(|&byte| usize::from(byte)).sum::<usize>() % (claims.len() + 1);
    claims.insert(place, claim);
    let expected = Vec::from_iter((0..claims.len()).map(|index| index != place || verdict));
    assert_eq!(which_hold(&claims), expected, "the tables differ from aws-lc among other signatures");
    verdict
}

/// The signature that the input describes, and aws-lc's verdict on it.
fn craft(input: &[u8]) -> Option<(Claim, bool)> {
    let mut input = input.iter().copied().chain(std::iter::repeat(0));
    let key = &KEYS[usize::from(input.next().unwrap_or_default()) % KEYS.len()];
    let mut take = || -> Digest { std::array::from_fn(|_| input.next().unwrap_or_default()) };
    let [of_generator, of_key] = [take(), take()].map(|scalar| Fr::from_be_bytes_mod_order(&scalar));

    // A sum at infinity has no x, and then no r is valid.
    let x = (Projective::generator() * of_generator + key.point * of_key).into_affine().x();
    let r = x.map_or(Fr::ONE, |x| Fr::from_be_bytes_mod_order(&bytes(x)));
    let s = r * of_key.inverse().unwrap_or(Fr::ONE);
    let [r, s, digest] = [r, s, of_generator * s].map(|number| -> Digest {
        let (number, mask) = (bytes(number), take());
        std::array::from_fn(|index| number[index] ^ mask[index])
    });

    let signature = Signature::Narrow(p256::ecdsa::Signature::from_scalars(r, s).ok()?);
    let verdict = key.judge.verify_digest(&digest, &signature.to_der());
    Some((Claim::new(key.table.clone(), &digest, &signature).expect("r and s are in range"), verdict))
}

#[cfg(test)]
mod tests {
    use sha2::{Digest as _, Sha256};

    use super::*;

    fn input(key: usize, scalars: [Digest; 2], mask: &[u8]) -> Vec<u8> {
        [&[key as u8], scalars.as_flattened(), mask].concat()
    }

    #[test]
    fn the_tables_agree_with_aws_lc_on_random_signatures_and_with_any_bit_changed() {
        for bit in 0..3 * 256 {
            let scalars = [0, 1].map(|which| Sha256::digest(format!("{bit} {which}")).into());
            let mut mask = [0; 3 * 32];
            assert!(compare_tables_with_aws_lc(&input(bit, scalars, &mask)));
            mask[bit / 8] = 1 << (bit % 8);
            assert!(!compare_tables_with_aws_lc(&input(bit, scalars, &mask)));
        }
    }

    #[test]
    fn the_tables_agree_with_aws_lc_where_digits_carry_and_sums_double_or_cancel() {
        let powers = [0, 1, 3, 4, 8, 9, 11, 12, 252, 255].map(|bit| Fr::from(2).pow([bit]));
        let near = powers.into_iter().flat_map(|power| [power - Fr::ONE, power, -power]);
        let repeated = [0x55, 0x80, 0xf7].map(|byte| Fr::from_be_bytes_mod_order(&[byte; 32]));
        let scalars: Vec<_> = near.chain(repeated).map(bytes).collect();
        let mut verdicts = [0, 0];
        for key in 0..KEYS.len() {
            for (&first, &second) in scalars.iter().flat_map(|first| scalars.iter().map(move |second| (first, second)))
            {
                verdicts[usize::from(compare_tables_with_aws_lc(&input(key, [first, second], &[])))] += 1;
            }
        }
        assert!(verdicts[0] > 100 && verdicts[1] > 4000, "{verdicts:?}");
    }
}
