//! Nodes that keep only the newest part of their chain.

use std::time::Duration;

use anyhow::ensure;
use channel_config::Shape;
use commands::client::{Error, Position};
use http::Method;
use network_tests::{Channel, Network, Node, eventually};

use crate::refusal;

fn head(channel: &Channel, node: &Node, at: Position) -> Result<u64, Error> {
    channel.call(node, async |orderer| Ok(orderer.head(&channel.user, at).await?.header.unwrap().number))
}

fn a_new_node_joins_a_pruned_channel(shape: Shape) {
    let network = Network::write(shape, 4, 0);
    network.set("ORDERER_MIR_RETAINBLOCKS", "4");
    let (channel, nodes) = (network.launch(), &network.nodes[..]);
    let (early, _) = channel.commit(&nodes[0], "ordered before the floor");
    let config = network.update(&channel, &nodes[0], |draft| draft.set_batch_timer(Duration::from_millis(20)));
    let config = config.header.unwrap().number;
    let last = (0..8).map(|_| channel.commit(&nodes[0], "filler").1).max().unwrap();
    let floor = last - 3;
    nodes.iter().for_each(|node| _ = channel.await_status(node, "its floor", |status| status.floor == floor));

    let node = &nodes[1];
    assert_eq!(head(&channel, node, Position::Oldest).unwrap(), floor);
    assert_eq!([0, config].map(|number| head(&channel, node, Position::Number(number)).unwrap()), [0, config]);
    assert_eq!(refusal(head(&channel, node, Position::Number(floor - 1))).0, 404);
    assert!(node.log().contains(&format!("block {}, which is pruned", floor - 1)));
    assert_eq!(node.participation(Method::GET, "demo/blocks/oldest").status, 200);
    assert_eq!(node.metric("mir_ledger_floor"), Some(floor as f64));
    assert_eq!(network.cli(&["blocks", "--json"]).expect_code(0).stdout.lines().count(), 4);
    network.cli(&["blocks", "config"]).expect_code(0);
    assert!(network.cli(&["blocks", "1"]).expect_code(1).stderr.contains("has pruned the blocks below"));

    let newcomer = &nodes[3];
    newcomer.wipe();
    newcomer.start();
    newcomer.join(&channel.genesis);
    channel.await_voting(node, newcomer);
    assert_eq!(head(&channel, newcomer, Position::Number(config)).unwrap(), config);
    // No quorum is left without the newcomer, and it must know the repeat for what it is.
    nodes[2].kill();
    channel.broadcast(newcomer, &early).unwrap();
    assert_eq!(channel.commit(newcomer, "after the repeat").1, last + 1);
    assert_eq!(channel.blocks_with(newcomer, &early), [0; 0]);

    newcomer.kill();
    assert!(newcomer.ledger("verify", &[]).expect_code(0).stdout.contains("pruned below block"));
    let refused = newcomer.ledger("export", &[("--to", &network.root().join("export"))]).expect_code(1);
    assert!(refused.stderr.contains("pruned"), "{refused:?}");
}

#[test]
fn a_new_node_joins_a_pruned_bft_channel_and_knows_its_repeats() {
    a_new_node_joins_a_pruned_channel(Shape::Bft);
}

#[test]
fn a_new_node_joins_a_pruned_etcdraft_channel_and_knows_its_repeats() {
    a_new_node_joins_a_pruned_channel(Shape::Raft);
}

#[test]
fn pruning_frees_the_disk_and_a_backup_of_what_is_left_restores_the_node() {
    let network = Network::write(Shape::Bft, 1, 0);
    network.set("ORDERER_MIR_RETAINBYTES", "20 MB");
    let (channel, node, copy) = (network.launch(), &network.nodes[0], network.root().join("copy"));
    for round in 0..30 {
        channel.submit(node, vec![7; 9 << 20]);
        if round % 10 == 0 {
            node.ledger("backup", &[("--to", &copy)]).expect_code(0);
        }
    }
    let (_, last) = channel.commit(node, "the last");
    eventually("the disk to be freed", || {
        ensure!(node.disk_bytes() < 190 << 20, "it takes {} MB", node.disk_bytes() >> 20);
        Ok(())
    });
    node.ledger("backup", &[("--to", &copy)]).expect_code(0);
    node.wipe();
    std::fs::rename(copy, node.data()).unwrap();
    node.ledger("verify", &[]).expect_code(0);
    node.start();
    assert_eq!(channel.commit(node, "after the restore").1, last + 1);
}

#[test]
fn blocks_go_when_they_are_old_but_the_newest_stays() {
    let network = Network::write(Shape::Bft, 1, 0);
    network.set("ORDERER_MIR_RETAINAGE", "2s");
    let (channel, node) = (network.launch(), &network.nodes[0]);
    let last = (0..3).map(|_| channel.commit(node, "soon gone").1).max().unwrap();
    channel.await_status(node, "its floor", |status| status.floor == last);
    assert_eq!(channel.retained(node).len(), 1);
}
