//! Signing keys in a PKCS#11 token. They need SoftHSM.

use channel_config::Shape;
use network_tests::{Mishap, Network, Node, SoftHsm, Token};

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
