//! A chain of very many blocks: how long does a start take, and how much memory?

use std::time::Instant;

use bytes::Bytes;
use channel_config::Shape;
use channel_config::author::Genesis;
use fabric_protos::common::{
    BlockHeader, LastConfig, Metadata, MetadataSignature, OrdererBlockMetadata, SignatureHeader,
};
use fabric_protos::{RawEnvelope, block};
use ledger::stock::Writer;
use network_tests::{Channel, Network, Node, within};
use prost::Message;

use crate::Options;
use crate::measure::usage;

pub fn run(options: &Options) {
    println!("\nOne node with {} blocks of one transaction each, taken over from stock files", options.length);
    let network = Network::write(Shape::Raft, 1, 0);
    let node = &network.nodes[0];
    node.start();
    let channel = network.found(&Genesis { quorum_block_validation: false, ..network.genesis("long") }.draft());
    node.wipe();
    write_stock_files(&channel, node, options.length);

    let began = Instant::now();
    node.start();
    within(std::time::Duration::from_hours(2), "the import", || channel.status(node));
    println!("  the import takes {:.0} s and at most {} MB", began.elapsed().as_secs_f64(), usage(node).peak_mb);
    for signal in ["TERM", "KILL", "TERM"] {
        let height = channel.status(node).unwrap().height;
        channel.submit(node, "one more");
        channel.await_status(node, "another block", |status| status.height > height);
        node.stop(signal);
        let began = Instant::now();
        node.start();
        channel.read(node, height, |_| ()).unwrap();
        let (seconds, memory) = (began.elapsed().as_secs_f64(), usage(node));
        println!(
            "  after SIG{signal}: serves in {seconds:.1} s, in {} MB and at most {}",
            memory.resident_mb, memory.peak_mb
        );
    }
}

/// An import checks each block's signature, but no transaction's.
fn write_stock_files(channel: &Channel, node: &Node, length: u64) {
    let (chains, genesis) = (node.data().join("chains"), channel.genesis.clone());
    std::fs::create_dir_all(&chains).unwrap();
    let (mut writer, mut header) = (Writer::create(&chains.join(channel.name())).unwrap(), genesis.header.unwrap());
    writer.add(&header, &genesis.data.unwrap().data, &genesis.metadata.unwrap()).unwrap();

    let signer = node.layout.member().signer().unwrap();
    let signature_header = SignatureHeader { creator: signer.serialized().clone(), nonce: Bytes::new() };
    let unsigned =
        MetadataSignature { signature_header: signature_header.encode_to_vec().into(), ..Default::default() };
    let value = OrdererBlockMetadata { last_config: Some(LastConfig { index: 0 }), ..Default::default() };
    let value = Bytes::from(value.encode_to_vec());
    for number in 1..length {
        let payload = fabric_protos::payload(&Default::default(), &Default::default(), number.to_string().into());
        let entries = [RawEnvelope::new(&payload, b"unchecked").bytes().clone()];
        let (previous_hash, data_hash) = (block::header_hash(&header), block::data_hash(&entries));
        header =
            BlockHeader { number, previous_hash: previous_hash.to_vec().into(), data_hash: data_hash.to_vec().into() };
        let signature = signer.sign(&block::signed_bytes(&value, &unsigned, &header));
        let signatures = vec![MetadataSignature { signature, ..unsigned.clone() }];
        writer.add(&header, &entries, &block::metadata(&Metadata { signatures, value: value.clone() }, 0)).unwrap();
    }
    writer.finish().unwrap();
}
