//! The messages that `build.rs` generates.

// `StatusRequest` only describes a request that is written as an envelope.
#![allow(dead_code)]

include!(concat!(env!("OUT_DIR"), "/mir.rs"));
