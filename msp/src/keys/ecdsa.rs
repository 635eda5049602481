//! The form of ECDSA signatures. Anyone can turn a valid (r, s) into a valid (r, order − s), so Fabric accepts only
//! the lower s.

use std::sync::LazyLock;

use x509_parser::num_bigint::BigUint;

use crate::x509::der;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Curve {
    P256,
    P384,
    P521,
}

impl Curve {
    fn order(self) -> &'static BigUint {
        static ORDERS: LazyLock<[BigUint; 3]> = LazyLock::new(|| {
            [
                "ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551",
                "ffffffffffffffffffffffffffffffffffffffffffffffffc7634d81f4372ddf581a0db248b0a77aecec196accc52973",
                "1ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff\
                 fa51868783bf2f966b7fcc0148f709a5d03bb5c9b8899c47aebb6fb71e91386409",
            ]
            .map(|hex| BigUint::parse_bytes(hex.as_bytes(), 16).expect("the constants are hexadecimal"))
        });
        &ORDERS[self as usize]
    }
}

pub struct Signature {
    pub(super) r: BigUint,
    pub(super) s: BigUint,
}

impl Signature {
    /// Reads two non-negative DER integers. Like Go, ignores whatever follows them, inside the sequence or after it.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        fn integer(input: &mut &[u8]) -> Option<BigUint> {
            match yasna::parse_der(der::take(input)?.whole, |reader| reader.read_bigint_bytes()) {
                Ok((digits, true)) => Some(BigUint::from_bytes_be(&digits)),
                _ => None,
            }
        }
        let mut fields = der::sequence_content(bytes)?;
        Some(Self { r: integer(&mut fields)?, s: integer(&mut fields)? })
    }

    pub fn is_low(&self, curve: Curve) -> bool {
        &self.s << 1 < *curve.order()
    }

    /// The other signature that is valid if this one is.
    pub fn twin(self, curve: Curve) -> Self {
        let order = curve.order();
        Self { r: self.r, s: order - self.s % order }
    }

    pub fn lowered(self, curve: Curve) -> Self {
        if self.is_low(curve) { self } else { self.twin(curve) }
    }

    pub fn to_der(&self) -> Vec<u8> {
        yasna::construct_der(|writer| {
            writer.write_sequence(|fields| {
                fields.next().write_bigint_bytes(&self.r.to_bytes_be(), true);
                fields.next().write_bigint_bytes(&self.s.to_bytes_be(), true);
            });
        })
    }
}
