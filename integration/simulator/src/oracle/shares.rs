//! Which blocks a correct node may sign. An early signature may be for a block that never comes to be, but never so
//! many under one metadata that faulty nodes could make a seal of them.

use std::collections::BTreeMap;

use chain::Share;
use fabric_protos::Digest;
use mir::Epoch;

use super::votes::Seats;
use super::{Oracle, quorum, tolerated};
use crate::world::Node;
use crate::{Feat, Trust, cast};

/// What a block signature covers, apart from who made it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Statement {
    metadata: Vec<u8>,
    previous: Digest,
    body: Digest,
}

impl Statement {
    /// The bytes are the metadata's two short fields, the signer, and the header in DER, which ends with two hashes.
    fn parse(signed: &[u8]) -> Self {
        let after_field = |start: usize| start + 2 + usize::from(signed[start + 1]);
        let hash_before = |end: usize| signed[end - 32..end].try_into().expect("it has that length");
        let metadata = signed[..after_field(after_field(0))].into();
        Self { metadata, previous: hash_before(signed.len() - 34), body: hash_before(signed.len()) }
    }
}

/// By block number, each statement with the correct nodes that have signed it, and whether it names an epoch.
#[derive(Default)]
pub(super) struct Shares(BTreeMap<u64, BTreeMap<Statement, (Seats, bool)>>);

impl Oracle {
    pub(super) fn see_share(&mut self, node: &Node, number: u64, epoch: Option<Epoch>, share: &Share) {
        let Some(signed) = cast::take_signed(&share.signature).filter(|_| node.trust == Trust::Correct) else { return };
        let statements = self.shares.0.entry(number).or_default();
        statements.entry(Statement::parse(&signed)).or_insert((0, epoch.is_some())).0 |= 1 << node.member.seat;
        self.check_vouched(number);
    }

    /// Judges the signatures so far, once the chain has this block.
    pub(super) fn check_vouched(&mut self, number: u64) {
        let Some([previous, block]) = self.blocks.get(number as usize - 1..=number as usize) else { return };
        let size = self.configs[previous.sequence].consenters().len();
        for (statement, (signers, is_early)) in self.shares.0.get(&number).into_iter().flatten() {
            if (statement.previous, statement.body) != (previous.hash, block.body) {
                assert!(is_early, "a node signs a block that is not the chain's: block {number}");
                let could_be_sealed = signers.count_ones() as usize + tolerated(size) >= quorum(size);
                assert!(!could_be_sealed, "P2, agreement: early signatures vouch for another block {number}");
                self.reached[Feat::SignedInVain] += 1;
            }
        }
    }
}
