//! A Byzantine fault tolerant ordering node for Hyperledger Fabric.
