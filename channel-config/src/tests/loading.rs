//! Genesis blocks, join blocks and old configs.

use std::time::Duration;

use fabric_protos::common::implicit_meta_policy::Rule;
use fabric_protos::common::{Block, OrdererAddresses};
use fabric_protos::msp::{IdemixMspConfig, MspConfig};
use fabric_protos::orderer::{BatchTimeout, ConsensusType};
use prost::Message;

use super::*;
use crate::author::{Section, policies};
use crate::{Policy, check_channel_id, quorum};

fn admits(policy: Option<&Policy>, config: &ChannelConfig, signer: &Signer) -> bool {
    policy.unwrap().satisfied_by(&[config.msps().identity(signer.serialized()).unwrap()])
}

#[test]
fn a_genesis_block_loads_as_described() {
    for shape in SHAPES {
        let description = Genesis { batch_timer: Duration::from_micros(1500), ..genesis(shape) };
        let config = ChannelConfig::from_join_block(&description.block(Stamp::default())).unwrap();
        assert_eq!((config.channel_id(), config.sequence(), config.shape()), (CHANNEL, 0, shape));
        assert_eq!((config.batch_size(), config.batch_timer()), (description.batch_size, description.batch_timer));
        assert_eq!(config.identifier_signatures(), shape == Shape::Bft);
        assert_eq!(config.endpoints(), [7001, 7002, 7003, 7004].map(|port| format!("127.0.0.1:{port}")));
        assert_eq!((config.tls_roots().len(), config.orderer_tls_roots().len()), (3, 1));
        assert!(config.checks_expiry() && !config.in_maintenance());
        assert_eq!(config.consenters().iter().map(|consenter| consenter.id).collect::<Vec<_>>(), [1, 2, 3, 4]);
        let first = &config.consenters()[0];
        assert_eq!(first.vote_key == first.client_tls_key, shape == Shape::Raft);
        assert_eq!(first.identity.is_some(), shape == Shape::Bft);
    }
}

#[test]
fn bft_takes_its_timer_from_the_options_and_raft_from_the_timeout() {
    for (shape, millis) in [(Shape::Bft, 50), (Shape::Raft, 2000)] {
        let config = channel_with(shape, |draft| {
            draft.set_value(&["Orderer"], "BatchTimeout", &BatchTimeout { timeout: "2s".into() });
        });
        assert_eq!(config.batch_timer(), Duration::from_millis(millis));
    }
}

#[test]
fn a_join_block_that_cannot_start_a_channel_is_refused() {
    let damaged = |damage: fn(&mut Block)| {
        let mut block = genesis(Shape::Bft).block(Stamp::default());
        damage(&mut block);
        ChannelConfig::from_join_block(&block)
    };
    assert_refused(damaged(|block| block.data = None), "not a config block");
    assert_refused(damaged(|block| block.metadata = None), "invalid block: does not have metadata");
    assert_refused(damaged(|block| block.header = None), "header");
    assert_refused(damaged(|block| block.header = Some(Default::default())), "Header.DataHash is different");

    let edited = |edit: fn(&mut Draft)| {
        let mut draft = genesis(Shape::Bft).draft();
        edit(&mut draft);
        ChannelConfig::from_join_block(&draft.genesis_block(Stamp::default()))
    };
    assert_refused(edited(|draft| _ = draft.group(&["Consortiums"])), "contains consortiums: system channel");
    assert_refused(edited(|draft| _ = draft.group(&[]).groups.remove("Application")), "must contain application");
    assert_refused(edited(|draft| _ = draft.group(&[]).groups.remove("Orderer")), "Orderer");
    assert_refused(edited(|draft| _ = draft.group(&["Orderer"]).policies.remove("BlockValidation")), "BlockValidation");
    assert_refused(edited(|draft| _ = draft.set_capabilities(&[], &["V4_0"])), "V4_0");
    assert_refused(edited(|draft| _ = draft.set_value(&["Orderer"], "ConsensusType", &())), "consensus type");
    assert_refused(edited(|draft| _ = draft.set_consenters(&[])), "no consenters");
}

#[test]
fn a_kafka_config_without_capabilities_loads_but_has_no_consenters() {
    let config = channel_with(Shape::Raft, |draft| {
        for group in [&[][..], &["Orderer"], &["Application"]] {
            draft.group(group).values.remove("Capabilities");
        }
        draft.group(&["Orderer", "ord"]).values.remove("Endpoints");
        draft.set_value(&[], "OrdererAddresses", &OrdererAddresses { addresses: vec!["old:7050".into()] }).set_value(
            &["Orderer"],
            "ConsensusType",
            &ConsensusType { r#type: "kafka".into(), ..Default::default() },
        );
    });
    assert!(config.consenters().is_empty() && !config.checks_expiry() && config.block_validation().is_some());
    assert_refused(config.check_consenters(), "kafka");
    assert_eq!(config.endpoints(), ["old:7050"]);
}

#[test]
fn an_idemix_organization_does_not_stop_the_channel() {
    let definition = IdemixMspConfig { name: "anonMSP".into(), ..Default::default() }.encode_to_vec();
    let idemix = Organization { name: "anon".into(), msp: MspConfig { r#type: 1, config: definition.into() } };
    let config = channel_with(Shape::Raft, |draft| _ = draft.add_organization(Section::Application, &idemix));
    assert!(admits(config.writers(), &config, &CAST.applications[0].user));
    apply(&config, |draft| draft.add_organization(Section::Application, &CAST.guest.organization)).unwrap();
}

#[test]
fn maintenance_shuts_out_the_application_organizations() {
    let config = apply(&channel(Shape::Bft), |draft| draft.set_maintenance(true)).unwrap();
    assert!(config.in_maintenance());
    for policy in [config.writers(), config.readers()] {
        assert!(admits(policy, &config, &CAST.orderer.user) && !admits(policy, &config, &CAST.applications[0].user));
    }
}

#[test]
fn implicit_policies_count_subgroups_as_fabric_does() {
    let admits_org1 = |rule, edit: fn(&mut Draft)| {
        let config = channel_with(Shape::Bft, |draft| {
            edit(draft.set_policy(&["Application"], "P", policies::implicit(rule, "Admins")))
        });
        config
            .policy("/Channel/Application/P")
            .unwrap()
            .satisfied_by(&Vec::from_iter(config.msps().identity(CAST.applications[0].admin.serialized())))
    };
    assert!(admits_org1(Rule::Any, |_| {}));
    assert!(!admits_org1(Rule::Majority, |_| {}));
    assert!(!admits_org1(Rule::All, |draft| draft.group(&["Application", "org2"]).policies.clear()));
    assert!(admits_org1(Rule::Majority, |draft| draft.group(&["Application"]).groups.clear()));
}

#[test]
fn the_quorum_is_fabrics() {
    assert_eq!([1, 2, 3, 4, 5, 6, 7, 10].map(quorum), [1, 2, 2, 3, 4, 4, 5, 7]);
}

#[test]
fn a_channel_id_is_safe_as_a_file_name() {
    for id in ["a", "a.b-9", &"a".repeat(249)] {
        check_channel_id(id).unwrap();
    }
    for id in ["", "..", "9a", "aB", "a/b", "a_b", "a\n", "aé", &"a".repeat(250)] {
        assert!(!check_channel_id(id).unwrap_err().to_string().contains('\n'));
    }
}
