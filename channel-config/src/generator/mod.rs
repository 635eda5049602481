//! Seeded config updates, valid and invalid, for tests. It is built only with the feature `generator`.
//!
//! Ask for a case against the channel's current config, submit it, and if it was accepted go on with the new config.
//! No accepted case keeps a running network from ordering the next one.
//!
//! - `edits`: changes to the config.
//! - `tampering`: changes to the update and its signatures.

mod edits;
mod tampering;

use fabric_protos::RawEnvelope;
use msp::Signer;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::ChannelConfig;
use crate::author::{Draft, Node, Organization, Stamp};
use tampering::Submission;

/// An organization, with two of its identities.
pub struct Member {
    pub organization: Organization,
    pub admin: Signer,
    /// Not an admin.
    pub user: Signer,
}

/// The parties to a channel that `author::Genesis` made.
pub struct Cast {
    /// The one orderer organization.
    pub orderer: Member,
    /// At least two, so that they outvote the guest.
    pub applications: Vec<Member>,
    /// Not in the genesis block. It comes and goes, and its group takes the changes whose effect is unpredictable.
    pub guest: Member,
    /// The consenters.
    pub nodes: Vec<Node>,
    /// A node that is added and removed, and need not run. Leave it out unless `nodes` are a quorum without it.
    pub spare: Option<Node>,
}

/// The verdict that a case was built to get.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Expect {
    Accepted,
    /// By the stock orderer too, and with the same status.
    Refused,
    /// The stock orderer may commit it, and it or its peers may then halt: give it a channel that can be spared.
    RefusedOnlyHere,
    /// Either verdict, but the same as the stock orderer's.
    Unknown,
}

#[derive(Debug)]
pub struct Case {
    /// What was done, in words.
    pub name: String,
    /// Signed by an admin of the orderer organization, so it passes Writers, in maintenance mode too.
    pub envelope: RawEnvelope,
    pub expect: Expect,
}

pub struct Generator<'a> {
    cast: &'a Cast,
    rng: ChaCha8Rng,
}

impl<'a> Generator<'a> {
    pub fn new(cast: &'a Cast, seed: u64) -> Self {
        Self { cast, rng: ChaCha8Rng::seed_from_u64(seed) }
    }

    /// An update of `config`.
    pub fn case(&mut self, config: &ChannelConfig) -> Case {
        let (mut name, draft, mut expect) = self.edit(config);
        let mut submission = Submission::new(self.cast, draft.update());
        if submission.update.write_set.is_none() {
            expect = Expect::Refused;
        } else if expect == Expect::Unknown {
            tampering::scramble_guest(&mut submission, &mut self.rng);
        } else if expect == Expect::Accepted && self.rng.random() {
            let (how, outcome, tamper) = tampering::ALL.choose(&mut self.rng).expect("the list is not empty");
            tamper(&mut submission, &mut self.rng);
            (name, expect) = (format!("{name}, {how}"), *outcome);
        }
        let envelope = submission.sign(config.channel_id(), Stamp { nonce: self.rng.random(), unix_time: 0 });
        Case { name, envelope, expect }
    }

    fn edit(&mut self, config: &ChannelConfig) -> (String, Draft, Expect) {
        loop {
            let groups = [edits::ACCEPTED, edits::REFUSED, edits::REFUSED_ONLY_HERE, edits::UNKNOWN];
            let (expect, edits) = groups[[0, 0, 0, 0, 0, 1, 1, 2, 3, 3][self.rng.random_range(0..10)]];
            let (name, edit) = edits.choose(&mut self.rng).expect("no list is empty");
            let mut scene = edits::Scene { cast: self.cast, config, rng: &mut self.rng, draft: Draft::of(config) };
            if edit(&mut scene).is_some() {
                return ((*name).to_owned(), scene.draft, expect);
            }
        }
    }
}
