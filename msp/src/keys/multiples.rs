//! A table of one P-256 point's multiples, which turns a product into a short sum. arkworks does the arithmetic.

use std::iter::successors;

use ark_ec::CurveGroup;
use ark_ff::{AdditiveGroup, PrimeField};
use ark_secp256r1::{Affine, Fr, Projective};

use super::sum::add_pairs;

/// A scalar's 256 bits, and room for the last carry.
const BITS: usize = 257;

/// A scalar is written in `ROWS` signed digits. Row `i`, column `j` is the point times `(j + 1) * BASE^i`.
pub struct Multiples<const ROWS: usize>([Vec<Affine>; ROWS]);

impl<const ROWS: usize> Multiples<ROWS> {
    const WIDTH: usize = BITS.div_ceil(ROWS);
    const BASE: i64 = 1 << Self::WIDTH;

    pub fn of(point: Projective) -> Self {
        let doubles: Vec<_> = successors(Some(point), |last| Some(last.double())).take(ROWS * Self::WIDTH).collect();
        let doubles = Projective::normalize_batch(&doubles);
        Self(std::array::from_fn(|row| Self::row(&doubles[row * Self::WIDTH..][..Self::WIDTH])))
    }

    /// A point times 1, 2, 3 …, from the same point times 1, 2, 4 …
    fn row(doubles: &[Affine]) -> Vec<Affine> {
        let mut row = Vec::with_capacity(Self::BASE as usize / 2);
        for &double in doubles {
            // All that lies between the last double and this one is the last plus an earlier entry.
            if let Some((&last, earlier)) = row.split_last() {
                let mut between = [[earlier, &vec![last; earlier.len()]].concat()];
                assert!(add_pairs(&mut between), "in a group of prime order, such small multiples differ in x");
                row.extend(&between[0]);
            }
            row.push(double);
        }
        row
    }

    /// The points that add up to the product.
    pub fn terms(&self, scalar: Fr) -> [Affine; ROWS] {
        let digits = Self::digits(scalar);
        // Fetching them all first lets the cache misses overlap.
        let mut terms = std::array::from_fn(|row| self.0[row][(digits[row].unsigned_abs() as usize).saturating_sub(1)]);
        for (term, digit) in terms.iter_mut().zip(digits) {
            match digit {
                ..0 => *term = -*term,
                0 => *term = Affine::identity(),
                1.. => {}
            }
        }
        terms
    }

    /// The lowest first. None is further from zero than half the base, which halves the table.
    fn digits(scalar: Fr) -> [i64; ROWS] {
        let (mut rest, mut carry) = (scalar.into_bigint(), 0);
        std::array::from_fn(|_| {
            let digit = (rest.0[0] % Self::BASE as u64) as i64 + carry;
            rest >>= Self::WIDTH as u32;
            carry = i64::from(digit > Self::BASE / 2);
            digit - carry * Self::BASE
        })
    }
}

#[cfg(test)]
mod tests {
    use ark_ec::PrimeGroup;
    use ark_ff::Field;

    use super::*;

    fn check<const ROWS: usize>() {
        let point = Projective::generator() * Fr::from(7);
        let (multiples, base) = (Multiples::<ROWS>::of(point), Multiples::<ROWS>::BASE);
        // Each digit at which a carry begins or runs on, in every row at once and in the lowest alone.
        let edges = [0, 1, base / 2 - 1, base / 2, base / 2 + 1, base - 1].map(Fr::from);
        let repeated = edges.map(|digit| (1..ROWS).fold(Fr::ZERO, |number, _| number * Fr::from(base) + digit));
        let scattered = successors(Some(Fr::from(3)), |last| Some(last.square() + last)).take(100);
        for scalar in edges.into_iter().chain(repeated).chain(scattered).flat_map(|scalar| [scalar, -scalar]) {
            assert_eq!(multiples.terms(scalar).iter().sum::<Projective>(), point * scalar, "{scalar}");
        }
    }

    #[test]
    fn the_terms_add_up_to_the_product() {
        check::<22>();
        check::<29>();
    }
}
