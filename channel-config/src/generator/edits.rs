//! Changes to a config, by the verdict that they should get when all admins sign.

use std::time::Duration;

use fabric_protos::common::implicit_meta_policy::Rule;
use fabric_protos::common::msp_role::MspRoleType;
use fabric_protos::common::{BlockDataHashingStructure, HashingAlgorithm, ImplicitMetaPolicy, OrdererAddresses};
use fabric_protos::orderer::{BatchSize, BatchTimeout, ChannelRestrictions, ConsensusType};
use fabric_protos::peer::{Acls, AnchorPeer, AnchorPeers, ApiResource};
use fabric_protos::{etcdraft, smartbft};
use prost::Message;
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::{Cast, Expect};
use crate::author::{Draft, Node, Organization, Section, policies};
use crate::names::*;
use crate::{ChannelConfig, Shape};

pub struct Scene<'a> {
    pub cast: &'a Cast,
    pub config: &'a ChannelConfig,
    pub rng: &'a mut ChaCha8Rng,
    pub draft: Draft,
}

/// Gives `None` if it does not apply to the config.
type Edit = fn(&mut Scene) -> Option<()>;
type Edits = (Expect, &'static [(&'static str, Edit)]);

impl<'a> Scene<'a> {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(self.rng).expect("there is a choice")
    }

    fn on(&mut self, shape: Shape) -> Option<&mut Self> {
        (self.config.shape() == shape).then_some(self)
    }

    /// An application organization that never leaves.
    fn resident(&mut self) -> [&'a str; 2] {
        let member = self.cast.applications.choose(self.rng).expect("the cast has application organizations");
        [APPLICATION, &member.organization.name]
    }

    fn guest(&mut self) -> Option<[&'a str; 2]> {
        let name = &self.cast.guest.organization.name;
        self.draft.group(&[APPLICATION]).groups.contains_key(name).then_some([APPLICATION, name])
    }

    fn set(&mut self, group: &[&str], name: &str, value: impl Message) -> Option<()> {
        done(self.draft.set_value(group, name, &value))
    }

    fn anchor_peers(&mut self, group: &[&str]) -> Option<()> {
        let peer = AnchorPeer { host: "127.0.0.1".to_owned(), port: self.rng.random_range(1..65_536) };
        self.set(group, ANCHOR_PEERS, AnchorPeers { anchor_peers: vec![peer] })
    }

    fn unknown_consensus_type(&mut self) -> Option<()> {
        let name = self.pick(&["solo", "kafka", "mir"]).to_owned();
        done(self.draft.edit_value(&[ORDERER], CONSENSUS_TYPE, |consensus: &mut ConsensusType| consensus.r#type = name))
    }

    fn with_last_node(&mut self, change: impl FnOnce(&mut Node)) -> Option<()> {
        let mut nodes = self.cast.nodes.clone();
        change(nodes.last_mut()?);
        done(self.draft.set_consenters(&nodes))
    }
}

fn done<T>(_: T) -> Option<()> {
    Some(())
}

pub const ACCEPTED: Edits = (
    Expect::Accepted,
    &[
        ("a new batch size", |s| {
            let max_message_count = s.rng.random_range(1..1000);
            done(s.draft.set_batch_size(BatchSize { max_message_count, ..s.config.batch_size() }))
        }),
        ("a new batch timer", |s| {
            done(s.draft.set_batch_timer(Duration::from_micros(s.rng.random_range(1000..50_000))))
        }),
        ("new channel restrictions", |s| {
            let max_count = s.rng.random();
            s.set(&[ORDERER], CHANNEL_RESTRICTIONS, ChannelRestrictions { max_count })
        }),
        ("new anchor peers", |s| {
            let group = s.resident();
            s.anchor_peers(&group)
        }),
        ("no anchor peers", |s| {
            let group = s.resident();
            done(s.draft.group(&group).values.remove(ANCHOR_PEERS)?)
        }),
        ("new ACLs", |s| {
            let resource = (format!("qscc/{}", s.rng.random::<u8>()), ApiResource { policy_ref: READERS.to_owned() });
            s.set(&[APPLICATION], ACLS, Acls { acls: [resource].into() })
        }),
        ("an extra policy", |s| {
            let (group, rule) = (s.pick(&[ORDERER, APPLICATION]), s.pick(&[Rule::Any, Rule::All, Rule::Majority]));
            done(s.draft.set_policy(&[group], "Extra", policies::implicit(rule, ADMINS)))
        }),
        ("another path to a mod_policy", |s| {
            let own = format!("{}/Admins", s.cast.orderer.organization.name);
            let path = s.pick(&[ADMINS, "/Channel/Orderer/Admins", "/Channel/Admins", &own]).to_owned();
            s.draft.group(&[ORDERER]).values.get_mut(BATCH_SIZE)?.mod_policy = path;
            Some(())
        }),
        ("the guest comes or goes", |s| match s.guest() {
            Some([_, name]) => done(s.draft.remove_organization(Section::Application, name)),
            None => done(s.draft.add_organization(Section::Application, &s.cast.guest.organization)),
        }),
        ("the spare node comes or goes", |s| {
            let mut nodes = s.cast.nodes.clone();
            if s.config.consenters().len() == nodes.len() {
                nodes.push(s.cast.spare.clone()?);
            }
            done(s.draft.set_consenters(&nodes))
        }),
        ("maintenance begins or ends", |s| done(s.draft.set_maintenance(!s.config.in_maintenance()))),
    ],
);

pub const REFUSED: Edits = (
    Expect::Refused,
    &[
        ("no change", |_| Some(())),
        ("a bad batch size", |s| {
            let good = s.config.batch_size();
            let size = s.pick(&[
                BatchSize { max_message_count: 0, ..good },
                BatchSize { preferred_max_bytes: 0, ..good },
                BatchSize { preferred_max_bytes: good.absolute_max_bytes + 1, ..good },
            ]);
            done(s.draft.set_batch_size(size))
        }),
        ("a bad batch timeout", |s| {
            let timeout = s.pick(&["", "0s", "-1s", "5", "soon"]).to_owned();
            s.set(&[ORDERER], BATCH_TIMEOUT, BatchTimeout { timeout })
        }),
        ("an unknown hash", |s| s.set(&[], HASHING_ALGORITHM, HashingAlgorithm { name: "MD5".to_owned() })),
        ("a hashing tree", |s| s.set(&[], HASHING_STRUCTURE, BlockDataHashingStructure { width: 2 })),
        ("an unknown value", |s| {
            let resident = s.resident();
            let group = s.pick(&[&[][..], &[ORDERER], &[APPLICATION], &resident]);
            s.set(group, "Unheard", ())
        }),
        ("an unknown group", |s| {
            let [_, name] = s.resident();
            let group =
                s.pick(&[&["Unheard"][..], &[CONSORTIUMS], &[APPLICATION, name, "Inner"], &[ORDERER, "Bare"]]).to_vec();
            done(s.draft.group(&group))
        }),
        ("a value that does not parse", |s| {
            let name = s.pick(&[BATCH_SIZE, CHANNEL_RESTRICTIONS, CONSENSUS_TYPE, CAPABILITIES]);
            s.draft.group(&[ORDERER]).values.get_mut(name)?.value = vec![0xff];
            Some(())
        }),
        ("a policy that does not compile", |s| {
            let mut policy = policies::out_of(1, vec![]);
            match s.rng.random_range(0..3) {
                0 => policy.type_ = 2,
                1 => policy.value.clear(),
                _ => policy.value.push(0xff),
            }
            done(s.draft.set_policy(&[APPLICATION], "Extra", policy))
        }),
        ("an unknown capability", |s| {
            let group = s.pick(&[&[][..], &[ORDERER]]);
            done(s.draft.set_capabilities(group, &["V2_0", "V9_9"]))
        }),
        ("no orderer capabilities", |s| done(s.draft.group(&[ORDERER]).values.remove(CAPABILITIES))),
        ("a missing top-level group", |s| {
            let name = s.pick(&[ORDERER, APPLICATION]);
            done(s.draft.group(&[]).groups.remove(name))
        }),
        ("another MSP id", |s| {
            let organization = Organization { name: s.resident()[1].to_owned(), ..s.cast.guest.organization.clone() };
            done(s.draft.replace_msp(Section::Application, &organization))
        }),
        ("maintenance and more", |s| {
            s.draft.set_maintenance(!s.config.in_maintenance());
            let group = s.resident();
            s.anchor_peers(&group)
        }),
        ("an unknown consensus type", |s| s.on(Shape::Bft)?.unknown_consensus_type()),
        ("global addresses with V3_0", |s| {
            s.on(Shape::Bft)?.set(
                &[],
                ORDERER_ADDRESSES,
                OrdererAddresses { addresses: vec!["127.0.0.1:1".to_owned()] },
            )
        }),
        ("no endpoints with V3_0", |s| {
            let name = &s.cast.orderer.organization.name;
            s.on(Shape::Bft)?.set(&[ORDERER, name], ENDPOINTS, ())
        }),
        ("a weak BlockValidation", |s| {
            done(s.on(Shape::Bft)?.draft.set_policy(
                &[ORDERER],
                BLOCK_VALIDATION,
                policies::implicit(Rule::Any, WRITERS),
            ))
        }),
        ("no mapping", |s| done(s.on(Shape::Bft)?.draft.group(&[ORDERER]).values.remove(ORDERERS))),
        ("leader rotation", |s| {
            let rotate = |options: &mut smartbft::Options| options.set_leader_rotation(smartbft::options::Rotation::On);
            done(s.on(Shape::Bft)?.draft.edit_metadata(rotate))
        }),
        ("bad Raft options", |s| {
            let spoil =
                |metadata: &mut etcdraft::ConfigMetadata| metadata.options.get_or_insert_default().election_tick = 1;
            done(s.on(Shape::Raft)?.draft.edit_metadata(spoil))
        }),
        ("a Raft consenter's certificate does not parse", |s| {
            s.on(Shape::Raft)?.with_last_node(|node| node.server_tls_cert = "junk".into())
        }),
    ],
);

pub const REFUSED_ONLY_HERE: Edits = (
    Expect::RefusedOnlyHere,
    &[
        ("an unknown application capability", |s| done(s.draft.set_capabilities(&[APPLICATION], &["V2_5", "V9_9"]))),
        ("no Writers", |s| {
            let group = if s.config.in_maintenance() { &[ORDERER][..] } else { &[] };
            done(s.draft.group(group).policies.remove(WRITERS))
        }),
        // The stock orderer's handler panics, and the stream ends without an answer.
        ("an unknown consensus type after Raft", |s| s.on(Shape::Raft)?.unknown_consensus_type()),
        ("no consenters", |s| done(s.draft.set_consenters(&[]))),
        ("bad SmartBFT options", |s| {
            done(
                s.on(Shape::Bft)?
                    .draft
                    .edit_metadata(|options: &mut smartbft::Options| options.collect_timeout.clear()),
            )
        }),
        ("a consenter's certificate does not parse", |s| {
            s.on(Shape::Bft)?.with_last_node(|node| node.client_tls_cert = "junk".into())
        }),
        ("a consenter of an unknown MSP", |s| {
            s.on(Shape::Bft)?.with_last_node(|node| node.msp_id = "Nobody".to_owned())
        }),
        ("a consenter with id 0", |s| s.on(Shape::Bft)?.with_last_node(|node| node.id = 0)),
        ("a consenter twice", |s| {
            let twin = Node { id: 99, ..s.cast.nodes.first()?.clone() };
            done(s.draft.set_consenters(&[&s.cast.nodes[..], &[twin]].concat()))
        }),
        ("more signatures than consenters", |s| {
            let signers = vec![policies::role(&s.cast.nodes.first()?.msp_id, MspRoleType::Member); 50];
            done(s.on(Shape::Raft)?.draft.set_policy(&[ORDERER], BLOCK_VALIDATION, policies::out_of(50, signers)))
        }),
    ],
);

/// These touch nothing but the guest's group, so that `tampering::scramble_guest` can do no harm.
pub const UNKNOWN: Edits = (
    Expect::Unknown,
    &[
        ("the guest's anchor peers", |s| {
            let group = s.guest()?;
            s.anchor_peers(&group)
        }),
        ("the guest comes", |s| {
            s.guest()
                .is_none()
                .then(|| s.draft.add_organization(Section::Application, &s.cast.guest.organization))
                .map(drop)
        }),
        ("a guest's policy goes", |s| {
            let (group, name) = (s.guest()?, s.pick(&[READERS, "Extra"]));
            done(s.draft.group(&group).policies.remove(name)?)
        }),
        ("an odd policy for the guest", |s| {
            let mut policy = policies::implicit(Rule::Any, ADMINS);
            policy.value =
                ImplicitMetaPolicy { sub_policy: ADMINS.to_owned(), rule: s.rng.random_range(0..5) }.encode_to_vec();
            let group = s.guest()?;
            done(s.draft.set_policy(&group, "Extra", policy))
        }),
    ],
);
