//! The curve FP256BN, from MIRACL Core, the successor of the AMCL that Fabric uses. That library indexes its input
//! unchecked, so it is given only arrays of the right length, and scalars below the group's order.

use std::ops::{Add, Neg, Sub};
use std::sync::LazyLock;

use fabric_protos::idemix as wire;
use miracl_core::fp256bn::big::BIG;
use miracl_core::fp256bn::ecp::ECP;
use miracl_core::fp256bn::ecp2::ECP2;
use miracl_core::fp256bn::fp2::FP2;
use miracl_core::fp256bn::{pair, rom};
use sha2::{Digest as _, Sha256};
use x509_parser::num_bigint::BigUint;

pub const NUMBER_BYTES: usize = 32;
/// Opens a point's encoding.
pub const UNCOMPRESSED: u8 = 4;

type Number = [u8; NUMBER_BYTES];

static ORDER: LazyLock<BigUint> =
    LazyLock::new(|| BigUint::from_bytes_be(&bytes_of(&BIG::new_ints(&rom::CURVE_ORDER))));

/// A number below the group's order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Scalar(Number);

impl Scalar {
    /// The remainder of a number of any length.
    pub fn of(number: &[u8]) -> Self {
        Self::reduced(BigUint::from_bytes_be(number))
    }

    pub fn hash_of(bytes: &[u8]) -> Self {
        Self::of(&Sha256::digest(bytes))
    }

    fn reduced(number: BigUint) -> Self {
        let (digits, mut bytes) = ((number % &*ORDER).to_bytes_be(), Number::default());
        bytes[NUMBER_BYTES - digits.len()..].copy_from_slice(&digits);
        Self(bytes)
    }

    pub fn bytes(&self) -> &Number {
        &self.0
    }

    /// Whether `number` is this very number, and not merely has it as its remainder.
    pub fn is(&self, number: &[u8]) -> bool {
        BigUint::from_bytes_be(number) == BigUint::from_bytes_be(&self.0)
    }

    fn big(&self) -> BIG {
        BIG::frombytes(&self.0)
    }
}

impl Neg for Scalar {
    type Output = Self;

    fn neg(self) -> Self {
        Self::reduced(&*ORDER - BigUint::from_bytes_be(&self.0))
    }
}

#[derive(Clone)]
pub struct Point(ECP);

impl Point {
    pub fn generator() -> Self {
        Self(ECP::generator())
    }

    pub fn decode(point: &Option<wire::Point>) -> Option<Self> {
        point.as_ref().and_then(|point| Self::at(&point.x, &point.y))
    }

    /// As in Fabric, a place that is not on the curve is the point at infinity.
    pub fn at(x: &[u8], y: &[u8]) -> Option<Self> {
        let encoded = [&[UNCOMPRESSED][..], number(x)?, number(y)?].concat();
        Some(Self(ECP::frombytes(&encoded)))
    }

    /// The sum of the products.
    pub fn sum(products: &[(&Point, Scalar)]) -> Self {
        let (pairs, odd) = products.as_chunks();
        let pairs = pairs.iter().map(|[(p, a), (q, b)]| p.0.mul2(&a.big(), &q.0, &b.big()));
        let odd = odd.iter().map(|(point, scalar)| point.0.mul(&scalar.big()));
        pairs.chain(odd).fold(Self(ECP::new()), |sum, product| sum + &Self(product))
    }

    pub fn is_infinity(&self) -> bool {
        self.0.is_infinity()
    }

    pub fn encode(&self) -> [u8; 1 + 2 * NUMBER_BYTES] {
        let mut bytes = [0; _];
        self.0.tobytes(&mut bytes, false);
        bytes
    }
}

impl Add<&Self> for Point {
    type Output = Self;

    fn add(mut self, other: &Self) -> Self {
        self.0.add(&other.0);
        self
    }
}

impl Sub<&Self> for Point {
    type Output = Self;

    fn sub(mut self, other: &Self) -> Self {
        self.0.sub(&other.0);
        self
    }
}

/// A point of the twist, where an issuer's key lies.
#[derive(Clone)]
pub struct TwistPoint(ECP2);

impl TwistPoint {
    pub fn generator() -> Self {
        Self(ECP2::generator())
    }

    pub fn decode(point: &Option<wire::TwistPoint>) -> Option<Self> {
        let wire::TwistPoint { xa, xb, ya, yb } = point.as_ref()?;
        let big = |bytes| number(bytes).map(|it| BIG::frombytes(it));
        let (x, y) = (FP2::new_bigs(&big(xa)?, &big(xb)?), FP2::new_bigs(&big(ya)?, &big(yb)?));
        Some(Self(ECP2::new_fp2s(&x, &y)))
    }

    pub fn times(&self, scalar: Scalar) -> Self {
        Self(self.0.mul(&scalar.big()))
    }

    /// Unlike the curve, the twist has points outside the group. The pairing means nothing for those, or for infinity.
    pub fn generates_the_group(&self) -> bool {
        !self.0.is_infinity() && (self.times(-Scalar::of(&[1])) + self).0.is_infinity()
    }

    fn encode(&self) -> [Number; 4] {
        let (mut x, mut y) = (self.0.getx(), self.0.gety());
        [x.geta(), x.getb(), y.geta(), y.getb()].map(|part| bytes_of(&part))
    }
}

impl Add<&Self> for TwistPoint {
    type Output = Self;

    fn add(mut self, other: &Self) -> Self {
        ECP2::add(&mut self.0, &other.0);
        self
    }
}

fn bytes_of(number: &BIG) -> Number {
    let mut bytes = Number::default();
    number.tobytes(&mut bytes);
    bytes
}

fn number(bytes: &[u8]) -> Option<&Number> {
    bytes.try_into().ok()
}

/// Whether `product` is `point` times the secret behind `key`: e(point, key) = e(product, generator).
pub fn is_multiple(product: &Point, point: &Point, key: &TwistPoint) -> bool {
    let is_degenerate = product.is_infinity() || point.is_infinity() || key.0.is_infinity();
    let negated = Point(ECP::new()) - product;
    !is_degenerate && pair::fexp(&pair::ate2(&key.0, &point.0, &ECP2::generator(), &negated.0)).isunity()
}

/// What a proof's challenge is the hash of.
///
/// The point at infinity has no one encoding, and no honest prover comes upon it. So it ends a transcript.
pub struct Transcript(Sha256);

impl Transcript {
    pub fn new(label: &str) -> Self {
        Self(Sha256::new_with_prefix(label))
    }

    pub fn bytes(self, bytes: &[u8]) -> Self {
        Self(self.0.chain_update(bytes))
    }

    pub fn points(self, points: &[&Point]) -> Option<Self> {
        points.iter().try_fold(self, |this, point| (!point.is_infinity()).then(|| this.bytes(&point.encode())))
    }

    pub fn twist_point(self, point: &TwistPoint) -> Option<Self> {
        (!point.0.is_infinity()).then(|| self.bytes(point.encode().as_flattened()))
    }

    pub fn challenge(self) -> Scalar {
        Scalar::of(&self.0.finalize())
    }

    /// A holder's proofs hash once more, with a nonce.
    pub fn challenge_with(self, nonce: &[u8]) -> Option<Scalar> {
        // Fabric reduces every nonce but this one.
        let is_the_order = BigUint::from_bytes_be(nonce) == *ORDER;
        (!is_the_order).then(|| Scalar::hash_of([self.challenge().0, Scalar::of(nonce).0].as_flattened()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edges() -> Vec<Scalar> {
        let numbers: [&[u8]; 7] = [&[], &[1], &[2], &[3], &[0xff; 32], &[0x80; 31], &[0xff; 500]];
        numbers.into_iter().map(Scalar::of).flat_map(|scalar| [scalar, -scalar]).collect()
    }

    #[test]
    fn no_scalar_or_point_that_a_client_can_send_upsets_the_library() {
        let (generator, infinity) = (Point::generator(), Point::at(&[0xff; 32], &[0xff; 32]).unwrap());
        assert!(infinity.is_infinity() && Point::at(&[0; 32], &[0; 32]).unwrap().is_infinity());
        assert!(Point::at(&[1; 31], &[1; 33]).is_none());
        for (a, b) in edges().into_iter().flat_map(|a| edges().into_iter().map(move |b| (a, b))) {
            for other in [&generator, &(infinity.clone() - &generator), &infinity] {
                let apart = Point::sum(&[(&generator, a)]) + &Point::sum(&[(other, b)]);
                assert!((Point::sum(&[(&generator, a), (other, b)]) - &apart).is_infinity());
            }
        }
    }

    #[test]
    fn the_pairing_finds_multiples_and_nothing_at_infinity() {
        for secret in edges() {
            let (point, key) = (Point::generator(), TwistPoint::generator().times(secret));
            let (product, is_zero) = (Point::sum(&[(&point, secret)]), secret.is(&[]));
            assert_eq!((key.generates_the_group(), is_multiple(&product, &point, &key)), (!is_zero, !is_zero));
            assert!(!is_multiple(&(product + &point), &point, &key));
        }
    }
}
