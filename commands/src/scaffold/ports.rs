//! Which ports a node takes. All follow from the one on which it serves clients.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, TcpListener};
use std::ops::Range;

use anyhow::{Context, ensure};

use crate::client::{Address, random};

/// Above a node's port.
pub const ADMIN: u16 = 3;
/// Above a node's or the peer's port.
pub const OPERATIONS: u16 = 4;
/// Above the first node's port, by default.
pub const PEER: u16 = 1;
/// Above the peer's port.
pub const CHAINCODE: u16 = 1;
/// Between the nodes of one host.
const STRIDE: u16 = 10;
/// Below the ports that operating systems give to outgoing connections, which could take one at any moment.
const SEARCHED: Range<u16> = 10_000..32_000;

/// Addresses for `count` nodes on 127.0.0.1, or None if the ports run out.
pub fn loopback(first_port: u16, count: usize) -> Option<Vec<Address>> {
    let ports = (first_port..=u16::MAX).step_by(STRIDE.into()).take(count);
    let addresses: Vec<_> = ports.map(Address::loopback).collect();
    (addresses.len() == count).then_some(addresses)
}

/// Addresses for `count` nodes on 127.0.0.1, whose ports and the peer's are all free at this moment.
pub fn free_loopback(count: usize) -> anyhow::Result<Vec<Address>> {
    let mut firsts: Vec<_> = SEARCHED.step_by(STRIDE.into()).collect();
    // A random start keeps apart networks that are made at the same time.
    let start = usize::from(u16::from_le_bytes(random())) % firsts.len();
    firsts.rotate_left(start);
    let is_free =
        |first: &u16| (*first..first + STRIDE).all(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok());
    let found: Vec<_> = firsts.into_iter().filter(is_free).take(count).map(Address::loopback).collect();
    ensure!(found.len() == count, "127.0.0.1 has too few free ports in {SEARCHED:?}");
    Ok(found)
}

/// Checks that every derived port exists and is used once.
pub fn check(nodes: &[Address], peer: &Address) -> anyhow::Result<()> {
    let mut taken = HashSet::new();
    let nodes = nodes.iter().map(|node| (node, [0, ADMIN, OPERATIONS]));
    for (address, offsets) in nodes.chain([(peer, [0, CHAINCODE, OPERATIONS])]) {
        for offset in offsets {
            let port = address.port().checked_add(offset);
            let port = port.with_context(|| format!("{address} leaves no room for the {OPERATIONS} ports above it"))?;
            let address = address.with_port(port);
            ensure!(taken.insert(address.clone()), "{address} is needed twice; keep nodes {STRIDE} ports apart");
        }
    }
    Ok(())
}

/// What to listen on in order to be reached at `address`: no more than loopback, if that will do.
pub fn listen_host(address: &Address) -> String {
    match (address.host().parse(), address.is_loopback()) {
        (Ok(IpAddr::V6(_)), true) => "[::1]",
        (Ok(IpAddr::V6(_)), false) => "[::]",
        (Ok(IpAddr::V4(_)), true) => address.host(),
        (Err(_), true) => "127.0.0.1",
        (_, false) => "0.0.0.0",
    }
    .to_owned()
}
