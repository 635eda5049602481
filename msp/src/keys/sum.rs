//! Adds up lists of P-256 points, in less time than arkworks takes alone.
//!
//! The textbook addition, by the chord through two points, needs fewer products than any other but also an inverse.
//! Many such additions can share one inverse, so the points are added in pairs while all lists together have enough.

use ark_ec::AffineRepr;
use ark_ec::short_weierstrass::Bucket;
use ark_ff::{BigInt, Field, PrimeField};
use ark_secp256r1::{Affine, Config};
use ruint::aliases::U256;

/// With fewer pairs, the shared inverse costs more than they save.
const WORTH_PAIRING: usize = 10;

/// The sum of each list.
pub fn sums(mut lists: Vec<Vec<Affine>>) -> impl Iterator<Item = Bucket<Config>> {
    lists.iter_mut().for_each(|points| points.retain(|point| !point.is_zero()));
    while lists.iter().map(|points| points.len() / 2).sum::<usize>() >= WORTH_PAIRING && add_pairs(&mut lists) {}
    lists.into_iter().map(|points| {
        let mut sum = Bucket::ZERO;
        points.iter().for_each(|point| sum += point);
        sum
    })
}

/// Adds the second half of each list to its first. No point may be the identity, and none will be.
///
/// Changes nothing and gives `false` if a pair has one x, and so no chord with a slope.
pub fn add_pairs(lists: &mut [Vec<Affine>]) -> bool {
    let mut runs = Vec::with_capacity(lists.iter().map(|points| points.len() / 2).sum());
    pairs(lists).for_each(|(first, second)| runs.push(second.x - first.x));
    let Some(inverses) = invert_all(&runs) else { return false };
    for ((first, second), inverse) in pairs(lists).zip(inverses) {
        let slope = (second.y - first.y) * inverse;
        let x = slope.square() - first.x - second.x;
        *first = Affine::new_unchecked(x, slope * (first.x - x) - first.y);
    }
    lists.iter_mut().for_each(|points| points.truncate(points.len().div_ceil(2)));
    true
}

fn pairs(lists: &mut [Vec<Affine>]) -> impl Iterator<Item = (&mut Affine, &Affine)> {
    lists.iter_mut().flat_map(|points| {
        let kept = points.len().div_ceil(2);
        let (firsts, seconds) = points.split_at_mut(kept);
        firsts.iter_mut().zip(&*seconds)
    })
}

/// Montgomery's trick: invert the product of all, and then take it apart from the end. `None` if one is zero.
pub fn invert_all<F: PrimeField<BigInt = BigInt<4>>>(numbers: &[F]) -> Option<Vec<F>> {
    let mut product = F::ONE;
    let earlier_product = |number: &F| {
        let earlier = product;
        product *= number;
        earlier
    };
    let mut results: Vec<_> = numbers.iter().map(earlier_product).collect();
    let mut inverse = invert(product)?;
    for (result, number) in results.iter_mut().zip(numbers).rev() {
        *result *= inverse;
        inverse *= number;
    }
    Some(results)
}

/// ruint inverts several times faster than arkworks, and its result is cheap to check.
fn invert<F: PrimeField<BigInt = BigInt<4>>>(number: F) -> Option<F> {
    let inverse = U256::from_limbs(number.into_bigint().0).inv_mod(U256::from_limbs(F::MODULUS.0))?;
    F::from_bigint(BigInt(inverse.into_limbs())).filter(|inverse| (number * inverse).is_one())
}

#[cfg(test)]
mod tests {
    use std::iter::successors;

    use ark_ec::{CurveGroup, PrimeGroup};
    use ark_secp256r1::{Fq, Fr, Projective};

    use super::*;

    fn points(count: usize) -> Vec<Affine> {
        let secrets = successors(Some(Fr::from(3)), |last| Some(last.square() + last));
        secrets.take(count).map(|secret| (Projective::generator() * secret).into_affine()).collect()
    }

    fn check(points: &[Affine]) {
        let (left, right) = points.split_at(points.len() / 3);
        for lists in [vec![points], vec![left, &[], points, right]] {
            let found = sums(lists.iter().map(|list| list.to_vec()).collect()).map(Projective::from);
            assert!(found.eq(lists.iter().map(|list| list.iter().sum::<Projective>())));
        }
    }

    #[test]
    fn any_number_of_points_add_up_as_in_arkworks() {
        let points = points(90);
        (0..=points.len()).for_each(|count| check(&points[..count]));
        let mut lists = [points];
        assert!(add_pairs(&mut lists) && lists[0].len() == 45);
    }

    #[test]
    fn so_do_points_that_have_no_chord() {
        let points = points(52);
        for index in 0..26 {
            let partner = points[index + 26];
            // What makes the pair's sum meet its like in the second round of pairs.
            let other = (index + 13) % 26;
            let others_sum = points[other] + points[other + 26];
            let [twin, opposite] = [others_sum, -others_sum].map(|sum| (sum - partner).into_affine());
            for odd in [Affine::identity(), partner, -partner, twin, opposite] {
                let mut points = points.clone();
                points[index] = odd;
                check(&points);
            }
        }
    }

    #[test]
    fn the_inverse_is_found_whatever_number_a_client_chooses() {
        fn check<F: PrimeField<BigInt = BigInt<4>>>() {
            // Quotients that are very large or very small are the hard cases of Euclid's algorithm.
            let powers = (0..256).map(|bit| F::from(2).pow([bit]));
            let fractions = (1..200).map(|divisor| F::ONE / F::from(divisor));
            let fibonacci = successors(Some((F::ONE, F::ONE)), |&(a, b)| Some((b, a + b))).map(|(a, _)| a);
            for near in powers.chain(fractions).chain(fibonacci.take(400)) {
                for number in [near - F::ONE, near, near + F::ONE, -near] {
                    assert_eq!(invert(number), number.inverse(), "{number}");
                }
            }
        }
        check::<Fr>();
        check::<Fq>();
    }
}
