//! A Byzantine fault tolerant ordering node for Hyperledger Fabric.

mod cli;

pub use cli::main;
