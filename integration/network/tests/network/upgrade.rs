//! From the first release to this one, and back. `RELEASED_BIN` names that release's binary.

use std::io::{Write, stderr};
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::ensure;
use channel_config::Shape;
use network_tests::{Channel, Load, Network, Node, eventually, node_program};

fn released() -> Option<PathBuf> {
    let Some(file) = env::var_os("RELEASED_BIN").filter(|file| !file.is_empty()) else {
        // Not `eprintln`, which a passing test keeps to itself.
        stderr()
            .write_all(b"\n######## SKIPPED: a test of upgrading, because RELEASED_BIN is not set ########\n")
            .unwrap();
        return None;
    };
    Some(fs::canonicalize(file).expect("RELEASED_BIN names a file"))
}

fn launch(shape: Shape, program: &Path) -> (Network, Channel) {
    let network = Network::write(shape, 4, 0);
    network.nodes.iter().for_each(|node| node.set_program(program));
    let channel = network.launch();
    (network, channel)
}

/// The manual's step for one node.
fn swap(channel: &Channel, node: &Node, program: &Path) {
    assert!(node.stop("TERM").success());
    node.set_program(program);
    node.start();
    channel.order([node]);
    await_metric(node, "mir_abstaining", 0.);
}

#[track_caller]
fn await_metric(node: &Node, name: &str, wanted: f64) {
    eventually(&format!("{name} of {} to be {wanted}", **node), || {
        let value = node.metric(name);
        ensure!(value == Some(wanted), "it is {value:?}");
        Ok(())
    })
}

fn change_config(network: &Network, channel: &Channel, node: &Node) {
    let mut size = channel.config(node).1.batch_size();
    size.max_message_count += 1;
    network.update(channel, node, |draft| draft.set_batch_size(size));
}

fn is_upgraded_under_load(shape: Shape) {
    let Some(released) = released() else { return };
    let (network, channel) = launch(shape, &released);
    let load = Load::light(&channel, &network.nodes);
    for node in &network.nodes {
        load.advance(20);
        swap(&channel, node, &node_program());
    }
    for node in &network.nodes {
        await_metric(node, "mir_ledger_format", 3.);
        await_metric(node, "mir_leaders", 1.);
    }
    drop(load);
    channel.order(&network.nodes);

    // The way back is closed now. The old binary must say so, and harm nothing.
    let node = &network.nodes[0];
    node.kill();
    node.set_program(&released);
    node.start();
    network.cli(&["health", &node.layout.operations().to_string()]).expect_code(1);
    swap(&channel, node, &node_program());
    channel.order(&network.nodes);
}

#[test]
fn a_bft_channel_is_upgraded_one_node_at_a_time_under_load() {
    is_upgraded_under_load(Shape::Bft);
}

#[test]
fn an_etcdraft_channel_is_upgraded_one_node_at_a_time_under_load() {
    is_upgraded_under_load(Shape::Raft);
}

#[test]
fn a_mixed_network_keeps_to_format_1_and_bears_the_loss_of_either_kind_of_node() {
    let Some(released) = released() else { return };
    let (network, channel) = launch(Shape::Bft, &released);
    let (old, new) = network.nodes.split_first().unwrap();
    new.iter().for_each(|node| swap(&channel, node, &node_program()));

    let load = Load::light(&channel, &network.nodes);
    for victim in [old, &new[0]] {
        let witness = &new[1];
        load.advance(20);
        victim.kill();
        change_config(&network, &channel, witness);
        let height = channel.status(witness).unwrap().height;
        channel.await_status(witness, "new blocks", |status| status.height > height + 5);
        victim.start();
        channel.order(&network.nodes);
        await_metric(victim, "mir_abstaining", 0.);
    }
    await_metric(old, "mir_leaders", 4.);
    drop(load);
    channel.order(&network.nodes);
    assert!(new.iter().all(|node| node.metric("mir_ledger_format") == Some(1.)));
}

#[test]
fn nodes_that_are_held_at_format_1_can_go_back() {
    let Some(released) = released() else { return };
    let (network, channel) = launch(Shape::Bft, &released);
    network.set("ORDERER_MIR_FORMAT", "1");
    let load = Load::light(&channel, &network.nodes);
    network.nodes.iter().for_each(|node| swap(&channel, node, &node_program()));
    change_config(&network, &channel, &network.nodes[0]);
    network.nodes.iter().for_each(|node| await_metric(node, "mir_leaders", 1.));
    load.advance(20);

    network.nodes.iter().for_each(|node| swap(&channel, node, &released));
    load.advance(20);
    network.nodes.iter().for_each(|node| await_metric(node, "mir_leaders", 4.));
    drop(load);
    channel.order(&network.nodes);
}
