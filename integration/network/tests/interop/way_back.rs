//! A trial beside stock orderers, the swap, and the way back.

use std::fs;

use channel_config::Shape;
use channel_config::author::{Genesis, Section};
use network_tests::{Network, Node, command, eventually, node_program, run};

use crate::stock::{self, Peer};

fn a_trial_shortens_the_swap(shape: Shape) {
    let network = Network::write(shape, 4, 1);
    let (nodes, trial) = (network.founders(), &network.nodes[4]);
    nodes.iter().for_each(|node| node.set_program(&stock::program("orderer")));
    network.nodes.iter().for_each(|node| node.start());
    let mut draft = Genesis { quorum_block_validation: false, ..network.genesis("demo") }.draft();
    let consenters: Vec<_> = nodes.iter().map(Node::consenter).collect();
    draft.add_organization(Section::Orderer, &trial.organization());
    if shape == Shape::Bft {
        draft.set_consenters(&consenters);
    }
    let channel = network.found(&draft);
    channel.order(nodes);
    trial.join(&channel.genesis);
    network.update(&channel, &nodes[0], |draft| draft.set_batch_timer(std::time::Duration::from_millis(40)));
    stock::settle(&channel, nodes, &nodes[0]);
    let followed = channel.order(nodes);
    trial.await_standing(channel.name(), "follower", followed);

    let copy = network.root().join("copy");
    trial.ledger("backup", &[("--to", &copy)]).expect_code(0);
    if shape == Shape::Raft {
        let export = network.cli(&["ledger", "export", "copy", "--to", "export"]).expect_code(1);
        assert!(export.stderr.contains("could not resume"), "{export:?}");
    }
    channel.order(nodes);
    for node in nodes {
        run(command(node_program()).arg("preflight").env("FABRIC_CFG_PATH", node.home()).current_dir(node.home()))
            .expect_code(0);
        node.kill();
        run(command("cp").arg("-a").arg(copy.join("mir")).arg(node.data())).expect_code(0);
        node.set_program(&node_program());
    }
    nodes.iter().for_each(|node| node.start());
    trial.await_standing(channel.name(), "follower", channel.order(nodes));
    assert!(nodes.iter().all(|node| node.log().contains(&format!("from_block={followed}"))));
}

#[test]
fn a_node_follows_smartbft_and_its_ledger_shortens_the_swap() {
    a_trial_shortens_the_swap(Shape::Bft);
}

#[test]
fn a_node_follows_raft_and_its_ledger_shortens_the_swap() {
    a_trial_shortens_the_swap(Shape::Raft);
}

fn goes_back_and_returns(shape: Shape) {
    let network = Network::write(shape, 4, 0);
    network.nodes.iter().for_each(|node| node.start());
    let channel = network.found(&Genesis { quorum_block_validation: false, ..network.genesis("demo") }.draft());
    let (nodes, peer) = (&network.nodes[..], Peer::join(&network, &channel));
    peer.transact(&nodes[0]);
    network.update(&channel, &nodes[0], |draft| draft.set_maintenance(true));
    channel.verify(nodes);
    nodes.iter().for_each(|node| _ = channel.await_config(node, 1));
    nodes.iter().for_each(|node| node.kill());
    for node in nodes {
        let exported = node.home().join("exported");
        node.ledger("export", &[("--to", &exported)]).expect_code(0);
        // Half of the nodes keep their own ledger beside the stock files, and the others come back without it.
        if node.id() % 2 == 0 {
            fs::remove_dir_all(node.data().join("mir")).unwrap();
        }
        fs::rename(exported.join("chains"), node.data().join("chains")).unwrap();
        node.set_program(&stock::program("orderer"));
        node.start();
    }
    let update = network.approve(&channel.config(&nodes[0]).1, |draft| draft.set_maintenance(false));
    eventually("a leader", || Ok(channel.broadcast(&nodes[0], &update)?));
    nodes.iter().for_each(|node| _ = channel.await_config(node, 2));
    stock::settle(&channel, nodes, &nodes[0]);
    peer.transact(&nodes[0]);
    channel.verify(nodes);

    nodes.iter().for_each(|node| node.kill());
    nodes.iter().for_each(|node| node.set_program(&node_program()));
    nodes.iter().for_each(|node| node.start());
    channel.order(nodes);
    peer.transact(&nodes[1]);

    drop(peer);
    fs::remove_dir_all(network.layout.peer_home().join("data")).unwrap();
    Peer::join(&network, &channel).await_height(channel.order(nodes));
}

#[test]
fn a_bft_channel_goes_back_to_stock_and_returns_and_a_new_peer_verifies_all_of_it() {
    goes_back_and_returns(Shape::Bft);
}

#[test]
fn an_etcdraft_channel_goes_back_to_stock_and_returns_and_a_new_peer_verifies_all_of_it() {
    goes_back_and_returns(Shape::Raft);
}

#[test]
fn a_service_is_rebuilt_from_a_stock_peers_files() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let (nodes, peer) = (&network.nodes[..], Peer::join(&network, &channel));
    peer.transact(&nodes[0]);
    peer.await_height(channel.order(nodes));
    nodes.iter().for_each(Node::wipe);
    for node in nodes {
        node.ledger("import", &[("--from", &network.layout.peer_home().join("data"))]).expect_code(0);
    }
    nodes.iter().for_each(|node| node.start());
    channel.order(nodes);
    peer.transact(&nodes[1]);
}
