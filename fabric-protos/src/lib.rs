//! Fabric's wire types and block hashing.
