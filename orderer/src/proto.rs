//! This node's own messages, generated from `proto/`.

// `StatusRequest` only describes a request that is read as an envelope.
#![allow(dead_code)]

include!(concat!(env!("OUT_DIR"), "/mir.rs"));
