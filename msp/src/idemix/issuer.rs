//! An issuer's public key, and the credentials that it has signed.

use fabric_protos::common::msp_role::MspRoleType;
use fabric_protos::idemix as wire;
use fabric_protos::msp::IdemixMspSignerConfig;
use prost::Message;

use super::curve::{NUMBER_BYTES, Point, Scalar, Transcript, TwistPoint, is_multiple};

const ATTRIBUTES: [&str; 4] = ["OU", "Role", "EnrollmentID", "RevocationHandle"];
/// The only revocation algorithm.
pub const NO_REVOCATION: i32 = 0;

/// A credential's role is one of these bits.
const MEMBER: u8 = 1;
const ADMIN: u8 = 2;
const CLIENT: u8 = 4;
const PEER: u8 = 8;

pub struct Issuer {
    /// The bases of a holder's secret, of randomness, and of each attribute.
    pub h_sk: Point,
    pub h_rand: Point,
    pub h_attrs: [Point; ATTRIBUTES.len()],
    /// The generator times the issuer's secret.
    pub w: TwistPoint,
    /// Ties each proof to this key.
    pub hash: Scalar,
}

/// The two attributes that an identity shows.
pub struct Disclosed {
    pub unit: Scalar,
    pub role: Scalar,
}

impl Disclosed {
    pub fn new(unit: &str, role: MspRoleType) -> Self {
        let role = match role {
            MspRoleType::Admin => ADMIN,
            MspRoleType::Client => CLIENT,
            MspRoleType::Peer => PEER,
            MspRoleType::Member | MspRoleType::Orderer => MEMBER,
        };
        Self { unit: Scalar::hash_of(unit.as_bytes()), role: Scalar::of(&[role]) }
    }
}

impl Issuer {
    pub fn load(bytes: &[u8]) -> Result<Self, &'static str> {
        let key = wire::IssuerKey::decode(bytes).map_err(|_| "it does not parse")?;
        // Go hashes the key as it would serialize it, unknown fields included.
        if key.encode_to_vec() != bytes {
            return Err("it has unknown fields, or an encoding made by hand");
        }
        if key.attribute_names != ATTRIBUTES {
            return Err("it must have the attributes OU, Role, EnrollmentID and RevocationHandle");
        }
        let issuer = Self::decode(&key).ok_or("a part of it is missing or has the wrong length")?;
        issuer.check_proof(&key).ok_or("its proof of the issuer's secret is not valid")?;
        Ok(issuer)
    }

    fn decode(key: &wire::IssuerKey) -> Option<Self> {
        let h_attrs: Vec<_> = key.h_attrs.iter().map(|base| Point::at(&base.x, &base.y)).collect::<Option<_>>()?;
        Some(Self {
            h_sk: Point::decode(&key.h_sk)?,
            h_rand: Point::decode(&key.h_rand)?,
            h_attrs: h_attrs.first_chunk()?.clone(),
            w: TwistPoint::decode(&key.w)?,
            hash: Scalar::hash_of(&wire::IssuerKey { hash: Default::default(), ..key.clone() }.encode_to_vec()),
        })
    }

    /// One secret leads from the generator to `w`, and from `bar_g1` to `bar_g2`.
    fn check_proof(&self, key: &wire::IssuerKey) -> Option<()> {
        let (bar_g1, bar_g2) = (Point::decode(&key.bar_g1)?, Point::decode(&key.bar_g2)?);
        let (c, s, generator) = (Scalar::of(&key.proof_c), Scalar::of(&key.proof_s), TwistPoint::generator());
        let (t1, t2) = (generator.times(s) + &self.w.times(-c), Point::sum(&[(&bar_g1, s), (&bar_g2, -c)]));
        let transcript = [(&t1, &t2), (&generator, &bar_g1), (&self.w, &bar_g2)]
            .into_iter()
            .try_fold(Transcript::new(""), |so_far, (twisted, point)| so_far.twist_point(twisted)?.points(&[point]))?;
        (transcript.challenge().is(&key.proof_c) && self.w.generates_the_group()).then_some(())
    }

    /// `configtxgen` puts a user's credential into a definition if it finds one beside the keys, and a peer checks it.
    pub fn check_signer(&self, signer: &IdemixMspSignerConfig) -> Option<()> {
        let credential = wire::Credential::decode(signer.cred.clone()).ok()?;
        let revocation = wire::RevocationInformation::decode(signer.credential_revocation_information.clone()).ok()?;
        let role = if signer.role & i32::from(ADMIN) == 0 { MspRoleType::Member } else { MspRoleType::Admin };
        let Disclosed { unit, role } = Disclosed::new(&signer.organizational_unit_identifier, role);
        let stated = [unit, role, Scalar::hash_of(signer.enrollment_id.as_bytes())];
        let is_as_stated = credential.attrs.len() == ATTRIBUTES.len()
            && stated.iter().zip(&credential.attrs).all(|(stated, held)| stated.bytes() == &held[..]);
        if !is_as_stated || signer.sk.len() != NUMBER_BYTES || revocation.algorithm != NO_REVOCATION {
            return None;
        }

        let (a, b) = (Point::decode(&credential.a)?, Point::decode(&credential.b)?);
        let mut signed = vec![(&self.h_sk, Scalar::of(&signer.sk)), (&self.h_rand, Scalar::of(&credential.s))];
        signed.extend(self.h_attrs.iter().zip(credential.attrs.iter().map(|value| Scalar::of(value))));
        let commits_to_them = (Point::generator() + &Point::sum(&signed) - &b).is_infinity();
        let key = TwistPoint::generator().times(Scalar::of(&credential.e)) + &self.w;
        (commits_to_them && is_multiple(&b, &a, &key)).then_some(())
    }
}
