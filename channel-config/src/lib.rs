//! A channel's config tree: its policies, and the updates that change it.
