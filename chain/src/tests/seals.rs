//! When a block has signatures enough, and what a signature is bound to.

use mir::{Keys, Kind, NodeId, Slot, Summary};

use super::*;
use crate::era::EraKeys;
use crate::seal::{Seal, Share};

/// Whether the first `signers` nodes seal a block, if each share is tampered with on its way.
fn is_sealed(consortium: &Consortium, signers: usize, tamper: impl Fn(&mut Share)) -> bool {
    let block = |era: &Era| Seal::new(era, GENESIS, Slot(0), Summary::new(Kind::Ordinary, vec![[1; 32]], [2; 32], 9));
    let era = consortium.era_at(0);
    let mut seal = block(&era);
    for node in 0..signers {
        let signer = consortium.era_at(node);
        let mut share = block(&signer).sign(&signer, signer.me().unwrap(), None);
        tamper(&mut share);
        seal.add(&era, signer.me().unwrap(), None, share);
    }
    seal.is_complete()
}

#[test]
fn a_seal_needs_a_quorum_even_if_peers_ask_for_one_signature() {
    let mut consortium = Consortium::new(Shape::Raft);
    consortium.genesis.quorum_block_validation = false;
    assert_eq!([2, 3].map(|signers| is_sealed(&consortium, signers, |_| {})), [false, true]);
}

#[test]
fn on_etcdraft_a_share_needs_both_of_its_signatures() {
    let consortium = Consortium::new(Shape::Raft);
    assert!(is_sealed(&consortium, 3, |_| {}));
    assert!(!is_sealed(&consortium, 3, |share| share.endorsement = share.signature.clone()));
    assert!(!is_sealed(&consortium, 3, |share| share.signature = share.endorsement.clone()));
}

#[test]
fn a_quorum_that_peers_would_refuse_is_no_seal() {
    let mut consortium = Consortium::new(Shape::Raft);
    Arc::get_mut(&mut consortium.nodes[0]).unwrap().msp = consortium.client();
    assert_eq!([3, 4].map(|signers| is_sealed(&consortium, signers, |_| {})), [false, true]);
}

#[test]
fn a_vote_counts_in_no_other_era() {
    let rules = Consortium::new(Shape::Bft).rules_at(0);
    let [first, second] = [1, 2].map(|era| EraKeys::new([era; 32], rules.clone()));
    let signature = first.sign(b"vote");
    assert!(first.verify(NodeId(0), b"vote", &signature) && !second.verify(NodeId(0), b"vote", &signature));
}
