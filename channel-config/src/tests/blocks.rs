//! Block signatures.

use fabric_protos::block;
use fabric_protos::common::implicit_meta_policy::Rule;
use fabric_protos::common::msp_principal::Classification;
use fabric_protos::common::msp_role::MspRoleType;
use fabric_protos::common::{BlockHeader, IdentifierHeader, Metadata, MetadataSignature, MspPrincipal};
use prost::Message;

use super::*;
use crate::BlockError;
use crate::author::{Section, policies};

/// A signature of node `id`, in the form that `form` uses.
fn share(form: Shape, id: u32) -> MetadataSignature {
    let signer = credential("ord", id).signer("ordMSP").unwrap();
    let mut share = MetadataSignature::default();
    match form {
        Shape::Bft => {
            share.identifier_header = IdentifierHeader { identifier: id, ..Default::default() }.encode_to_vec().into()
        }
        Shape::Raft => {
            share.signature_header =
                SignatureHeader { creator: signer.serialized().clone(), ..Default::default() }.encode_to_vec().into();
        }
    }
    share.signature = signer.sign(&block::signed_bytes(b"value", &share, &BlockHeader::default()));
    share
}

fn verify(config: &ChannelConfig, signatures: impl Into<Vec<MetadataSignature>>) -> Result<(), BlockError> {
    let metadata = Metadata { value: "value".into(), signatures: signatures.into() };
    config.verify_block(&BlockHeader::default(), &block::metadata(&metadata, 0))
}

#[test]
fn a_block_needs_a_quorum_of_distinct_signers() {
    for shape in SHAPES {
        let config = channel(shape);
        let [one, two, three] = [1, 2, 3].map(|id| share(shape, id));
        let forged = MetadataSignature { signature: one.signature.clone(), ..three.clone() };
        verify(&config, [forged.clone(), one.clone(), two.clone(), three]).unwrap();
        for third in [forged, one.clone(), share(Shape::Bft, 9)] {
            assert_eq!(verify(&config, [one.clone(), two.clone(), third]), Err(BlockError::Unsatisfied { signers: 2 }));
        }
    }
}

#[test]
fn only_v3_knows_signers_by_their_id() {
    verify(&channel(Shape::Bft), [1, 2, 3].map(|id| share(Shape::Raft, id))).unwrap();
    let by_id = [1, 2, 3].map(|id| share(Shape::Bft, id));
    let before_v3 = channel_with(Shape::Bft, |draft| _ = draft.set_capabilities(&[], &["V2_0"]));
    assert_eq!(verify(&before_v3, by_id), Err(BlockError::Unsatisfied { signers: 0 }));
    assert!(!before_v3.identifier_signatures());
    assert!(!channel_with(Shape::Raft, |draft| _ = draft.set_capabilities(&[], &["V3_0"])).identifier_signatures());
}

#[test]
fn a_signature_header_that_does_not_parse_fails_the_block() {
    let mut shares = Vec::from([1, 2, 3].map(|id| share(Shape::Bft, id)));
    shares.push(MetadataSignature { identifier_header: vec![0xff].into(), ..Default::default() });
    assert_refused(verify(&channel(Shape::Bft), shares), "does not parse");
}

#[test]
fn a_policy_that_one_signature_satisfies_is_recognized() {
    let implicit = |rule| {
        channel_with(Shape::Raft, |draft| {
            draft.add_organization(Section::Orderer, &CAST.guest.organization).set_policy(
                &["Orderer"],
                "BlockValidation",
                policies::implicit(rule, "Writers"),
            );
        })
    };
    assert!(implicit(Rule::Any).one_signature_validates_blocks());
    assert!(!implicit(Rule::Majority).one_signature_validates_blocks());
    assert!(SHAPES.iter().all(|&shape| !channel(shape).one_signature_validates_blocks()));
}

#[test]
fn early_signatures_need_a_policy_of_a_quorum_of_nodes_or_of_any_one() {
    let tolerates = |needed, principals: &[MspPrincipal]| {
        let policy = policies::out_of(needed, principals.into());
        let edit = |draft: &mut Draft| _ = draft.set_policy(&["Orderer"], "BlockValidation", policy);
        channel_with(Shape::Raft, edit).tolerates_early_signatures()
    };
    let nodes = [1, 2, 3, 4].map(|id| MspPrincipal {
        principal_classification: Classification::Identity.into(),
        principal: credential("ord", id).signer("ordMSP").unwrap().serialized().clone(),
    });
    assert_eq!([2, 3, 4].map(|needed| tolerates(needed, &nodes)), [false, true, true]);
    assert!(!tolerates(1, &nodes[..1]), "peers trust that node alone");

    let member = || policies::role("ordMSP", MspRoleType::Member);
    assert!(tolerates(1, &[member()]));
    assert!(!tolerates(3, &[member(), member(), member()]), "a node may hold two certificates");
    assert!(!tolerates(3, &[member(), nodes[0].clone(), nodes[1].clone()]), "and fill that place with the second");
    assert!(channel(Shape::Bft).tolerates_early_signatures());

    let usual = |draft: &mut Draft| {
        _ = draft.set_policy(&["Orderer"], "BlockValidation", policies::implicit(Rule::Any, "Writers"))
    };
    assert!(channel_with(Shape::Raft, usual).tolerates_early_signatures());
}
