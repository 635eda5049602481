//! Blocks and journals on disk.
