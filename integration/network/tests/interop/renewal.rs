//! Each node's certificates are renewed in turn, under load, with a stock peer following.

use channel_config::Shape;
use network_tests::{Key, Load, Network};
use time::{Duration, OffsetDateTime};

use crate::stock::Peer;

fn renews_every_node(shape: Shape) {
    let (network, channel) = Network::running(shape, 4);
    let nodes = &network.nodes[..];
    let (peer, load) = (Peer::join(&network, &channel), Load::light(&channel, nodes));
    for key in [Key::Same, Key::New] {
        for (node, other) in nodes.iter().zip(nodes.iter().cycle().skip(1)) {
            load.advance(10);
            let old = node.consenter();
            node.renew(key, OffsetDateTime::now_utc() + Duration::days(365));
            assert!(
                old.identity != node.consenter().identity && old.server_tls_cert != node.consenter().server_tls_cert
            );
            if key == Key::New {
                network.set_consenters(&channel, other, nodes);
            }
            assert!(node.stop("TERM").success());
            node.start();
            channel.order(nodes);
        }
        peer.transact(&nodes[0]);
    }
    drop(load);
    assert_eq!(channel.config(&nodes[0]).1.sequence(), 4, "only a new key takes a config update");
    peer.await_height(channel.order(nodes));
}

#[test]
fn a_bft_channel_outlives_the_renewal_of_every_certificate_and_key() {
    renews_every_node(Shape::Bft);
}

#[test]
fn an_etcdraft_channel_outlives_the_renewal_of_every_certificate_and_key() {
    renews_every_node(Shape::Raft);
}
