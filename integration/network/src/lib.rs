//! Tests with real processes and stock peers.
