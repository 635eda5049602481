//! The form of ECDSA signatures. Anyone can turn a valid (r, s) into a valid (r, order − s), so Fabric accepts only
//! the lower s.
//!
//! The `p256` crate reads, writes and lowers the signatures of its curve, which are nearly all.

use std::sync::LazyLock;

use p256::FieldBytes;
use p256::elliptic_curve::scalar::IsHigh;
use x509_parser::num_bigint::BigUint;

use crate::x509::der;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Curve {
    P256,
    P384,
    P521,
}

impl Curve {
    /// `None` for the curve that `p256` takes care of.
    fn order(self) -> Option<&'static BigUint> {
        static ORDERS: LazyLock<[BigUint; 2]> = LazyLock::new(|| {
            [
                "ffffffffffffffffffffffffffffffffffffffffffffffffc7634d81f4372ddf581a0db248b0a77aecec196accc52973",
                "1ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff\
                 fa51868783bf2f966b7fcc0148f709a5d03bb5c9b8899c47aebb6fb71e91386409",
            ]
            .map(|hex| BigUint::parse_bytes(hex.as_bytes(), 16).expect("the constants are hexadecimal"))
        });
        match self {
            Curve::P256 => None,
            Curve::P384 => Some(&ORDERS[0]),
            Curve::P521 => Some(&ORDERS[1]),
        }
    }
}

/// An encoding does not name its curve, so these say only how large the numbers are.
pub enum Signature {
    /// Both are scalars of P-256, and not zero.
    Narrow(p256::ecdsa::Signature),
    /// No valid P-256 signature.
    Wide { r: BigUint, s: BigUint },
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
        if let Ok(exact) = p256::ecdsa::Signature::from_der(bytes) {
            return Some(Self::Narrow(exact));
        }
        let mut fields = der::sequence_content(bytes)?;
        Some(Self::of(integer(&mut fields)?, integer(&mut fields)?))
    }

    pub fn of(r: BigUint, s: BigUint) -> Self {
        let padded = |number: &BigUint| {
            let (digits, mut bytes) = (number.to_bytes_be(), FieldBytes::default());
            let zeros = bytes.len().checked_sub(digits.len())?;
            bytes[zeros..].copy_from_slice(&digits);
            Some(bytes)
        };
        let narrow = padded(&r).zip(padded(&s)).and_then(|(r, s)| p256::ecdsa::Signature::from_scalars(r, s).ok());
        narrow.map_or(Self::Wide { r, s }, Self::Narrow)
    }

    pub fn is_low(&self, curve: Curve) -> bool {
        match (self, curve.order()) {
            (Self::Narrow(narrow), None) => !bool::from(narrow.s().is_high()),
            (Self::Narrow(_), Some(_)) => true,
            (Self::Wide { s, .. }, order) => order.is_some_and(|order| s << 1 < *order),
        }
    }

    pub fn lowered(self, curve: Curve) -> Self {
        match (self, curve.order()) {
            (Self::Narrow(narrow), None) => Self::Narrow(narrow.normalize_s()),
            (Self::Wide { r, s }, Some(order)) if &s << 1 > *order => Self::of(r, order - s % order),
            (unchanged, _) => unchanged,
        }
    }

    /// The other signature that is valid if this one is.
    #[cfg(test)]
    pub fn twin(self, curve: Curve) -> Self {
        match self {
            Self::Narrow(narrow) => {
                Self::Narrow(p256::ecdsa::Signature::from_scalars(narrow.r(), -narrow.s()).unwrap())
            }
            Self::Wide { r, s } => Self::of(r, curve.order().unwrap() - s),
        }
    }

    pub fn to_der(&self) -> Vec<u8> {
        match self {
            Self::Narrow(narrow) => narrow.to_der().as_bytes().to_vec(),
            Self::Wide { r, s } => yasna::construct_der(|writer| {
                writer.write_sequence(|fields| {
                    fields.next().write_bigint_bytes(&r.to_bytes_be(), true);
                    fields.next().write_bigint_bytes(&s.to_bytes_be(), true);
                });
            }),
        }
    }
}
