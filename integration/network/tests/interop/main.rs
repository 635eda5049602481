//! The product beside Fabric's own binaries: those of 3.x from the folder `FABRIC_BIN`, and a 2.5 `peer` from
//! `FABRIC_25_BIN`.

mod consenters;
mod governance;
mod idemix;
mod peer_safety;
mod peers;
mod pruning;
mod renewal;
mod stock;
mod takeover;
mod updates;
mod way_back;
