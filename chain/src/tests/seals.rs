//! When a block has signatures enough, and what a signature is bound to.

use mir::{Keys, Kind, NodeId, Slot, Summary};

use super::*;
use crate::seal::{Seal, Share};
use crate::vote_keys::EraKeys;

/// Whether the first `signers` nodes seal a block, if each share is tampered with on its way.
fn is_sealed(consortium: &Consortium, signers: usize, tamper: impl Fn(&mut Share)) -> bool {
    let block = |era: &Era| Seal::new(era, GENESIS, Slot(0), Summary::new(Kind::Ordinary, vec![[1; 32]], [2; 32], 9));
    let era = consortium.era_at(0);
    let mut seal = block(&era);
    for node in 0..signers {
        let signer = consortium.era_at(node);
        let own = block(&signer).begin_share(&signer, signer.me().unwrap(), None).unwrap();
        let mut share = own.signed(&**signer.rules.host()).share;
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

#[test]
fn a_delegates_vote_counts_only_for_its_node_in_its_era() {
    let consortium = Consortium::new(Shape::Bft);
    let keys = |era, node| EraKeys::new([era; 32], consortium.rules_at(node));
    let (signer, later, verifier) = (keys(1, 0), keys(2, 0), keys(1, 1));
    [&signer, &later].into_iter().for_each(EraKeys::appoint_delegate);
    let signature = signer.sign(b"vote");
    assert!(signature.len() > 200 && verifier.verify(NodeId(0), b"vote", &signature));
    assert!(!verifier.verify(NodeId(1), b"vote", &signature) && !verifier.verify(NodeId(0), b"other", &signature));
    for position in 0..signature.len() {
        let mut altered = signature.to_vec();
        altered[position] ^= 1;
        assert!(
            !verifier.verify(NodeId(0), b"vote", &altered)
                && !verifier.verify(NodeId(0), b"vote", &signature[..position])
        );
    }
    // A stolen delegate key can sign for any era, but its mandate cannot move along.
    let mandate = |signature: &[u8]| 67 + usize::from(signature[66]);
    let in_later_era = later.sign(b"vote");
    let spliced = [&signature[..mandate(&signature)], &in_later_era[mandate(&in_later_era)..]].concat();
    assert!(keys(2, 1).verify(NodeId(0), b"vote", &in_later_era) && !keys(2, 1).verify(NodeId(0), b"vote", &spliced));
}

#[test]
fn a_late_signature_is_not_taken_for_another_seal_of_the_same_block() {
    let era = Consortium::new(Shape::Bft).era_at(0);
    let mut seals = [0, 1]
        .map(|slot| Seal::new(&era, GENESIS, Slot(slot), Summary::new(Kind::Ordinary, vec![[1; 32]], [2; 32], 9)));
    let own = seals[0].begin_share(&era, NodeId(0), None).unwrap().signed(&**era.rules.host());
    seals.iter_mut().for_each(|seal| seal.finish_share(&era, NodeId(0), &own));
    assert_eq!(seals.map(|seal| seal.signers().len()), [1, 0]);
}
