//! Anonymous clients.

use channel_config::Shape;
use channel_config::author::{Organization, Section, Stamp};
use futures_util::future::join_all;
use msp::idemix_samples::{self, Holder};
use network_tests::{Network, Pen, block_on, eventually};
use prost::Message;

use crate::refusal;

#[test]
fn idemix_clients_read_at_once_and_write_when_every_consenter_can_check_them() {
    let network = Network::write(Shape::Raft, 4, 0);
    let (node, held) = (&network.nodes[0], &network.nodes[3]);
    held.set("ORDERER_MIR_FORMAT", "2");
    network.nodes.iter().for_each(|node| node.start());
    let mut draft = network.genesis("demo").draft();

    let keyless = Organization { name: "anon".into(), msp: idemix_samples::organization(|it| it.ipk.clear()) };
    let block = draft.add_organization(Section::Application, &keyless).genesis_block(Stamp::default());
    let refused = block_on(node.admin().join("demo", &block.encode_to_vec())).unwrap_err();
    assert!(refused.to_string().contains("issuer public key"), "{refused}");

    let sound = Organization { msp: idemix_samples::organization(|_| ()), ..keyless };
    let channel = network.found(draft.replace_msp(Section::Application, &sound));
    let holders = ["member", "foreigner"].map(Holder::named);
    let [member, foreigner] =
        holders.each_ref().map(|it| Pen::new("demo", it.serialized(), |message| it.sign(message)));
    channel.order(&network.nodes);
    channel.request_genesis(node, &member).unwrap();
    assert_eq!(refusal(channel.request_genesis(node, &foreigner)).0, 403);
    let (status, cause) = refusal(channel.broadcast(node, &member.unendorsed()));
    assert!(status == 503 && cause.contains("format 3"), "{status} {cause}");

    held.kill();
    held.set("ORDERER_MIR_FORMAT", "3");
    held.start();
    eventually("format 3", || Ok(channel.broadcast(node, &member.unendorsed())?));

    // Quick and slow checks on one stream keep their order, and nothing behind a refusal is taken.
    let user = Pen::of("demo", channel.user.signer());
    let writers = [&user, &member, &user].into_iter().cycle().take(40).chain([&foreigner, &user]);
    let envelopes: Vec<_> = writers.map(Pen::unendorsed).collect();
    let answers = channel.call(node, async |orderer| {
        let mut stream = orderer.pipeline();
        Ok(join_all(envelopes.iter().map(|envelope| stream.send(envelope))).await)
    });
    let answers = answers.unwrap();
    assert_eq!(answers.iter().position(Result::is_err), Some(40));
    assert_eq!(refusal(answers[40].clone()).0, 403);
    envelopes[..40].iter().for_each(|envelope| channel.record(envelope));
    channel.order(&network.nodes);
    channel.read(node, 1, |block| assert!(!block.entries().contains(envelopes[41].bytes()))).unwrap();
}
