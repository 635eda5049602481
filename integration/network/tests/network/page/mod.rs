//! The page on the operations port, in a real browser.

mod browser;

use std::path::Path;
use std::{fs, slice};

use anyhow::ensure;
use channel_config::Shape;
use channel_config::author::{Organization, Section};
use commands::client::NodeStatus;
use fabric_protos::msp::FabricMspConfig;
use network_tests::{Key, Load, Network, Node, eventually};
use prost::Message;
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair, KeyUsagePurpose};
use serde_json::json;
use time::{Duration, OffsetDateTime};

use self::browser::Browser;

const MARKUP: &str = "<img src=x onerror=alert(1)><b>";

fn address_of(node: &Node) -> String {
    format!("http://{}/", node.layout.operations())
}

fn row_of(node: &Node) -> String {
    format!("#nodes tr:nth-child({})", node.id() + 1)
}

fn photograph(browser: &Browser, name: &str, width: u32, theme: &str) {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("page");
    fs::create_dir_all(&folder).unwrap();
    browser.set_screen(width, theme);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= innerWidth"), true, "{name} is too wide");
    browser.screenshot(&folder.join(format!("{name}.png")));
}

/// Waits until both plots have so many points, and the newest is above 0.
fn await_plots(browser: &Browser, points: u64) {
    for plot in ["#throughput", "#latency"] {
        eventually(&format!("{plot} to have {points} points"), || {
            let drawn = browser.evaluate(&format!("document.querySelector('{plot} path').getAttribute('d')"));
            let legend = browser.texts(&format!("{plot} .legend span")).remove(0);
            let newest: f64 = legend.rsplit(' ').next().unwrap().replace(',', "").parse()?;
            let count = drawn.as_str().unwrap().matches(['M', 'L']).count() as u64;
            ensure!(count >= points && newest > 0., "it has {count}, and says {legend}");
            Ok(())
        });
    }
}

#[test]
#[ignore = "SKIPPED here: `make page-test` runs it, with Chromium"]
fn the_page_follows_a_leader_that_is_killed_and_returns() {
    let network = Network::write(Shape::Bft, 4, 0);
    network.nodes.iter().for_each(|node| node.renew(Key::Same, OffsetDateTime::now_utc() + Duration::days(200)));
    let channel = network.launch();
    let browser = Browser::start(&network.root().join("browser"));
    let witness = &network.nodes[3];
    let load = Load::start(&channel, slice::from_ref(witness), 60, 3500);
    load.advance(60);
    browser.open(&address_of(witness));
    browser.await_text("#summary", &["consenter, active", "4 of 4", "Oldest block kept"]);
    browser.await_text(&row_of(witness), &[&witness.address().to_string(), "this node", "up"]);
    browser.await_text("#blocks tr", &["just now", "kB"]);
    browser.await_text("#certificates", &["None within 30 days", "200 days"]);
    await_plots(&browser, 10);
    photograph(&browser, "healthy", 1200, "light");

    // A term that has just begun does not end before the kill.
    let epoch = channel.status(witness).unwrap().epoch;
    let is_new = |now: &NodeStatus| now.epoch > epoch && now.leaders.len() == 1 && now.leaders[0] != witness.id();
    let leader = &network.nodes[channel.await_status(witness, "a new leader", is_new).leaders[0] as usize - 1];
    browser.await_text(&row_of(leader), &["leads"]);
    leader.kill();
    browser.await_text(&row_of(leader), &["unreachable", "Connection refused", "lost the lead"]);
    browser.await_text("#epochs tr", &[&format!("Node {} lost the lead", leader.id())]);
    browser.await_text("#nodes tr", &["up", "leads"]);
    browser.await_text("#summary", &["3 of 4"]);
    browser.await_text(&row_of(leader), &["nothing has been heard"]);
    await_plots(&browser, 30);
    photograph(&browser, "node-killed", 1200, "light");
    photograph(&browser, "node-killed-phone", 400, "dark");

    let others = || network.nodes[..3].iter().filter(|node| node.id() != leader.id());
    others().for_each(|node| node.freeze());
    browser.await_text("#notice", &["there is no quorum"]);
    others().for_each(|node| browser.await_text(&row_of(node), &["unreachable", "nothing has been heard"]));
    photograph(&browser, "no-quorum", 1200, "dark");

    others().for_each(|node| node.thaw());
    leader.start();
    browser.await_text("#summary", &["4 of 4"]);
    assert_eq!(browser.complaints(), json!([]));
    let elsewhere = "performance.getEntriesByType('resource').filter(it => !it.name.startsWith(location.origin))";
    assert_eq!(browser.evaluate(elsewhere), json!([]));

    witness.kill();
    browser.await_text("#notice", &["This node does not answer"]);
    witness.start();
    eventually("the page to recover by itself", || {
        ensure!(browser.texts("#notice p, main.stale").is_empty(), "it is stale");
        Ok(())
    });
}

#[test]
#[ignore = "SKIPPED here: `make page-test` runs it, with Chromium"]
fn each_channel_has_its_view_and_names_from_a_config_stay_text() {
    let network = Network::write(Shape::Bft, 1, 0);
    let (node, browser) = (&network.nodes[0], Browser::start(&network.root().join("browser")));
    node.start();
    browser.open(&address_of(node));
    browser.await_text("#notice", &["no channel yet"]);

    network.found(&network.genesis("first").draft());
    let mut config = network.genesis("second").draft();
    network.found(config.add_organization(Section::Application, &named_in_markup(node.organization())));
    browser.await_text("nav [aria-current=true]", &["first"]);
    browser.await_text("#certificates", &["None within 30 days"]);
    browser.evaluate("document.querySelector('nav a:last-child').click()");
    browser.await_text("nav [aria-current=true]", &["second"]);
    browser.await_text("#blocks tr", &["config"]);
    browser.await_text("#certificates tr", &["in 5 days", &format!("{MARKUP}MSP"), &format!("CN={MARKUP}")]);
    browser.await_text("#warnings", &[MARKUP]);
    assert_eq!(browser.evaluate("document.querySelectorAll('img, b').length"), 0);
    assert_eq!(browser.complaints(), json!([]));
    photograph(&browser, "markup", 1200, "light");
}

/// Its MSP id is markup, and so is the name of a TLS authority of its that soon expires.
fn named_in_markup(mut organization: Organization) -> Organization {
    let mut authority = CertificateParams::default();
    authority.distinguished_name.push(DnType::CommonName, MARKUP);
    (authority.is_ca, authority.key_usages) =
        (IsCa::Ca(BasicConstraints::Unconstrained), vec![KeyUsagePurpose::KeyCertSign]);
    authority.not_after = OffsetDateTime::now_utc() + Duration::days(5);
    let mut msp = FabricMspConfig::decode(organization.msp.config).unwrap();
    msp.tls_root_certs.push(authority.self_signed(&KeyPair::generate().unwrap()).unwrap().pem().into());
    msp.name = format!("{MARKUP}MSP");
    (organization.name, organization.msp.config) = ("Markup".into(), msp.encode_to_vec().into());
    organization
}
