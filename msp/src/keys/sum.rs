//! Adds up a few dozen P-256 points, in about four fifths of the time that arkworks takes alone.
//!
//! The textbook addition, by the chord through two points, needs fewer products than any other but also an inverse.
//! Many such additions can share one inverse, so the points are added in pairs while there are enough of them.

use ark_ec::AffineRepr;
use ark_ec::short_weierstrass::Bucket;
use ark_ff::{BigInt, Field, PrimeField};
use ark_secp256r1::{Affine, Config, Fq};
use ruint::aliases::U256;

/// With fewer points, the shared inverse costs more than the pairs save.
const WORTH_PAIRING: usize = 20;

pub fn sum(mut points: Vec<Affine>) -> Bucket<Config> {
    points.retain(|point| !point.is_zero());
    while points.len() >= WORTH_PAIRING && add_pairs(&mut points) {}
    let mut sum = Bucket::ZERO;
    points.iter().for_each(|point| sum += point);
    sum
}

/// Adds the second half of the points to the first. None may be the identity, and none will be.
///
/// Changes nothing and gives `false` if a pair has one x, and so no chord with a slope.
fn add_pairs(points: &mut Vec<Affine>) -> bool {
    let kept = points.len().div_ceil(2);
    let (firsts, seconds) = points.split_at_mut(kept);

    // Montgomery's trick: invert the product of all runs, and then take it apart from the end.
    let (mut runs, mut product) = (Vec::with_capacity(seconds.len()), Fq::ONE);
    for (first, second) in firsts.iter().zip(&*seconds) {
        let run = second.x - first.x;
        runs.push((run, product));
        product *= run;
    }
    let Some(mut inverse) = invert(product) else { return false };
    for ((first, second), (run, earlier_runs)) in firsts.iter_mut().zip(&*seconds).zip(runs).rev() {
        let slope = (second.y - first.y) * (inverse * earlier_runs);
        inverse *= run;
        let x = slope.square() - first.x - second.x;
        *first = Affine::new_unchecked(x, slope * (first.x - x) - first.y);
    }
    points.truncate(kept);
    true
}

/// ruint inverts several times faster than arkworks, and its result is cheap to check.
pub fn invert<F: PrimeField<BigInt = BigInt<4>>>(number: F) -> Option<F> {
    let inverse = U256::from_limbs(number.into_bigint().0).inv_mod(U256::from_limbs(F::MODULUS.0))?;
    F::from_bigint(BigInt(inverse.into_limbs())).filter(|inverse| (number * inverse).is_one())
}

#[cfg(test)]
mod tests {
    use std::iter::successors;

    use ark_ec::{CurveGroup, PrimeGroup};
    use ark_secp256r1::{Fr, Projective};

    use super::*;

    fn points(count: usize) -> Vec<Affine> {
        let secrets = successors(Some(Fr::from(3)), |last| Some(last.square() + last));
        secrets.take(count).map(|secret| (Projective::generator() * secret).into_affine()).collect()
    }

    fn check(points: &[Affine]) {
        assert_eq!(Projective::from(sum(points.to_vec())), points.iter().sum::<Projective>());
    }

    #[test]
    fn any_number_of_points_add_up_as_in_arkworks() {
        let mut points = points(90);
        (0..=points.len()).for_each(|count| check(&points[..count]));
        assert!(add_pairs(&mut points) && points.len() == 45);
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
