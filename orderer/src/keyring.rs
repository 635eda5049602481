//! Which of its keys this node uses in which channel.
//!
//! A renewed key is held beside the old one, and each channel goes over to it with the config that names it. So a key
//! changes with no time out of any channel.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use chain::{Host, Key};
use channel_config::{ChannelConfig, Consenter, Shape};
use fabric_protos::Digest;
use msp::{Identity, PrivateKey, PublicKey, Signer, Verifier};
use parking_lot::Mutex;

use crate::channel::unix_time;
use crate::held::{Held, Keyed};
use crate::tls::{Credentials, Tls};

pub struct Keyring {
    enrollments: Held<Signer>,
    pub tls: Arc<Tls>,
    /// The config in force in each channel.
    configs: Mutex<BTreeMap<String, Arc<ChannelConfig>>>,
    /// `Mir.KeyTables`, for the hosts.
    key_tables: bool,
}

/// One key of each role.
struct Choice {
    signer: Arc<Signer>,
    client: Arc<Credentials>,
    server: Arc<Credentials>,
}

impl Keyring {
    pub fn new(signer: Signer, tls: Arc<Tls>, key_tables: bool) -> Arc<Self> {
        Arc::new(Self { enrollments: Held::new(signer), tls, configs: Mutex::default(), key_tables })
    }

    /// For a chain, which asks it for the keys of each config.
    pub fn host(self: &Arc<Self>) -> Arc<dyn Host> {
        Keys::of(self, self.newest())
    }

    fn newest(&self) -> Choice {
        let (client, server) = (self.tls.cluster_client().newest(), self.tls.cluster_server().newest());
        Choice { signer: self.enrollments.newest(), client, server }
    }

    /// The enrollment with this key, under its latest certificate.
    pub fn signer(&self, key: &PublicKey) -> Option<Arc<Signer>> {
        self.enrollments.of_key(key)
    }

    /// The time in which all of the enrollments in use are valid.
    pub fn enrollment_dates(&self) -> RangeInclusive<i64> {
        let all = i64::MIN..=i64::MAX;
        self.enrollments
            .all()
            .iter()
            .fold(all, |all, it| it.not_before().max(*all.start())..=it.not_after().min(*all.end()))
    }

    /// Whether this node holds the key with this hash in this role.
    pub fn holds(&self, role: Key, key: &[u8]) -> bool {
        fn has<T: Keyed>(held: &Held<T>, key: &[u8]) -> bool {
            held.all().iter().any(|it| it.public_key().id() == key)
        }
        match role {
            Key::Msp => has(&self.enrollments, key),
            Key::Tls | Key::Delegate => has(self.tls.cluster_client(), key),
            Key::TlsServer => has(self.tls.cluster_server(), key),
        }
    }

    /// Whether this config knows the node by a key that is no longer in its files, and that a restart would lose.
    pub fn votes_from_memory(&self, config: &ChannelConfig) -> bool {
        let lists = |choice: &Choice| {
            let keys = [Key::Msp, Key::Tls, Key::TlsServer].map(|role| choice.public_key(role));
            config.consenters().iter().any(|consenter| keys.contains(&&consenter.vote_key))
        };
        lists(&self.choose(config)) && !lists(&self.newest())
    }

    /// Whether `host` still has the keys that this config calls for.
    pub fn would_choose(&self, host: &dyn Host, config: &ChannelConfig) -> bool {
        let choice = self.choose(config);
        let uses_server_key = config.shape() == Shape::Raft && config.consenters().len() == 1;
        let mut roles = [Key::Msp, Key::Tls].into_iter().chain(uses_server_key.then_some(Key::TlsServer));
        roles.all(|role| host.public_key(role) == choice.public_key(role))
    }

    pub fn set_config(&self, channel: &str, config: Arc<ChannelConfig>) {
        self.configs.lock().insert(channel.to_owned(), config);
        self.drop_unneeded();
    }

    pub fn forget_channel(&self, channel: &str) {
        self.configs.lock().remove(channel);
        self.tls.forget_channel(channel);
    }

    /// Takes up what has been renewed on disk: `enrollment`, as just read, and the TLS pairs. It blocks.
    pub fn renew(&self, enrollment: Result<Signer>) {
        self.enrollments.note_renewal("enrollment", enrollment.and_then(|signer| self.enroll(signer)));
        self.tls.renew(now());
        self.drop_unneeded();
    }

    fn enroll(&self, new: Signer) -> Result<()> {
        if new.serialized() == self.enrollments.newest().serialized() {
            return Ok(());
        }
        ensure!(new.not_after() > now(), "the one in General.LocalMSPDir has expired");
        ensure!(new.not_before() <= now(), "the one in General.LocalMSPDir is not yet valid");
        let old = self.enrollments.of_key(new.public_key());
        let would_lose =
            |config: &&Arc<_>| old.as_ref().is_some_and(|old| accepts(config, old) && !accepts(config, &new));
        if let Some(config) = self.configs().iter().find(would_lose) {
            bail!("the channel {} does not accept the renewed one. Add its CA to the config", config.channel_id());
        }
        self.enrollments.put(new);
        match old {
            Some(_) => tracing::info!("Took up the renewed enrollment certificate"),
            None => tracing::info!("Holds a new enrollment key, and uses it in each channel once its config allows"),
        }
        Ok(())
    }

    /// Of two keys that a config lists the older wins, so a consenter changes its vote key only at a config block.
    fn choose(&self, config: &ChannelConfig) -> Choice {
        let lists =
            |key: &PublicKey, role: fn(&Consenter) -> &PublicKey| config.consenters().iter().any(|it| role(it) == key);
        let signer = self.enrollments.best(|age, signer| match lists(signer.public_key(), |it| &it.vote_key) {
            true => (Some(Reverse(age)), true),
            false => (None, accepts(config, signer)),
        });
        let pair = |held: &Held<Credentials>, role| {
            // Only on etcdraft is a TLS key worth keeping when its certificate has expired.
            let is_fit = |pair: &Credentials| config.shape() == Shape::Raft || pair.not_after > now();
            held.best(|age, pair| (lists(pair.key.public_key(), role) && is_fit(pair)).then_some(Reverse(age)))
        };
        Choice {
            signer,
            client: pair(self.tls.cluster_client(), |it| &it.client_tls_key),
            server: pair(self.tls.cluster_server(), |it| &it.server_tls_key),
        }
    }

    fn drop_unneeded(&self) {
        let configs = self.configs();
        if self.enrollments.all().len() > 1 {
            let chosen: Vec<_> = configs.iter().map(|config| self.choose(config).signer).collect();
            self.enrollments.retain(|key| chosen.iter().any(|signer| signer.public_key() == key));
        }
        let consenters = || configs.iter().flat_map(|config| config.consenters());
        self.tls.settle(|key| consenters().any(|it| it.client_tls_key == *key || it.server_tls_key == *key), now());
    }

    fn configs(&self) -> Vec<Arc<ChannelConfig>> {
        self.configs.lock().values().cloned().collect()
    }
}

fn accepts(config: &ChannelConfig, signer: &Signer) -> bool {
    config.msps().identity(signer.serialized()).is_ok_and(|identity| identity.validity().is_ok())
}

fn now() -> i64 {
    unix_time().as_secs().cast_signed()
}

impl Choice {
    fn public_key(&self, key: Key) -> &PublicKey {
        match key {
            Key::Msp => self.signer.public_key(),
            Key::Tls | Key::Delegate => self.client.key.public_key(),
            Key::TlsServer => self.server.key.public_key(),
        }
    }
}

/// The keys for one config.
struct Keys {
    ring: Arc<Keyring>,
    choice: Choice,
    /// Only beside a token. Should none be generated, the TLS key stands in.
    delegate: Option<PrivateKey>,
}

impl Keys {
    fn of(ring: &Arc<Keyring>, choice: Choice) -> Arc<dyn Host> {
        let delegate = choice.signer.is_remote().then(PrivateKey::generate).flatten();
        Arc::new(Self { ring: ring.clone(), choice, delegate })
    }
}

impl Host for Keys {
    fn identity(&self) -> Bytes {
        let latest = self.ring.signer(self.choice.signer.public_key());
        latest.as_ref().unwrap_or(&self.choice.signer).serialized().clone()
    }

    fn for_config(&self, config: &ChannelConfig) -> Option<Arc<dyn Host>> {
        Some(Self::of(&self.ring, self.ring.choose(config)))
    }

    fn is_remote(&self) -> bool {
        self.choice.signer.is_remote()
    }

    fn fault(&self) -> Option<String> {
        self.choice.signer.fault()
    }

    fn public_key(&self, key: Key) -> &PublicKey {
        match (key, &self.delegate) {
            (Key::Delegate, Some(delegate)) => delegate.public_key(),
            _ => self.choice.public_key(key),
        }
    }

    fn sign(&self, key: Key, message: &[u8]) -> Bytes {
        let Choice { signer, client, server } = &self.choice;
        match key {
            Key::Msp => signer.sign(message),
            Key::Tls => client.key.sign(message),
            Key::TlsServer => server.key.sign(message),
            Key::Delegate => self.delegate.as_ref().unwrap_or(&client.key).sign(message),
        }
    }

    fn unix_time(&self) -> i64 {
        now()
    }

    fn verify_transaction(
        &self,
        creator: &Identity,
        payload: &[u8],
        sha256: &Digest,
        signature: &[u8],
        verifier: &mut Verifier,
    ) -> bool {
        if self.ring.key_tables {
            creator.verify_transaction(payload, sha256, signature, verifier)
        } else {
            creator.verify(payload, Some(sha256), signature)
        }
    }
}
