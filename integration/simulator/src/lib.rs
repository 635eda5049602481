//! A seeded simulator for the production state machines.
