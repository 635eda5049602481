//! Damaged files, and bodies that a node does not hold.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use channel_config::Shape;
use network_tests::{Channel, Load, Network, Node};

use crate::refusal;

const MARK: &[u8] = b"a transaction in the middle of the chain";

/// Four nodes that each hold the whole of a chain with [`MARK`] in it.
fn whole_ledgers() -> (Network, Channel) {
    let network = Network::write(Shape::Bft, 4, 0);
    network.set("ORDERER_MIR_BACKFILL", "always");
    let channel = network.launch();
    channel.order(&network.nodes);
    channel.submit(&network.nodes[1], MARK);
    channel.verify(&network.nodes);
    channel.order(&network.nodes);
    for node in &network.nodes {
        channel.await_status(node, "every body", |status| status.missing_bodies == 0);
    }
    (network, channel)
}

fn folder(node: &Node, channel: &Channel) -> PathBuf {
    node.data().join("mir").join(channel.name())
}

/// Flips a bit wherever the node's segments hold these bytes.
fn damage(node: &Node, channel: &Channel, bytes: &[u8]) {
    let files = fs::read_dir(folder(node, channel)).unwrap().map(Result::unwrap);
    let mut hits = 0;
    for segment in files.filter(|file| file.file_name().to_string_lossy().starts_with("segment")) {
        let content = fs::read(segment.path()).unwrap();
        let file = File::options().write(true).open(segment.path()).unwrap();
        for (offset, _) in (0..).zip(content.windows(bytes.len())).filter(|(_, window)| *window == bytes) {
            file.write_all_at(&[bytes[0] ^ 1], offset).unwrap();
            hits += 1;
        }
    }
    assert!(hits > 0, "no segment holds the bytes");
}

/// The first node serves the chain, and still does when it has only its own disk to go by.
fn assert_repaired(network: &Network, channel: &Channel) {
    let node = &network.nodes[0];
    let height = channel.order(&network.nodes);
    channel.await_status(node, "every body", |status| status.height >= height && status.missing_bodies == 0);
    network.nodes.iter().for_each(|node| node.kill());
    network.cli(&["ledger", "verify", node.data().to_str().unwrap()]).expect_code(0);
    node.start();
    channel.verify([node]);
}

#[test]
fn a_body_that_rots_under_a_running_node_is_never_served_and_is_fetched_again() {
    let (network, channel) = whole_ledgers();
    damage(&network.nodes[0], &channel, MARK);
    assert_repaired(&network, &channel);
}

#[test]
fn a_damaged_block_record_is_found_offline_and_fetched_again() {
    let (network, channel) = whole_ledgers();
    let node = &network.nodes[0];
    let mut hashes = Vec::new();
    channel.read(node, 0, |block| hashes.push(block.header.previous_hash.clone())).unwrap();
    node.kill();
    damage(node, &channel, &hashes[2]);
    network.cli(&["ledger", "verify", node.data().to_str().unwrap()]).expect_code(1);
    node.start();
    assert_repaired(&network, &channel);
}

#[test]
fn a_deleted_or_garbled_catalog_is_rebuilt_without_help() {
    let (network, channel) = Network::running(Shape::Bft, 1);
    let node = &network.nodes[0];
    // A catalog is first saved after 64 MB.
    for _ in 0..8 {
        channel.submit(node, vec![7; 9 << 20]);
    }
    let catalog = folder(node, &channel).join("catalog");
    let garble = |database: &Path| fs::write(database, vec![0xa5; fs::metadata(database)?.len() as usize]);
    let delete = |_: &Path| fs::remove_dir_all(&catalog);
    for harm in [&garble as &dyn Fn(&Path) -> io::Result<()>, &delete] {
        channel.order([node]);
        assert!(node.stop("TERM").success());
        let database = fs::read_dir(&catalog).unwrap().next().expect("a saved catalog").unwrap().path().join("db");
        harm(&database).unwrap();
        node.start();
    }
    channel.order([node]);
}

#[test]
fn on_demand_any_node_serves_any_block_and_says_503_when_no_holder_answers() {
    let network = Network::write(Shape::Bft, 4, 0);
    network.set("ORDERER_MIR_BACKFILL", "on-demand");
    let channel = network.launch();
    let (node, others) = network.nodes.split_last().unwrap();
    let load = Load::light(&channel, others);
    channel.await_status(node, "blocks without their bodies", |status| status.missing_bodies >= 3);
    drop(load);

    others.iter().for_each(|node| node.kill());
    let mut served = 0;
    assert_eq!(refusal(channel.read(node, 0, |_| served += 1)).0, 503);
    // Headers need no holder.
    assert!(served < channel.call(node, async |orderer| orderer.height(&channel.user).await).unwrap());

    others.iter().for_each(|node| node.start());
    channel.verify(&network.nodes);
}
