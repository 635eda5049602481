//! The commands that change a channel: with a stock peer following, on stock orderers, and beside Fabric's tools.

use channel_config::Shape;
use channel_config::author::Genesis;
use network_tests::{Channel, Consortium, Load, Network, Node, command, eventually, run};

use crate::stock::{self, Peer};

fn a_peer_follows(shape: Shape) {
    let network = Network::write(shape, 4, 1);
    let (channel, nodes) = (network.launch().audited_by_user(), &network.nodes[..]);
    let (peer, load) = (Peer::join(&network, &channel), Load::light(&channel, nodes));
    let admins = Consortium::of(&network);
    admins.grow_renew_and_shrink(|consenters| {
        load.advance(20);
        peer.await_height(channel.order(consenters));
    });
    drop(load);
    nodes[0].kill();
    peer.transact(&nodes[4]);

    let newest = admins.json("blocks newest --transactions");
    let found = admins.json(&format!("tx {}", newest["transactions"][0].as_str().unwrap()));
    assert!(found["chaincode"] == "_lifecycle" && found["id_is_genuine"] == true, "{found}");
}

#[test]
fn a_peer_follows_a_bft_channel_to_five_nodes_a_new_key_and_back_to_four() {
    a_peer_follows(Shape::Bft);
}

#[test]
fn a_peer_follows_an_etcdraft_channel_to_five_nodes_a_new_key_and_back_to_four() {
    a_peer_follows(Shape::Raft);
}

fn stock_network(shape: Shape, spares: usize) -> (Network, Channel) {
    let network = Network::write(shape, 4, spares);
    network.nodes.iter().for_each(|node| node.set_program(&stock::program("orderer")));
    network.founders().iter().for_each(|node| node.start());
    // Stock Raft puts one signature on a block.
    let channel = network.found(&Genesis { quorum_block_validation: false, ..network.genesis("demo") }.draft());
    (network, channel)
}

/// A stock orderer may lose what it has acknowledged, so this sends to all of the nodes until all have a new block.
fn carries_on(channel: &Channel, nodes: &[Node]) {
    let height = |node| channel.call(node, async |orderer| orderer.height(&channel.auditor).await);
    let start = eventually("a height", || Ok(height(&nodes[0])?));
    eventually("every stock node to order on", || {
        let envelope = channel.user.transaction("hello".into()).envelope;
        nodes.iter().for_each(|node| _ = channel.broadcast(node, &envelope));
        std::thread::sleep(std::time::Duration::from_millis(500));
        for node in nodes {
            anyhow::ensure!(height(node)? > start, "{} has not", **node);
        }
        Ok(())
    });
}

fn changes_stock_orderers(shape: Shape) {
    let (network, channel) = stock_network(shape, 1);
    let channel = channel.audited_by_user();
    let (mut admins, nodes) = (Consortium::of(&network), network.founders());
    admins.restarts_for_keys = true;
    admins.enact("config set --max-message-count 20 --batch-timeout 40ms", &nodes[..3]);
    stock::settle(&channel, nodes, &nodes[0]);
    admins.grow_renew_and_shrink(|consenters| {
        // These two run throughout, so their logs tell of every config.
        [1, 3].into_iter().for_each(|index| stock::settle(&channel, &nodes[index..=index], admins.host.get()));
        carries_on(&channel, consenters);
    });
    assert_eq!(admins.json("config show")["batch_timeout"], "40ms");
}

#[test]
fn the_commands_change_a_network_of_stock_smartbft_nodes() {
    changes_stock_orderers(Shape::Bft);
}

#[test]
fn the_commands_change_a_network_of_stock_raft_nodes() {
    changes_stock_orderers(Shape::Raft);
}

#[test]
fn the_commands_take_stock_raft_nodes_to_smartbft() {
    let (network, channel) = stock_network(Shape::Raft, 0);
    let (admins, nodes) = (Consortium::of(&network), &network.nodes[..]);
    (1..=3).for_each(|_| admins.migrate(nodes));
    nodes.iter().for_each(|node| _ = channel.await_config(node, 3));
    nodes.iter().for_each(|node| node.kill());
    nodes.iter().for_each(|node| node.start());
    channel.config(&nodes[0]);
    admins.migrate(nodes);
    stock::settle(&channel, nodes, &nodes[0]);
    carries_on(&channel, nodes);
    assert_eq!(admins.json("config show")["consensus"], "BFT");
}

#[test]
fn an_update_passes_between_our_commands_and_fabrics_tools() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let (admins, nodes) = (Consortium::of(&network), &network.nodes[..]);
    let tool = |name: &str, admin: &Node, words: &str| {
        let admin = admin.layout.administrator();
        let mut tool = command(stock::program(name));
        tool.current_dir(network.root()).args(words.split(' ')).env("FABRIC_CFG_PATH", network.layout.peer_home());
        run(tool.env("CORE_PEER_MSPCONFIGPATH", admin.msp_dir()).env("CORE_PEER_LOCALMSPID", admin.msp_id()))
            .expect_code(0)
    };
    let tls = "ordererOrganizations/org1/users/Admin@org1/tls";
    let ca_file = network.root().join(tls).join("ca.crt");
    let orderer = format!("-c demo -o {} --connTimeout 1m --tls --cafile {}", nodes[0].address(), ca_file.display());

    let file = admins.write("config set --max-message-count 1");
    tool("peer", &nodes[0], &format!("channel signconfigtx -f {file}"));
    admins.sign(&file, &nodes[1..2]);
    tool("peer", &nodes[2], &format!("channel update -f {file} {orderer}"));
    assert_eq!(channel.await_config(&nodes[0], 1).1.batch_size().max_message_count, 1);

    let file = admins.write("config set --max-message-count 2");
    admins.sign(&file, &nodes[..2]);
    tool("peer", &nodes[2], &format!("channel signconfigtx -f {file}"));
    admins.submit(&file);

    let file = admins.write("config set --max-message-count 3");
    admins.sign(&file, &nodes[..3]);
    let port = format!("-o {} --ca-file {tls}/ca.crt", nodes[0].layout.admin());
    let client = format!("--client-cert {tls}/client.crt --client-key {tls}/client.key");
    tool("osnadmin", &nodes[0], &format!("channel update -c demo --config-update-envelope {file} {port} {client}"));
    channel.await_config(&nodes[0], 3);

    tool("peer", &nodes[0], &format!("channel fetch config fetched.block {orderer}"));
    assert_eq!(admins.json("config show fetched.block")["max_message_count"], 3);
}
