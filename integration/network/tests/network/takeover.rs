//! Starting on a stock orderer's files. These are written here; `interop` has those of real stock nodes.

use std::fs;

use channel_config::Shape;
use channel_config::author::Stamp;
use fabric_protos::common::Block;
use http::Method;
use network_tests::{Channel, Network, Node};
use prost::encoding::encode_varint;

use crate::await_complaint;

/// A stock ledger of one block.
fn write_stock_ledger(node: &Node, channel: &str, genesis: &Block) {
    let put = |bytes: &mut Vec<u8>, field: &[u8]| {
        encode_varint(field.len() as u64, bytes);
        bytes.extend(field);
    };
    let Block { header: Some(header), data: Some(data), metadata: Some(metadata) } = genesis else { panic!() };
    let (mut file, mut record) = (Vec::new(), Vec::new());
    encode_varint(header.number, &mut record);
    put(&mut record, &header.data_hash);
    put(&mut record, &header.previous_hash);
    for list in [&data.data, &metadata.metadata] {
        encode_varint(list.len() as u64, &mut record);
        list.iter().for_each(|entry| put(&mut record, entry));
    }
    put(&mut file, &record);
    let folder = node.data().join("chains").join(channel);
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join("blockfile_000000"), file).unwrap();
}

fn stock_channel(network: &Network) -> Channel {
    let genesis = network.genesis("demo").block(Stamp::default());
    network.nodes.iter().for_each(|node| write_stock_ledger(node, "demo", &genesis));
    Channel::new(&network.layout, genesis)
}

#[test]
fn a_takeover_names_the_node_that_it_waits_for_and_the_setting_that_ends_the_wait() {
    let network = Network::write(Shape::Raft, 4, 0);
    let (channel, (gone, rest)) = (stock_channel(&network), network.nodes.split_last().unwrap());
    rest.iter().for_each(|node| node.start());
    channel.submit(&rest[0], "while it waits");
    await_complaint(&rest[0], &format!("the takeover waits to hear the ledger height of 4 ({})", gone.address()));
    let status = channel.status(&rest[0]).unwrap();
    assert!(status.height == 1 && status.trouble().contains("Mir.ForceTakeover"), "{status:?}");

    network.set("ORDERER_MIR_FORCETAKEOVER", "true");
    for node in rest {
        node.kill();
        node.start();
    }
    channel.order(rest);
}

#[test]
fn a_leftover_system_channel_is_named_and_can_be_removed_and_the_rest_is_taken_over() {
    let network = Network::write(Shape::Raft, 1, 0);
    let (channel, node) = (stock_channel(&network), &network.nodes[0]);
    let mut system = network.genesis("system").draft();
    system.group(&["Consortiums"]);
    system.group(&[]).groups.remove("Application");
    write_stock_ledger(node, "system", &system.genesis_block(Stamp::default()));
    node.start();
    channel.order([node]);
    await_complaint(node, "system channel not supported");
    assert_eq!(node.operations("/healthz").0, 200);

    assert_eq!(node.participation(Method::DELETE, "system").status, 204);
    node.kill();
    node.start();
    assert_eq!(node.participation(Method::GET, "system").status, 404);
    node.await_health(200);
    channel.order([node]);
}

#[test]
fn a_channel_of_another_consensus_type_stops_with_the_cause() {
    let network = Network::write(Shape::Raft, 1, 0);
    let (node, mut solo) = (&network.nodes[0], network.genesis("solo").draft());
    let consensus = fabric_protos::orderer::ConsensusType { r#type: "solo".into(), ..Default::default() };
    solo.set_value(&["Orderer"], "ConsensusType", &consensus);
    write_stock_ledger(node, "solo", &solo.genesis_block(Stamp::default()));
    node.start();
    await_complaint(node, "cannot take over from the stock orderer");
}
