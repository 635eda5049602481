use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use bytes::Bytes;
use channel_config::ChannelConfig;
use fabric_protos::common::Block;

use super::*;

/// A network of four nodes in a temporary folder, with its genesis block.
pub fn sample(shape: Shape) -> (tempfile::TempDir, Network, Block) {
    let dir = tempfile::tempdir().unwrap();
    let network = Network::create(&dir.path().join("net"), &plan(shape)).unwrap();
    let genesis = Block::decode(Bytes::from(std::fs::read(network.genesis()).unwrap())).unwrap();
    (dir, network, genesis)
}

fn plan(shape: Shape) -> Plan {
    Plan { channel: "demo".to_owned(), shape, nodes: loopback(7050, 4).unwrap(), peer: None }
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

#[test]
fn the_genesis_block_names_every_node_and_lets_the_users_write() {
    for shape in [Shape::Bft, Shape::Raft] {
        let (_dir, network, genesis) = sample(shape);
        let config = ChannelConfig::from_join_block(&genesis).unwrap();
        assert_eq!(config.shape(), shape);
        assert_eq!(config.consenters().iter().map(|node| node.port).collect::<Vec<_>>(), [7050, 7060, 7070, 7080]);
        for user in network.users() {
            let identity = config.msps().identity(user.signer().unwrap().serialized()).unwrap();
            assert!(config.writers().unwrap().satisfied_by(&[identity]));
        }
    }
}

#[test]
fn only_its_owner_can_read_a_private_key() {
    let (dir, ..) = sample(Shape::Bft);
    let is_key = |file: &PathBuf| std::fs::read_to_string(file).is_ok_and(|text| text.contains("PRIVATE KEY"));
    let modes: Vec<_> = files_under(dir.path())
        .into_iter()
        .filter(is_key)
        .map(|key| key.metadata().unwrap().permissions().mode())
        .collect();
    assert!(!modes.is_empty() && modes.iter().all(|mode| mode & 0o777 == 0o600), "{modes:?}");
}

#[test]
fn a_folder_that_holds_anything_is_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("notes"), "mine").unwrap();
    assert!(Network::create(dir.path(), &plan(Shape::Bft)).is_err());
    assert_eq!(files_under(dir.path()), [dir.path().join("notes")]);
}

#[test]
fn a_plan_whose_ports_collide_or_overflow_writes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    for ports in [[7050, 7053], [7050, 7050], [7050, 65534]] {
        let plan = Plan { nodes: ports.map(Address::loopback).into(), ..plan(Shape::Bft) };
        assert!(Network::create(dir.path(), &plan).is_err(), "{ports:?}");
    }
    assert!(files_under(dir.path()).is_empty());
}
