//! The files of a network of the first release, as a crash left them. `fixtures/README.md` says what they hold.

use std::path::Path;

use channel_config::Shape;
use network_tests::{Network, eventually};

const HEIGHT: u64 = 9;
const PENDING: [&str; 2] = ["pending at the first node", "pending at the second node"];

#[test]
fn a_ledger_of_the_first_release_opens_whole_and_can_then_be_pruned() {
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/695073c.tar.gz");
    let network = Network::unpack(&archive, Shape::Bft);
    let (channel, nodes) = (network.first_channel(), &network.nodes[..]);
    for node in nodes {
        assert!(node.ledger("verify", &[]).expect_code(0).stdout.contains(&format!("height {HEIGHT},")));
    }
    // A node that had lost its votes would ask a quorum first, and here there is none.
    nodes[0].start();
    channel.await_status(&nodes[0], "its votes and its request", |now| now.votes == Some(true) && now.pending > 0);
    nodes[1..].iter().for_each(|node| node.start());
    let count = |text: &str| {
        let entries = channel.retained(&nodes[3]).into_iter().flat_map(|block| block.data.unwrap().data);
        entries.filter(|entry| entry.windows(text.len()).any(|window| window == text.as_bytes())).count()
    };
    eventually("the pending requests to be ordered", || {
        anyhow::ensure!(PENDING.map(count) == [1, 1], "they are in {:?} blocks", PENDING.map(count));
        Ok(())
    });
    let height = channel.order(nodes);
    let oldest = channel.retained(&nodes[0]).remove(1).data.unwrap().data.remove(0);

    network.set("ORDERER_MIR_RETAINBLOCKS", "2");
    for node in nodes {
        node.kill();
        node.start();
    }
    nodes.iter().for_each(|node| _ = channel.await_status(node, "its floor", |now| now.floor == height - 2));
    let repeat = fabric_protos::RawEnvelope::parse(oldest).unwrap();
    channel.broadcast(&nodes[0], &repeat).unwrap();
    channel.commit(&nodes[0], "after pruning");
    assert_eq!(channel.blocks_with(&nodes[0], &repeat), [0; 0]);
    nodes[0].kill();
    assert!(nodes[0].ledger("verify", &[]).expect_code(0).stdout.contains("pruned below block"));
}
