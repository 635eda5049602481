//! The consortium: real certificates, issued once in each process from a fixed seed.
//!
//! Votes, seals and envelopes are signed with a hash of the signer's key and the message. That cannot be forged,
//! because only a [`Member`] or a [`Client`] computes it, and each for its own key. Admins sign with real ECDSA.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use chain::{Host, Key, KeyId};
use channel_config::author::{self, Draft, Genesis, Signatory, Stamp, sign_update};
use fabric_protos::common::{Block, ChannelHeader, HeaderType, SignatureHeader};
use fabric_protos::{Digest, RawEnvelope, sha256, sha256_of_parts};
use msp::issue::{Organization, Source};
use msp::{Identity, PublicKey, Role, Signer};
use p256::ecdsa::signature::Signer as _;
use p256::pkcs8::DecodePrivateKey;
use parking_lot::Mutex;

use crate::Setup;

pub const CHANNEL: &str = "simulated";
/// The organization that a config update may expel.
pub const GUESTS: &str = "guests";
/// As long as a P-256 signature in DER. Verification ignores all but the hash, so it is as malleable.
const SIGNATURE: usize = 71;
const ISSUED: &str = "seeded certificates can always be issued";

static ORGANIZATIONS: LazyLock<[Organization; 3]> = LazyLock::new(|| {
    ["orderers", "members", GUESTS].map(|name| Organization::new(name, name, Source::Seed(1)).expect(ISSUED))
});
static ADMINS: LazyLock<[Signer; 3]> =
    LazyLock::new(|| ORGANIZATIONS.each_ref().map(|it| it.signer("admin", Role::Admin).expect(ISSUED)));
static CLIENTS: LazyLock<[Signer; 4]> = LazyLock::new(|| {
    let [_, members, guests] = &*ORGANIZATIONS;
    [(members, "alice"), (members, "bob"), (members, "mallory"), (guests, "guest")]
        .map(|(organization, name)| organization.signer(name, Role::Client).expect(ISSUED))
});

thread_local! {
    static OPERATIONS: Cell<u32> = const { Cell::new(0) };
    /// What nodes have signed of Fabric's messages, by the signature.
    static SIGNED: RefCell<HashMap<Bytes, Vec<u8>>> = RefCell::default();
}

/// The bytes that a node signed to make this block signature. It answers once.
pub(crate) fn take_signed(signature: &Bytes) -> Option<Vec<u8>> {
    SIGNED.with_borrow_mut(|signed| signed.remove(signature))
}

/// Does some work, and counts the signatures that it makes or verifies.
pub(crate) fn metered<T>(work: impl FnOnce() -> T) -> (T, u32) {
    let before = OPERATIONS.get();
    (work(), OPERATIONS.get().wrapping_sub(before))
}

fn keyed_hash(key: &PublicKey, message: &[u8]) -> Digest {
    OPERATIONS.set(OPERATIONS.get().wrapping_add(1));
    sha256_of_parts([&key.id()[..], message])
}

fn sign(key: &PublicKey, message: &[u8], salt: u8) -> Bytes {
    let mut signature = vec![salt; SIGNATURE];
    signature[..size_of::<Digest>()].copy_from_slice(&keyed_hash(key, message));
    signature.into()
}

pub(crate) fn verify(key: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
    signature.len() == SIGNATURE && signature.starts_with(&keyed_hash(key, message))
}

/// A node's keys and certificates.
pub struct Member {
    /// Its address, which outlasts its keys.
    pub seat: usize,
    /// How often it has had new keys.
    pub generation: u32,
    pub entry: author::Node,
    identity: Bytes,
    msp_key: PublicKey,
    tls_key: PublicKey,
}

impl Member {
    pub fn get(seat: usize, generation: u32) -> Arc<Self> {
        static MEMBERS: Mutex<BTreeMap<(usize, u32), Arc<Member>>> = Mutex::new(BTreeMap::new());
        MEMBERS.lock().entry((seat, generation)).or_insert_with(|| Arc::new(Self::issue(seat, generation))).clone()
    }

    fn issue(seat: usize, generation: u32) -> Self {
        let (organization, name) = (&ORGANIZATIONS[0], format!("node{seat}-{generation}"));
        let credential = organization.ca.member(&name, Some(Role::Orderer)).expect(ISSUED);
        let tls = organization.tls_ca.tls(&name, &["node"]).expect(ISSUED);
        let entry = author::Node {
            id: seat as u32 + 1,
            host: "node".into(),
            port: seat as u16 + 1,
            endpoint: None,
            msp_id: organization.msp_id.clone(),
            identity: credential.certificate_pem.clone().into(),
            client_tls_cert: tls.certificate_pem.clone().into(),
            server_tls_cert: tls.certificate_pem.into(),
        };
        let identity = credential.signer(&organization.msp_id).expect(ISSUED).serialized().clone();
        let (msp_key, tls_key) = (credential.key.public_key().clone(), tls.key.public_key().clone());
        Self { seat, generation, entry, identity, msp_key, tls_key }
    }

    pub fn key(&self, key: Key) -> KeyId {
        KeyId(self.public_key(key).id())
    }

    pub fn has(&self, key: KeyId) -> bool {
        self.key(Key::Msp) == key || self.key(Key::Tls) == key
    }
}

pub(crate) fn seat_of(consenter: &channel_config::Consenter) -> usize {
    usize::from(consenter.port) - 1
}

impl Host for Member {
    fn identity(&self) -> Bytes {
        self.identity.clone()
    }

    fn public_key(&self, key: Key) -> &PublicKey {
        match key {
            Key::Msp => &self.msp_key,
            Key::Tls | Key::TlsServer | Key::Delegate => &self.tls_key,
        }
    }

    fn sign(&self, key: Key, message: &[u8]) -> Bytes {
        let signature = sign(self.public_key(key), message, 0);
        // Votes begin with a zero.
        if message.first() != Some(&0) {
            SIGNED.with_borrow_mut(|signed| signed.insert(signature.clone(), message.into()));
        }
        signature
    }

    fn unix_time(&self) -> i64 {
        1_800_000_000
    }

    fn verify_vote(&self, key: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
        verify(key, message, signature)
    }

    fn verify(&self, signer: &Identity, message: &[u8], _: Option<&Digest>, signature: &[u8]) -> bool {
        signer.public_key().is_some_and(|key| verify(key, message, signature))
    }
}

/// A member whose MSP key is in a token.
pub(crate) struct Remote {
    pub member: Arc<Member>,
    pub is_failing: Arc<AtomicBool>,
}

impl Host for Remote {
    fn identity(&self) -> Bytes {
        self.member.identity()
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn fault(&self) -> Option<String> {
        self.is_failing.load(Relaxed).then(|| "it is unplugged".into())
    }

    fn public_key(&self, key: Key) -> &PublicKey {
        self.member.public_key(key)
    }

    fn sign(&self, key: Key, message: &[u8]) -> Bytes {
        if key == Key::Msp && self.fault().is_some() { Bytes::new() } else { self.member.sign(key, message) }
    }

    fn unix_time(&self) -> i64 {
        self.member.unix_time()
    }

    fn verify_vote(&self, key: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
        self.member.verify_vote(key, message, signature)
    }

    fn verify(&self, signer: &Identity, message: &[u8], sha256: Option<&Digest>, signature: &[u8]) -> bool {
        self.member.verify(signer, message, sha256, signature)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Client {
    Alice,
    Bob,
    Mallory,
    /// Of the organization [`GUESTS`].
    Guest,
}

impl Client {
    /// A transaction with `padding` bytes of data, or one since peers cannot bear none. The creator's
    /// certificate adds about 900.
    pub fn transaction(self, nonce: u64, padding: usize) -> RawEnvelope {
        let r#type = HeaderType::EndorserTransaction.into();
        let header = ChannelHeader { r#type, channel_id: CHANNEL.into(), ..Default::default() };
        let creator = CLIENTS[self as usize].serialized().clone();
        let signer = SignatureHeader { creator, nonce: nonce.to_be_bytes().to_vec().into() };
        self.sign(&fabric_protos::payload(&header, &signer, vec![0; padding.max(1)].into()), 0)
    }

    /// Each `salt` gives another valid signature.
    pub fn sign(self, payload: &[u8], salt: u8) -> RawEnvelope {
        RawEnvelope::new(payload, &sign(CLIENTS[self as usize].public_key(), payload, salt))
    }
}

pub fn id_of(envelope: &RawEnvelope) -> Digest {
    sha256(envelope.payload())
}

pub(crate) fn genesis(setup: &Setup) -> Block {
    let [orderers, applications @ ..] =
        ORGANIZATIONS.each_ref().map(|it| author::Organization { name: it.msp_id.clone(), msp: it.config() });
    let genesis = Genesis {
        orderer_organizations: vec![orderers],
        application_organizations: applications.into(),
        nodes: (0..setup.nodes).map(|seat| Member::get(seat, 0).entry.clone()).collect(),
        batch_size: setup.batch_size,
        batch_timer: setup.batch_timer,
        quorum_block_validation: setup.counts_signatures,
        ..Genesis::new(CHANNEL, setup.shape)
    };
    genesis.block(Stamp::default())
}

/// The draft's update, approved by the orderers' admin, or by every admin.
pub(crate) fn update(draft: &Draft, nonce: u64, all_admins: bool) -> RawEnvelope {
    let admins: Vec<_> = ADMINS.iter().take(if all_admins { ADMINS.len() } else { 1 }).map(approver).collect();
    let submitter = Signatory::new(ADMINS[0].serialized().clone(), |it| sign(ADMINS[0].public_key(), it, 0));
    let mut stamp = Stamp::default();
    stamp.nonce[..8].copy_from_slice(&nonce.to_be_bytes());
    sign_update(&draft.update(), &admins, &submitter, stamp)
}

/// Signs as RFC 6979 says, since a random nonce would make each run differ.
fn approver(admin: &Signer) -> Signatory<'static> {
    let key = p256::ecdsa::SigningKey::from_pkcs8_der(admin.private_key().expect("its key is local").pkcs8_der())
        .expect("admins use P-256");
    Signatory::new(admin.serialized().clone(), move |message| {
        let signature: p256::ecdsa::Signature = key.sign(message);
        Bytes::copy_from_slice(signature.normalize_s().to_der().as_bytes())
    })
}
