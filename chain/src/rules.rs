//! What a channel's config admits.

use std::fmt::Display;
use std::slice;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use channel_config::{ChannelConfig, Consenter, Proposed, UpdateError};
use fabric_protos::common::{ChannelHeader, HeaderType, SignatureHeader, Status};
use fabric_protos::{Digest, Opened, RawEnvelope, Timestamp, sha256};
use mir::{Kind, Request};
use msp::{Identity, Verifier};

use crate::era::{moves_a_consenter, removes_a_consenter};
use crate::host::{Host, Key};
use crate::peer_safety;

/// The length of a Fabric nonce.
pub(crate) const NONCE: usize = 24;
/// Room for a CONFIG transaction's headers, with the leader's certificate, and its signature.
const WRAPPER_BYTES: usize = 2048;

/// Why an envelope is not ordered, as Broadcast reports it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{info}")]
pub struct Refusal {
    pub status: Status,
    pub info: String,
}

impl Refusal {
    pub(crate) fn bad(cause: impl Display) -> Self {
        Self { status: Status::BadRequest, info: cause.to_string() }
    }

    pub(crate) fn cannot_sign() -> Self {
        Self { status: Status::ServiceUnavailable, info: "this node cannot sign at present: its log says why".into() }
    }

    fn idemix_too_early() -> Self {
        let info = "Idemix clients and signatures are admitted once the channel is at format 3, which takes every \
                    consenter to run a release that has it, with no lower Mir.Format";
        Self { status: Status::ServiceUnavailable, info: info.into() }
    }

    fn forbidden(cause: impl Display) -> Self {
        Self { status: Status::Forbidden, info: format!("permission denied: {cause}") }
    }
}

impl From<UpdateError> for Refusal {
    fn from(error: UpdateError) -> Self {
        Self { status: error.status(), info: error.to_string() }
    }
}

/// The checks that came with format 3, and which of them apply.
#[derive(Clone, Copy)]
struct Checks {
    /// Without this, an Idemix creator is refused.
    idemix: bool,
    peer_safety: bool,
}

/// An envelope that one config has found valid.
#[derive(Clone, Debug)]
pub struct Admitted {
    pub(crate) request: Request,
    pub(crate) envelope: Bytes,
    /// That config's sequence number.
    pub(crate) sequence: u64,
    /// It is a config update that removes a consenter.
    pub(crate) removes: bool,
    consenters: Option<Arc<[Consenter]>>,
}

impl Admitted {
    /// The consenters after a client's config update, if it changes any one's key or address, or their number.
    pub fn new_consenters(&self) -> Option<&Arc<[Consenter]>> {
        self.consenters.as_ref()
    }

    pub fn id(&self) -> Digest {
        self.request.id
    }

    /// Stands for the creator's identity.
    pub fn client(&self) -> u64 {
        self.request.client
    }

    pub fn size(&self) -> usize {
        self.envelope.len()
    }
}

/// A config, and the means to apply it to envelopes.
pub struct Rules {
    config: Arc<ChannelConfig>,
    host: Arc<dyn Host>,
    is_format_3: AtomicBool,
}

impl Rules {
    pub(crate) fn new(config: ChannelConfig, host: Arc<dyn Host>) -> Arc<Self> {
        let host = host.for_config(&config).unwrap_or(host);
        Arc::new(Self { config: Arc::new(config), host, is_format_3: false.into() })
    }

    /// Whether every consenter is known to have format 3, and with it the checks that came along. It stays so.
    pub fn is_format_3(&self) -> bool {
        self.is_format_3.load(Relaxed)
    }

    pub(crate) fn enter_format_3(&self) {
        self.is_format_3.store(true, Relaxed);
    }

    pub fn config(&self) -> &Arc<ChannelConfig> {
        &self.config
    }

    /// With the keys that this config knows the node by.
    pub fn host(&self) -> &Arc<dyn Host> {
        &self.host
    }

    /// Broadcast's checks on a client's envelope. Without `unix_time`, expiry is not checked.
    pub fn admit(
        &self,
        envelope: RawEnvelope,
        opened: &Opened,
        unix_time: Option<i64>,
        verifier: &mut Verifier,
    ) -> Result<Admitted, Refusal> {
        let mut admitted = self.judge_request(&envelope, opened, unix_time, self.is_format_3(), verifier)?;
        if admitted.request.kind == Kind::Config {
            let next = self.apply(&envelope)?;
            admitted.removes = removes_a_consenter(&self.config, &next.config);
            admitted.consenters =
                moves_a_consenter(&self.config, &next.config).then(|| next.config.consenters().into());
            let wrapper = self.sign_config(&envelope, next.config_envelope);
            if wrapper.signature().is_empty() {
                return Err(Refusal::cannot_sign());
            }
            self.authorize(&wrapper, &wrapper.open().map_err(Refusal::bad)?, unix_time, false, verifier)?;
        }
        Ok(admitted)
    }

    /// Judges by the config alone, with no clock and nothing of this node's own, so that all nodes agree.
    ///
    /// A request that this node has admitted before shows that the channel is at format 3 if it needs that, though a
    /// crash may have taken the record of it.
    pub(crate) fn readmit(&self, envelope: &Bytes, is_own: bool, verifier: &mut Verifier) -> Result<Admitted, Refusal> {
        let (envelope, opened) = open(envelope)?;
        let mut admitted = self.judge_request(&envelope, &opened, None, is_own || self.is_format_3(), verifier)?;
        if admitted.request.kind == Kind::Config {
            admitted.removes = removes_a_consenter(&self.config, &self.apply(&envelope)?.config);
        }
        Ok(admitted)
    }

    pub fn is_reader(&self, identity: &[u8]) -> bool {
        let readers = self.config.readers();
        self.config.msps().identity(identity).is_ok_and(|it| readers.is_some_and(|policy| policy.satisfied_by(&[it])))
    }

    /// Whether admitting the envelope takes no more than its own signature's check.
    pub fn is_quick(&self, opened: &Opened) -> bool {
        opened.channel_header.r#type != HeaderType::ConfigUpdate as i32
            && opened.signer().is_ok_and(|signer| self.config.msps().has_judged(&signer.creator))
    }

    /// Whether the envelope may have an Idemix creator or signature, which take milliseconds to check.
    pub fn may_be_slow(&self, opened: &Opened) -> bool {
        let is_update = opened.channel_header.r#type == HeaderType::ConfigUpdate as i32;
        self.has_idemix_creator(opened) || (is_update && self.config.msps().has_idemix())
    }

    fn has_idemix_creator(&self, opened: &Opened) -> bool {
        let msps = self.config.msps();
        msps.has_idemix() && opened.signer().is_ok_and(|signer| msps.names_idemix(&signer.creator))
    }

    /// For the pool, which takes only what every consenter lets pass in a batch, at either format.
    fn judge_request(
        &self,
        envelope: &RawEnvelope,
        opened: &Opened,
        unix_time: Option<i64>,
        idemix: bool,
        verifier: &mut Verifier,
    ) -> Result<Admitted, Refusal> {
        if !idemix && self.has_idemix_creator(opened) {
            return Err(Refusal::idemix_too_early());
        }
        let admitted = self.judge(envelope, opened, unix_time, Checks { idemix, peer_safety: true }, verifier)?;
        if !idemix && admitted.request.kind == Kind::Config && self.config.has_idemix_signature(envelope) {
            return Err(Refusal::idemix_too_early());
        }
        Ok(admitted)
    }

    fn judge(
        &self,
        envelope: &RawEnvelope,
        opened: &Opened,
        unix_time: Option<i64>,
        checks: Checks,
        verifier: &mut Verifier,
    ) -> Result<Admitted, Refusal> {
        let kind = match HeaderType::try_from(opened.channel_header.r#type) {
            Ok(HeaderType::ConfigUpdate) => Kind::Config,
            Ok(HeaderType::Config) => return Err(Refusal::bad("message is of type that cannot be processed directly")),
            Ok(HeaderType::OrdererTransaction) => {
                return Err(Refusal::bad("message is of type that is no longer supported"));
            }
            _ => Kind::Ordinary,
        };
        if kind == Kind::Ordinary && self.config.in_maintenance() {
            let info = "normal transactions are rejected: maintenance mode".into();
            return Err(Refusal { status: Status::ServiceUnavailable, info });
        }
        let (id, creator) = self.authorize(envelope, opened, unix_time, checks.idemix, verifier)?;
        if kind == Kind::Ordinary && checks.peer_safety {
            let refusal = |hazard| Refusal::bad(format_args!("the transaction would make peers panic: {hazard}"));
            peer_safety::check(&opened.data).map_err(refusal)?;
        }
        let account = creator.account();
        let client = u64::from_be_bytes(std::array::from_fn(|index| account[index]));
        let request = Request { id, client, size: envelope.bytes().len() as u64, kind };
        let (envelope, sequence) = (envelope.bytes().clone(), self.config.sequence());
        Ok(Admitted { request, envelope, sequence, removes: false, consenters: None })
    }

    /// Channel, size, expiry, signature and Writers. The payload is hashed once, for both its id and its signature.
    fn authorize(
        &self,
        envelope: &RawEnvelope,
        opened: &Opened,
        unix_time: Option<i64>,
        idemix: bool,
        verifier: &mut Verifier,
    ) -> Result<(Digest, Arc<Identity>), Refusal> {
        if opened.channel_header.channel_id != self.config.channel_id() {
            return Err(Refusal::bad("the envelope names another channel"));
        }
        let (size, limit) =
            (envelope.payload().len() + envelope.signature().len(), self.config.batch_size().absolute_max_bytes);
        if size > limit as usize {
            return Err(Refusal::bad(format!(
                "message payload is {size} bytes and exceeds maximum allowed {limit} bytes; a config update raises \
                 BatchSize.AbsoluteMaxBytes"
            )));
        }
        let signer = opened.signer().map_err(Refusal::bad)?;
        let msps = self.config.msps();
        let creator = if idemix { msps.client(&signer.creator) } else { msps.identity(&signer.creator) };
        // Fabric reports expiry first, whoever issued the certificate.
        let not_after = || creator.as_ref().map_or_else(|_| msp::expiry_of(&signer.creator), |it| Some(it.not_after()));
        if self.config.checks_expiry() && unix_time.is_some_and(|now| not_after().is_some_and(|end| now >= end)) {
            return Err(Refusal::bad("broadcast client identity expired"));
        }
        let creator = creator.map_err(Refusal::forbidden)?;
        let writers = self.config.writers().ok_or_else(|| Refusal::bad("the channel has no Writers policy"))?;
        if !writers.satisfied_by(slice::from_ref(&creator)) {
            return Err(match creator.validity() {
                Err(cause) => Refusal::forbidden(cause),
                Ok(()) => Refusal::forbidden("the creator does not satisfy the channel's Writers policy"),
            });
        }
        let (id, payload, signature) = (sha256(envelope.payload()), envelope.payload(), envelope.signature());
        let is_genuine = match HeaderType::try_from(opened.channel_header.r#type) {
            Ok(HeaderType::EndorserTransaction) => {
                self.host.verify_transaction(&creator, payload, &id, signature, verifier)
            }
            _ => self.host.verify(&creator, payload, Some(&id), signature),
        };
        if !is_genuine {
            return Err(Refusal::forbidden("the signature is not the creator's, or is not in low-S form"));
        }
        Ok((id, creator))
    }

    /// The config that an update leads to. One too large for any leader to wrap would wait for ever.
    fn apply(&self, update: &RawEnvelope) -> Result<Proposed, Refusal> {
        let next = self.config.propose(update)?;
        let (size, limit) = (next.config_envelope.len() + WRAPPER_BYTES, self.config.batch_size().absolute_max_bytes);
        if size > limit as usize {
            return Err(Refusal::bad(format!(
                "the new config and its update take {size} bytes, which exceeds the channel's AbsoluteMaxBytes of {limit}"
            )));
        }
        Ok(next)
    }

    /// Applies a config update, and signs the CONFIG transaction that holds the result.
    pub(crate) fn wrap(&self, update: &RawEnvelope) -> Result<RawEnvelope, Refusal> {
        Ok(self.sign_config(update, self.apply(update)?.config_envelope))
    }

    fn sign_config(&self, update: &RawEnvelope, data: Bytes) -> RawEnvelope {
        let timestamp = Timestamp { seconds: self.host.unix_time(), nanos: 0 };
        // An update is ordered once, so its id is as unique as a random nonce.
        let nonce = Bytes::copy_from_slice(&sha256(update.payload())[..NONCE]);
        let signer = SignatureHeader { creator: self.host.identity(), nonce };
        let payload = fabric_protos::payload(&self.wrapper_header(Some(timestamp)), &signer, data);
        RawEnvelope::new(&payload, &self.host.sign(Key::Msp, &payload))
    }

    fn wrapper_header(&self, timestamp: Option<Timestamp>) -> ChannelHeader {
        let channel_id = self.config.channel_id().into();
        ChannelHeader { r#type: HeaderType::Config.into(), channel_id, timestamp, ..ChannelHeader::default() }
    }

    /// Checks one envelope of a leader's batch, and returns its request's id.
    ///
    /// Before format 3 the leader may run the first release, or may know of format 3 sooner than this node does. So
    /// what either would propose passes.
    pub(crate) fn check(&self, kind: Kind, envelope: &Bytes, verifier: &mut Verifier) -> Result<Digest, Refusal> {
        let mut check = |is_format_3| {
            self.check_by(kind, envelope, Checks { idemix: is_format_3, peer_safety: is_format_3 }, verifier)
        };
        if self.is_format_3() { check(true) } else { check(false).or_else(|_| check(true)) }
    }

    /// Whether what peers cannot parse comes last in a leader's batch. The first release does not see to that.
    pub(crate) fn is_in_order(&self, envelopes: &[Bytes]) -> bool {
        !self.is_format_3() || envelopes.iter().map(|envelope| peer_safety::is_opaque(envelope)).is_sorted()
    }

    fn check_by(
        &self,
        kind: Kind,
        envelope: &Bytes,
        checks: Checks,
        verifier: &mut Verifier,
    ) -> Result<Digest, Refusal> {
        let (envelope, opened) = open(envelope)?;
        let request = match kind {
            Kind::Ordinary => self.judge(&envelope, &opened, None, checks, verifier)?.request,
            Kind::Config => {
                let update = self.unwrap(&envelope, &opened, checks)?;
                self.judge(&update, &update.open().map_err(Refusal::bad)?, None, checks, verifier)?.request
            }
        };
        if request.kind == kind { Ok(request.id) } else { Err(Refusal::bad("the batch is of another kind")) }
    }

    /// A peer that finds fault with a wrapper either panics or stays on the old config, so nothing odd may pass.
    fn unwrap(&self, wrapper: &RawEnvelope, opened: &Opened, checks: Checks) -> Result<RawEnvelope, Refusal> {
        let (_, creator) = self.authorize(wrapper, opened, None, false, &mut Verifier::at_once())?;
        creator.validity().map_err(Refusal::forbidden)?;
        let has_nonce = opened.signer().is_ok_and(|signer| !signer.nonce.is_empty());
        if !has_nonce || opened.channel_header != self.wrapper_header(opened.channel_header.timestamp) {
            return Err(Refusal::bad("the CONFIG transaction's header is not an orderer's"));
        }
        let verify = if checks.idemix { ChannelConfig::verify } else { ChannelConfig::verify_without_idemix };
        Ok(verify(&self.config, &opened.data)?.last_update)
    }
}

/// Opens an envelope from another node or the disk, where only the canonical form is at home.
pub(crate) fn open(bytes: &Bytes) -> Result<(RawEnvelope, Opened), Refusal> {
    let envelope = RawEnvelope::parse(bytes.clone()).map_err(Refusal::bad)?;
    let is_same = std::ptr::eq(&envelope.bytes()[..], &bytes[..]) || envelope.bytes() == bytes;
    if !is_same {
        return Err(Refusal::bad("the envelope is not in canonical form"));
    }
    let opened = envelope.open().map_err(Refusal::bad)?;
    Ok((envelope, opened))
}
