//! Signing keys in a PKCS#11 token. They need SoftHSM.

use std::time::Duration;

use channel_config::Shape;
use network_tests::{Load, Mishap, Network, Node, SoftHsm, Token};

use crate::{await_complaint, await_log, refusal};

const WRONG_PIN: &str = "wrong-pin-1357";

fn set(node: &Node, key: &str, value: &str) {
    node.set(&format!("ORDERER_GENERAL_BCCSP_PKCS11_{key}"), value);
}

#[track_caller]
fn assert_stops(node: &Node, causes: &[&str]) {
    let log = node.fail_to_start();
    assert!(causes.iter().chain(&["General.BCCSP.PKCS11"]).all(|cause| log.contains(cause)), "{log}");
    assert_has_no_pin(&log);
}

#[track_caller]
fn assert_has_no_pin(text: &str) {
    assert!(!text.contains(Token::PIN) && !text.contains(WRONG_PIN), "{text}");
}

#[test]
fn the_key_is_found_by_its_entry_or_else_the_alternative_id_or_else_its_hash() {
    let Some(softhsm) = SoftHsm::find() else { return };
    let network = Network::write(Shape::Bft, 1, 1);
    let (node, other) = (&network.nodes[0], &network.nodes[1]);
    let (token, ski) = (softhsm.empty_token_for(node), hex::encode(node.ski()));
    // The keystore has the key all along, and must not stand in for the token.
    assert_stops(node, &["no private key", &ski]);

    token.import(&node.key_file(), &node.ski());
    let channel = network.launch();
    let orders = || {
        channel.order([node]);
        node.kill();
    };
    orders();

    token.import(&other.key_file(), b"foreign");
    set(node, "ALTID", "foreign");
    assert_stops(node, &["do not fit the certificate"]);

    token.import(&node.key_file(), b"listed");
    set(node, "KEYIDS", &format!("{} foreign, {ski} listed", hex::encode(other.ski())));
    node.start();
    orders();

    token.import(&node.key_file(), b"alternative");
    set(node, "KEYIDS", &format!("{} foreign", hex::encode(other.ski())));
    set(node, "ALTID", "alternative");
    node.start();
    orders();
}

#[test]
fn a_wrong_pin_label_or_library_stops_the_start_and_a_pin_is_tried_once_and_never_logged() {
    let Some(softhsm) = SoftHsm::find() else { return };
    let network = Network::write(Shape::Bft, 1, 0);
    let node = &network.nodes[0];
    let token = softhsm.take_key_of(node);
    node.set("FABRIC_LOGGING_SPEC", "debug:cryptoki=debug");

    set(node, "PIN", WRONG_PIN);
    assert_stops(node, &["CKR_PIN_INCORRECT"]);
    assert_eq!(token.logins(), 1);

    // As when a supervisor has restarted the node again and again.
    token.begin(Mishap::FinalTry);
    assert_stops(node, &["one more would lock it"]);
    assert_eq!(token.logins(), 1);
    token.end(Mishap::FinalTry);

    set(node, "PIN", Token::PIN);
    set(node, "LABEL", "absent");
    assert_stops(node, &["\"absent\"", Token::LABEL]);
    assert_eq!(token.logins(), 1);

    set(node, "LABEL", Token::LABEL);
    network.launch().order([node]);
    assert_eq!(token.logins(), 2);
    assert_has_no_pin(&node.log());
    node.kill();

    for library in ["/absent/vendor.so", node.home().join("orderer.yaml").to_str().unwrap()] {
        set(node, "LIBRARY", library);
        assert_stops(node, &["cannot load the PKCS#11 library", library]);
    }
}

#[test]
fn a_pin_that_is_refused_while_the_node_runs_is_not_tried_again() {
    let Some(softhsm) = SoftHsm::find() else { return };
    let network = Network::write(Shape::Bft, 1, 0);
    let node = &network.nodes[0];
    let (token, channel) = (softhsm.take_key_of(node), network.launch());
    token.begin(Mishap::Gone);
    await_log(node, "CKR_DEVICE_REMOVED");
    token.begin(Mishap::NewPin);
    token.end(Mishap::Gone);
    // The complaint comes seconds after the refusal, in which the token would have been asked again and again.
    await_complaint(node, "CKR_PIN_INCORRECT");
    assert_eq!(refusal(channel.broadcast(node, &channel.user.transaction("work".into()).envelope)).0, 503);
    assert_eq!(token.logins(), 2);
    assert_has_no_pin(&(node.log() + &node.await_health(503)));
}

fn abstains_while_its_token_fails(shape: Shape, mishap: Mishap) {
    let Some(softhsm) = SoftHsm::find() else { return };
    let network = Network::write(shape, 4, 0);
    let tokens: Vec<_> = network.nodes.iter().map(|node| softhsm.take_key_of(node)).collect();
    let channel = network.launch();
    let (node, others) = network.nodes.split_first().unwrap();
    let load = Load::start(&channel, others, 50, 100);
    load.advance(20);

    tokens[0].begin(mishap);
    await_complaint(node, "abstains until its token signs again");
    let status = channel.status(node).unwrap();
    assert!(status.votes == Some(false) && status.trouble().contains("token"), "{status:?}");
    assert_eq!((node.metric("mir_abstaining"), node.operations("/healthz").0), (Some(1.), 200));
    assert_eq!(node.metric("mir_healthy"), Some(0.));
    assert_eq!(refusal(channel.broadcast(node, &channel.user.transaction("work".into()).envelope)).0, 503);
    // It follows the chain meanwhile, also into a config for which the token has certified no key.
    network.update(&channel, &others[0], |draft| draft.set_batch_timer(Duration::from_millis(30)));
    load.advance(20);
    channel.verify(&network.nodes);

    tokens[0].end(mishap);
    await_log(node, "The token signs again");
    channel.await_status(node, "that it votes", |now| now.votes == Some(true) && now.trouble.is_none());
    drop(load);
    // Without this node's signatures there would now be no block.
    others[2].kill();
    channel.order(&network.nodes[..3]);
    network.update(&channel, node, |draft| draft.set_batch_timer(Duration::from_millis(40)));
    assert_has_no_pin(&node.log());
}

#[test]
fn a_node_abstains_while_its_token_is_gone_and_resumes_by_itself() {
    abstains_while_its_token_fails(Shape::Bft, Mishap::Gone);
}

#[test]
fn a_node_abstains_while_its_token_hangs_and_resumes_by_itself() {
    abstains_while_its_token_fails(Shape::Raft, Mishap::Hanging);
}

#[test]
fn a_channel_waits_out_the_failure_of_every_token_and_loses_nothing() {
    let Some(softhsm) = SoftHsm::find() else { return };
    let network = Network::write(Shape::Bft, 4, 0);
    let tokens: Vec<_> = network.nodes.iter().map(|node| softhsm.take_key_of(node)).collect();
    let channel = network.launch();
    let load = Load::start(&channel, &network.nodes, 50, 100);
    load.advance(20);
    tokens.iter().for_each(|token| token.begin(Mishap::Gone));
    network.nodes.iter().for_each(|node| await_log(node, "Cannot sign"));
    tokens.iter().for_each(|token| token.end(Mishap::Gone));
    load.advance(20);
    drop(load);
    channel.order(&network.nodes);
}

#[test]
fn a_token_signs_blocks_and_not_votes() {
    const BLOCKS: usize = 30;
    let Some(softhsm) = SoftHsm::find() else { return };
    let network = Network::write(Shape::Bft, 4, 0);
    let tokens: Vec<_> = network.nodes.iter().map(|node| softhsm.take_key_of(node)).collect();
    let (channel, node) = (network.launch(), &network.nodes[0]);
    let signatures = || tokens.iter().map(Token::signatures).sum::<usize>();
    let (height, before) = (channel.order(&network.nodes), signatures());
    for block in 1..=BLOCKS as u64 {
        channel.submit(node, "alone in its block");
        node.await_standing(channel.name(), "consenter", height + block);
    }
    // A quorum signs each block. With the votes, each node would sign at least twice.
    let made = signatures() - before;
    assert!((3 * BLOCKS..6 * BLOCKS).contains(&made), "{made} signatures for {BLOCKS} blocks");
}
