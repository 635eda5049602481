use aws_lc_rs::signature as lc;
use fabric_protos::msp::FabricCryptoConfig;
use fabric_protos::sha256;
use p256::ecdsa::signature::hazmat::{PrehashSigner, PrehashVerifier};
use p256::pkcs8::DecodePrivateKey;
use rcgen::{Issuer, KeyPair};
use sha2::{Digest as _, Sha256};

use super::*;
use crate::keys::ecdsa::Signature;
use crate::{Identity, PrivateKey, PublicKey, Verifier};

/// A definition and a client of it, whose CA's key and own key are of the given kinds.
fn client_with(
    ca_key: &'static rcgen::SignatureAlgorithm,
    own_key: &'static rcgen::SignatureAlgorithm,
) -> (FabricMspConfig, Bytes, PrivateKey) {
    let model = organization().ca;
    let [ca_key, own_key] = [ca_key, own_key].map(|kind| KeyPair::generate_for(kind).unwrap());
    let root = model.own.params.self_signed(&ca_key).unwrap();
    let issuer = Issuer::from_params(&model.own.params, &ca_key);
    let client = member(&model, "client", Role::Client).params.signed_by(&own_key, &issuer).unwrap();
    let key = PrivateKey::from_pem(own_key.serialize_pem().as_bytes()).unwrap();
    (FabricMspConfig { root_certs: vec![root.pem().into()], ..definition(&[], &[]) }, client.pem().into(), key)
}

fn p256_client() -> (FabricMspConfig, Bytes, PrivateKey) {
    client_with(&rcgen::PKCS_ECDSA_P256_SHA256, &rcgen::PKCS_ECDSA_P256_SHA256)
}

#[test]
fn the_hot_path_agrees_with_an_independent_implementation() {
    let (definition, certificate, key) = p256_client();
    let identity = valid(&load(&definition).unwrap(), certificate).unwrap();
    let independent = p256::ecdsa::SigningKey::from_pkcs8_der(key.pkcs8_der()).unwrap();
    for length in (0..4000).step_by(63) {
        let message = vec![length as u8; length];
        let digest: [u8; 32] = Sha256::digest(&message).into();
        assert_eq!(fabric_protos::sha256(&message), digest);

        let ours = p256::ecdsa::Signature::from_der(&key.sign(&message)).unwrap();
        independent.verifying_key().verify_prehash(&digest, &ours).unwrap();
        assert_eq!(ours.normalize_s(), ours);

        let theirs: p256::ecdsa::Signature = independent.sign_prehash(&digest).unwrap();
        let low = theirs.normalize_s();
        let high = p256::ecdsa::Signature::from_scalars(low.r(), -low.s()).unwrap();
        for (signature, good) in [(low.to_der(), true), (high.to_der(), false)] {
            assert_eq!(identity.verify(&message, None, signature.as_bytes()), good);
            assert_eq!(identity.verify(b"not hashed again", Some(&digest), signature.as_bytes()), good);
            assert_eq!(key.public_key().verify(&message, signature.as_bytes()), good);
            assert!(!identity.verify(b"another message", None, signature.as_bytes()));
        }
    }
}

#[test]
fn every_curve_signs_a_sha256_digest_with_low_s_under_every_kind_of_ca() {
    for (ca_key, own_key, curve, plain) in [
        (&rcgen::PKCS_RSA_SHA256, &rcgen::PKCS_ECDSA_P256_SHA256, Curve::P256, &lc::ECDSA_P256_SHA256_ASN1),
        (&rcgen::PKCS_ECDSA_P384_SHA384, &rcgen::PKCS_ECDSA_P256_SHA256, Curve::P256, &lc::ECDSA_P256_SHA256_ASN1),
        (&rcgen::PKCS_ECDSA_P521_SHA512, &rcgen::PKCS_ECDSA_P384_SHA384, Curve::P384, &lc::ECDSA_P384_SHA256_ASN1),
        (&rcgen::PKCS_ED25519, &rcgen::PKCS_ECDSA_P521_SHA512, Curve::P521, &lc::ECDSA_P521_SHA256_ASN1),
    ] {
        let (definition, certificate, key) = client_with(ca_key, own_key);
        let identity = valid(&load(&definition).unwrap(), certificate).unwrap();
        let plain = lc::UnparsedPublicKey::new(plain, key.public_key().raw());
        for _ in 0..8 {
            let low = key.sign(b"message");
            let high = Signature::parse(&low).unwrap().twin(curve).to_der();
            assert!(plain.verify(b"message", &low).is_ok() && plain.verify(b"message", &high).is_ok());
            assert!(identity.verify(b"message", None, &low) && !identity.verify(b"message", None, &high));
        }
    }
}

#[test]
fn ed25519_identities_need_version_3() {
    let (definition, certificate, key) = client_with(&rcgen::PKCS_ECDSA_P256_SHA256, &rcgen::PKCS_ED25519);
    assert_refused(valid(&load_as(Version::V1_4_3, &definition).unwrap(), certificate.clone()), "V3_0");
    let identity = valid(&load(&definition).unwrap(), certificate).unwrap();
    assert!(identity.verify(b"message", Some(&[0; 32]), &key.sign(b"message")));
    assert!(!identity.verify(b"massage", None, &key.sign(b"message")));
}

#[test]
fn an_rsa_key_signs_votes_but_is_no_identity() {
    let (definition, certificate, key) = client_with(&rcgen::PKCS_ECDSA_P256_SHA256, &rcgen::PKCS_RSA_SHA256);
    let public = PublicKey::of_certificate_pem(&certificate).unwrap();
    assert_eq!(&public, key.public_key());
    assert!(public.verify(b"vote", &key.sign(b"vote")) && !public.verify(b"veto", &key.sign(b"vote")));
    let identity = load(&definition).unwrap().identity(&serialized(certificate)).unwrap();
    assert_refused(identity.validity(), "RSA");
    assert!(!identity.verify(b"vote", None, &key.sign(b"vote")));
}

#[test]
fn the_sha3_family_ignores_the_callers_sha256() {
    let (mut definition, certificate, key) = p256_client();
    definition.crypto_config = Some(FabricCryptoConfig { signature_hash_family: "SHA3".into(), ..Default::default() });
    let identity = valid(&load(&definition).unwrap(), certificate).unwrap();
    let sha3 = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA3_256, b"message");
    let signer = p256::ecdsa::SigningKey::from_pkcs8_der(key.pkcs8_der()).unwrap();
    let signature: p256::ecdsa::Signature = signer.sign_prehash(sha3.as_ref()).unwrap();
    let sha256 = fabric_protos::sha256(b"message");
    assert!(identity.verify(b"message", Some(&sha256), signature.normalize_s().to_der().as_bytes()));
    assert!(!identity.verify(b"message", Some(&sha256), &key.sign(b"message")));
}

#[test]
fn bytes_after_a_signature_pass_as_they_do_on_a_peer_but_not_in_a_vote() {
    let (definition, certificate, key) = p256_client();
    let identity = valid(&load(&definition).unwrap(), certificate).unwrap();
    let signature = key.sign(b"message");
    let trailing = [&signature[..], b"more"].concat();
    assert!(identity.verify(b"message", None, &trailing) && !key.public_key().verify(b"message", &trailing));
    let long_length = [&[0x30, 0x81], &signature[1..]].concat();
    for malformed in [&long_length[..], &signature[..20], b"", b"\x30\x06\x02\x01\x00\x02\x01\x00"] {
        assert!(!identity.verify(b"message", None, malformed));
    }
}

#[test]
fn a_sec1_key_is_found_after_its_parameters() {
    let key = organization().ca.own.key;
    let sec1 = p256::SecretKey::from_pkcs8_der(key.pkcs8_der()).unwrap().to_sec1_der().unwrap();
    let file = text::to_pem("EC PARAMETERS", b"curve") + &text::to_pem("EC PRIVATE KEY", &sec1);
    assert_eq!(PrivateKey::from_pem(file.as_bytes()).unwrap().pkcs8_der(), key.pkcs8_der());
    assert_refused(PrivateKey::from_pem(text::to_pem("ENCRYPTED PRIVATE KEY", b"x").as_bytes()), "encrypted");
    assert_refused(PrivateKey::from_pem(text::to_pem("PRIVATE KEY", b"x").as_bytes()), "damaged");
}

/// Verifies genuine signatures until the identity's table is built. Only then is a forged one judged twice.
fn earn_table(identity: &Identity, key: &PrivateKey) {
    let (signature, began) = (key.sign(b"genuine"), std::time::Instant::now());
    let mut runs = 0;
    while runs < 3 {
        assert!(began.elapsed().as_secs() < 120, "no table was built");
        runs = 0;
        let verdicts = Verifier::together([&b"genuine"[..], b"forged"], |message, verifier| {
            runs += 1;
            identity.verify_transaction(message, &sha256(message), &signature, verifier)
        });
        assert_eq!(verdicts, [true, false]);
    }
}

#[test]
fn a_busy_identity_gets_the_same_verdicts_before_and_after_it_has_a_table() {
    let (definition, certificate, key) = p256_client();
    let (identity, (.., stranger)) = (valid(&load(&definition).unwrap(), certificate).unwrap(), p256_client());
    for number in 0..200_u32 {
        if number == 50 {
            earn_table(&identity, &key);
        }
        let (message, other) = (number.to_be_bytes(), (number + 1).to_be_bytes());
        let accepts = |signature: &[u8]| {
            identity.verify_transaction(&message, &sha256(&message), signature, &mut Verifier::at_once())
        };
        let signature = key.sign(&message);
        let high_s = Signature::parse(&signature).unwrap().twin(crate::keys::ecdsa::Curve::P256).to_der();
        assert!(accepts(&signature));
        assert!(!accepts(&high_s) && !accepts(&key.sign(&other)) && !accepts(&stranger.sign(&message)));
    }
}

#[test]
fn signatures_that_are_verified_together_each_get_their_own_verdict() {
    let (definition, certificate, key) = p256_client();
    let identity = valid(&load(&definition).unwrap(), certificate).unwrap();
    let signatures: Vec<_> = (0..70).map(|byte| key.sign(&[byte])).collect();
    earn_table(&identity, &key);
    for forged in [&[][..], &[0], &[31], &[32], &[69], &[3, 4, 64]] {
        let mut judged = Vec::new();
        let verdicts = Verifier::together((0..).zip(&signatures), |(byte, signature): (u8, _), verifier| {
            judged.push(byte);
            let mut verify = |byte| identity.verify_transaction(&[byte], &sha256(&[byte]), signature, verifier);
            // An item may have no signature, or several.
            match byte {
                40 => true,
                41 | 64 if !verify(byte) => false,
                _ => verify(if forged.contains(&byte) { !byte } else { byte }),
            }
        });
        assert_eq!(verdicts, Vec::from_iter((0..70).map(|byte| !forged.contains(&byte))));
        assert_eq!(&judged[70..], forged, "only the forged are judged twice");
    }
}
