//! How much of one sender's may wait for the driver, however many links it has. That is all that it can put ahead of
//! another's votes.

use std::sync::Arc;

use chain::limits::{MESSAGE_BYTES, WAITING_BYTES};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::VOTES;

/// Clones share it.
#[derive(Clone)]
pub struct Room {
    free: Arc<Semaphore>,
    capacity: usize,
}

/// A waiting message's part of a room.
pub struct Place {
    _permit: Option<OwnedSemaphorePermit>,
}

impl Room {
    pub fn for_one_message() -> Self {
        Self::new(MESSAGE_BYTES)
    }

    fn new(capacity: usize) -> Self {
        Self { free: Arc::new(Semaphore::new(capacity)), capacity }
    }

    /// Waits for a place. A message that is larger than the room has it to itself.
    pub async fn enter(&self, weight: usize) -> Place {
        // The semaphore is never closed.
        Place { _permit: self.free.clone().acquire_many_owned(weight.min(self.capacity) as u32).await.ok() }
    }
}

/// A consenter's. Its votes never wait for its bodies.
#[derive(Clone)]
pub struct Rooms {
    votes: Room,
    bodies: Room,
}

impl Default for Rooms {
    fn default() -> Self {
        Self { votes: Room::new(WAITING_BYTES), bodies: Room::new(WAITING_BYTES) }
    }
}

impl Rooms {
    pub fn of(&self, connection: usize) -> &Room {
        if connection == VOTES { &self.votes } else { &self.bodies }
    }
}
