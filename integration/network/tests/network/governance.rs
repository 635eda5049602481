//! Changing a channel with the commands alone.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use channel_config::Shape;
use channel_config::author::{Draft, Signatory, Stamp, sign_update};
use network_tests::{Consortium, Load, Network, SoftHsm, Token, command, node_program, run};
use serde_json::Value;

fn grows_renews_and_shrinks(shape: Shape) {
    let network = Network::write(shape, 4, 1);
    let (channel, nodes) = (network.launch().audited_by_user(), &network.nodes[..]);
    let (admins, load) = (Consortium::of(&network), Load::light(&channel, nodes));
    admins.grow_renew_and_shrink(|consenters| {
        load.advance(20);
        channel.order(consenters);
    });
    drop(load);
    admins.run("status").expect_code(0);

    // No quorum is left without the newcomer and the renewed node.
    nodes[0].kill();
    nodes[1].kill();
    channel.order(&nodes[2..]);
}

#[test]
fn a_bft_channel_goes_to_five_nodes_renews_a_key_and_returns_to_four() {
    grows_renews_and_shrinks(Shape::Bft);
}

#[test]
fn an_etcdraft_channel_goes_to_five_nodes_renews_a_key_and_returns_to_four() {
    grows_renews_and_shrinks(Shape::Raft);
}

#[test]
fn one_command_run_four_times_takes_etcdraft_to_bft() {
    let (network, channel) = Network::running(Shape::Raft, 4);
    for step in 1..=4 {
        let file = format!("demo_update_{step}.tx");
        assert!(network.cli(&["config", "migrate"]).expect_code(0).stdout.contains(&format!("step {step} of 4")));
        network.cli(&["config", "sign", &file]).expect_code(0);
        network.cli(&["config", "submit", &file, "--wait", "--timeout", "2m"]).expect_code(0);
    }
    assert!(network.cli(&["config", "migrate"]).expect_code(1).stderr.contains("no step is left"));
    assert_eq!(channel.await_config(&network.nodes[3], 4).1.shape(), Shape::Bft);
    channel.order(&network.nodes);
}

#[test]
fn a_stale_update_a_missing_signature_or_a_wrong_file_gets_its_cause_and_changes_nothing() {
    let (network, channel) = Network::running(Shape::Bft, 4);
    let (admins, nodes) = (Consortium::of(&network), &network.nodes[..]);
    let path = |name: &str| network.root().join(name);
    let [done, stale] = [7, 8].map(|count| admins.write(&format!("config set --max-message-count {count}")));
    let short = admins.write("config set --batch-timeout 70ms");
    admins.sign(&stale, &nodes[..3]);
    admins.sign(&short, &nodes[..2]);
    admins.sign(&short, &nodes[..1]);
    admins.sign(&done, &nodes[..3]);
    admins.submit(&done);

    let signed = fs::read(path(&short)).unwrap();
    let timer = signed.windows(4).position(|bytes| bytes == b"70ms").unwrap();
    fs::write(path("altered"), [&signed[..timer], b"9", &signed[timer + 1..]].concat()).unwrap();
    fs::write(path("cut"), &signed[..signed.len() / 2]).unwrap();
    fs::write(path("empty"), "").unwrap();
    fs::write(path("transaction"), channel.user.transaction("hello".into()).envelope.bytes()).unwrap();
    let mut elsewhere = Draft::of(&channel.config(&nodes[0]).1).set_maintenance(true).update();
    elsewhere.channel_id = "other".to_owned();
    let signer = Signatory::from(channel.auditor.signer());
    fs::write(path("elsewhere"), sign_update(&elsewhere, &[], &signer, Stamp::default()).bytes()).unwrap();

    for (file, cause) in [
        (&*done, "in force already, since block 1"),
        (&stale, "compute it again from the newest config"),
        ("elsewhere", r#"for channel "other""#),
        ("genesis.block", "is a config block, not an update"),
        ("transaction", "not CONFIG_UPDATE"),
        ("network.json", "neither a block nor a config update"),
        ("cut", "cut short"),
        ("empty", "is empty"),
        ("absent", "cannot read absent"),
    ] {
        for verb in ["sign", "submit"] {
            let before = fs::read(path(file)).ok();
            let said = admins.run(&format!("config {verb} {file}")).expect_code(1).stderr;
            assert!(said.contains(cause) && fs::read(path(file)).ok() == before, "{verb} {file}: {said}");
        }
    }
    for (words, cause) in [
        (format!("config submit {short}"), "1 of (Org3MSP.admin, Org4MSP.admin) for /Channel/Orderer/Admins"),
        ("config submit altered".to_owned(), "lacks signatures: 3 of"),
        (format!("config maintenance on --output {short}"), "exists and holds something else"),
        ("config set --max-message-count 7".to_owned(), "nothing to update"),
        ("config set --preferred-max-bytes 1GB".to_owned(), "above its absolute_max_bytes"),
        ("consenter remove 9".to_owned(), "has no consenter 9"),
        ("consenter replace 1 --tls-cert network.json".to_owned(), "no PEM CERTIFICATE"),
    ] {
        let said = admins.run(&words).expect_code(1).stderr;
        assert!(said.contains(cause), "{words}: {said}");
    }
    let outsider = run(&mut admins.command(&network.layout.application_admin(), &format!("config sign {short}")));
    assert!(outsider.expect_code(1).stderr.contains("would not count"));
    assert_eq!(fs::read(path(&short)).unwrap(), signed);
    channel.order(nodes);
    assert_eq!(admins.json("config show")["sequence"], 1);

    // The last admin is offline, and has the config block alone.
    admins.run("config show --output config.block").expect_code(0);
    let mut offline = command(node_program());
    offline.current_dir(network.root()).args(["config", "sign", &short, "--config", "config.block"]);
    let shown =
        run(offline.arg("--msp-dir").arg(nodes[3].layout.administrator().msp_dir()).args(["--msp-id", "Org4MSP"]));
    assert!(shown.expect_code(0).stdout.contains("timeout: from 50ms to 70ms"));
    admins.submit(&short);
    let changes = admins.json("config diff genesis.block")["changes"].clone();
    assert_eq!(changes[0]["details"], serde_json::json!([{"name": "max_message_count", "from": "500", "to": "7"}]));
    assert_eq!((changes.as_array().unwrap().len(), &admins.json("config diff 0")["changes"]), (3, &changes));
}

#[test]
fn tx_finds_a_transaction_however_far_back_it_is() {
    let (network, channel) = Network::running(Shape::Bft, 1);
    let admins = Consortium::of(&network);
    let id = network.cli(&["submit", "hello", "--wait"]).expect_code(0).stdout.lines().next().unwrap().to_owned();
    admins.enact("config set --max-message-count 1", &network.nodes);
    network.cli(&["bench", "--count", "60"]).expect_code(0);
    assert!(channel.verify(&network.nodes) > 60);

    let found = admins.json(&format!("tx {id}"));
    assert!(found["block"] == 1 && found["msp_id"] == "AppMSP" && found["id_is_genuine"] == true, "{found}");
    assert_eq!(admins.json("blocks 1 --transactions")["details"][0]["size"], found["size"]);
    for words in [format!("tx {}", id.to_uppercase()), "blocks 1 --transactions".to_owned()] {
        let shown = admins.run(&words).expect_code(0).stdout;
        assert!(shown.contains(&id) && shown.contains("User1@app"), "{shown}");
    }
    assert!(admins.run(&format!("tx {id} --blocks 2..")).expect_code(1).stderr.contains("hold no transaction"));
}

#[test]
fn a_watch_outlives_the_node_that_it_was_given_and_notices_a_new_endpoint() {
    let network = Network::write(Shape::Bft, 4, 1);
    let (channel, nodes) = (network.launch(), &network.nodes[..]);
    let mut watch = Consortium::of(&network).command(&network.layout.user(1), "status --json --watch 100ms");
    let mut watch = watch.stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    // Some minutes' worth, so that a failure ends.
    let mut rows = lines.take(5000).map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    let mut shows = |index: usize, field: &str| {
        rows.any(|row| row["node"] == nodes[index].address().to_string() && !row[field].is_null())
    };
    assert!(shows(0, "height"));
    nodes[0].kill();
    assert!(shows(0, "error"));
    network.update(&channel, &nodes[1], |draft| {
        draft.edit_value(&["Orderer", "Org2"], "Endpoints", |list: &mut fabric_protos::common::OrdererAddresses| {
            list.addresses.push(nodes[4].address().to_string())
        })
    });
    assert!(shows(4, "error"));
    drop(rows);
    assert!(watch.wait().unwrap().success(), "a closed pipe ends it quietly");
}

#[test]
fn an_admin_whose_key_is_in_a_token_signs_with_every_command_and_its_pin_shows_nowhere() {
    const WRONG_PIN: &str = "wrong-pin-1357";
    let Some(hsm) = SoftHsm::find() else { return };
    let (network, channel) = Network::running(Shape::Bft, 1);
    let (admins, admin) = (Consortium::of(&network), network.nodes[0].layout.administrator());
    let (token, key) = (hsm.empty_token(network.root().join("token")), admin.msp_dir().join("keystore/priv_sk"));
    token.import(&key, &admin.signer().unwrap().public_key().id());
    fs::remove_file(key).unwrap();
    fs::write(network.root().join("pin"), format!("{}\r\n", Token::PIN)).unwrap();
    let with_token = |words: &str, pin: Option<&str>| {
        let mut command = admins.command(&admin, &format!("{words} --pkcs11-label {}", Token::LABEL));
        command.arg("--pkcs11-library").arg(token.library()).envs(token.variables());
        let ran = run(command.envs(pin.map(|pin| ("MIR_PKCS11_PIN", pin))));
        assert!([Token::PIN, WRONG_PIN].iter().all(|pin| !format!("{ran:?}").contains(pin)), "{ran:?}");
        ran
    };

    for words in [
        "config set --max-message-count 9 --output update.tx",
        "config sign update.tx",
        "config submit update.tx --wait",
        "submit hello --wait",
        "bench --count 10",
        "blocks",
        "status",
        "status --help",
    ] {
        with_token(words, Some(Token::PIN)).expect_code(0);
    }
    with_token("status --pkcs11-pin-file pin", Some(WRONG_PIN)).expect_code(0);
    assert_eq!(channel.config(&network.nodes[0]).1.batch_size().max_message_count, 9);

    for (words, pin, cause, logins) in [
        ("status", Some(WRONG_PIN), "refused the PIN", 1),
        ("status", Some(""), "PIN is empty", 0),
        ("status", None, "needs its PIN", 0),
        (&format!("status --pkcs11-pin-file {}", Token::PIN), None, "--pkcs11-pin-file", 0),
        ("status --pkcs11-key-id other", Some(Token::PIN), "no private key", 1),
    ] {
        let before = token.logins();
        let said = with_token(words, pin).expect_code(1).stderr;
        assert!(said.contains(cause) && token.logins() == before + logins, "{words}: {said}");
    }
}
