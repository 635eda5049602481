//! A table of one P-256 point's multiples, which turns a product into a short sum. arkworks does the arithmetic.

use std::iter::{repeat_n, successors};

use ark_ec::CurveGroup;
use ark_ff::{AdditiveGroup, PrimeField};
use ark_secp256r1::{Affine, Fr, Projective};

use super::sum::add_pairs;

/// A scalar's 256 bits, and room for the last carry.
const BITS: usize = 257;

/// A scalar is written in signed digits of `width` bits. Row `i`, column `j` is the point times `(j + 1) << (i * width)`.
pub struct Multiples {
    width: usize,
    rows: Vec<Vec<Affine>>,
}

impl Multiples {
    pub fn of(point: Projective, width: usize) -> Self {
        let count = BITS.div_ceil(width);
        let doubles: Vec<_> = successors(Some(point), |last| Some(last.double())).take(count * width).collect();
        let doubles = Projective::normalize_batch(&doubles);
        let mut rows: Vec<Vec<_>> = (0..count).map(|_| Vec::with_capacity(1 << (width - 1))).collect();
        for bit in 0..width {
            let mut between: Vec<_> = rows.iter().map(|row| pairs_up_to_the_next_double(row)).collect();
            assert!(add_pairs(&mut between), "in a group of prime order, such small multiples differ in x");
            for ((row, between), doubles) in rows.iter_mut().zip(between).zip(doubles.chunks(width)) {
                row.extend(between);
                row.push(doubles[bit]);
            }
        }
        Self { width, rows }
    }

    /// Appends the points that add up to the product.
    pub fn add_terms(&self, scalar: Fr, terms: &mut Vec<Affine>) {
        let (digits, first) = (self.digits(scalar), terms.len());
        // Fetching them all first lets the cache misses overlap.
        let entry = |(row, digit): (&Vec<_>, &i64)| row[(digit.unsigned_abs() as usize).saturating_sub(1)];
        terms.extend(self.rows.iter().zip(&digits).map(entry));
        for (term, digit) in terms[first..].iter_mut().zip(digits) {
            match digit {
                ..0 => *term = -*term,
                0 => *term = Affine::identity(),
                1.. => {}
            }
        }
    }

    pub fn terms(&self) -> usize {
        self.rows.len()
    }

    /// The lowest first. None is further from zero than half the base, which halves the table.
    fn digits(&self, scalar: Fr) -> Vec<i64> {
        let (mut rest, mut carry, base) = (scalar.into_bigint(), 0, 1 << self.width);
        let next_digit = |_| {
            let digit = (rest.0[0] as i64 & (base - 1)) + carry;
            rest >>= self.width as u32;
            carry = i64::from(digit > base / 2);
            digit - carry * base
        };
        self.rows.iter().map(next_digit).collect()
    }
}

/// A row ends in a double. All that lies between that and the next is it plus an earlier entry.
fn pairs_up_to_the_next_double(row: &[Affine]) -> Vec<Affine> {
    let Some((&last, earlier)) = row.split_last() else { return Vec::new() };
    earlier.iter().copied().chain(repeat_n(last, earlier.len())).collect()
}

#[cfg(test)]
mod tests {
    use ark_ec::PrimeGroup;
    use ark_ff::Field;

    use super::*;

    fn check(width: usize) {
        let point = Projective::generator() * Fr::from(7);
        let (multiples, base) = (Multiples::of(point, width), 1i64 << width);
        // Each digit at which a carry begins or runs on, in every row at once and in the lowest alone.
        let edges = [0, 1, base / 2 - 1, base / 2, base / 2 + 1, base - 1].map(Fr::from);
        let repeated =
            edges.map(|digit| (1..multiples.terms()).fold(Fr::ZERO, |number, _| number * Fr::from(base) + digit));
        let scattered = successors(Some(Fr::from(3)), |last| Some(last.square() + last)).take(100);
        for scalar in edges.into_iter().chain(repeated).chain(scattered).flat_map(|scalar| [scalar, -scalar]) {
            let mut terms = Vec::new();
            multiples.add_terms(scalar, &mut terms);
            assert_eq!(terms.iter().sum::<Projective>(), point * scalar, "{scalar}");
        }
    }

    #[test]
    fn the_terms_add_up_to_the_product() {
        [4, 9, 12].into_iter().for_each(check);
    }
}
