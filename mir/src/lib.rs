//! Mir-BFT: total order for opaque batch summaries.
