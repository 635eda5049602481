//! What votes are about.

pub type Slot = u8;
pub type Epoch = u8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Batch {
    X,
    Y,
}

pub const BATCHES: [Batch; 2] = [Batch::X, Batch::Y];

impl Batch {
    pub fn rival(self) -> Self {
        if self == Self::X { Self::Y } else { Self::X }
    }
}

/// Names a batch for a slot that the context gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Claim {
    pub epoch: Epoch,
    pub batch: Batch,
}
