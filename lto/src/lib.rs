//! Light Total Order: who holds a body, and how it gets there.
