//! The limit on the open streams of one port. HTTP/2's own is for each connection, and there may be thousands of those.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// With this many open on a port, a connection gets no more than [`ASSURED`].
const LIMIT: usize = 32_768;
/// So that a few connections cannot shut the others out.
const ASSURED: usize = 8;

/// The open streams of one port, and of one of its connections.
#[derive(Clone, Default)]
pub struct Streams {
    port: Arc<AtomicUsize>,
    connection: Arc<AtomicUsize>,
}

/// Counts as a stream until it is dropped.
pub struct Open(Streams);

impl Streams {
    /// The count for another connection to the same port.
    pub fn for_connection(&self) -> Self {
        Self { port: self.port.clone(), connection: Arc::default() }
    }

    pub fn on_connection(&self) -> usize {
        self.connection.load(Relaxed)
    }

    /// `None` if there are too many.
    pub fn open(&self) -> Option<Open> {
        let (on_port, on_connection) = (self.port.fetch_add(1, Relaxed), self.connection.fetch_add(1, Relaxed));
        Some(Open(self.clone())).filter(|_| on_port < LIMIT || on_connection < ASSURED)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.0.port.fetch_sub(1, Relaxed);
        self.0.connection.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::iter;

    use super::*;

    #[test]
    fn one_connection_can_fill_the_port_but_not_shut_out_another() {
        let port = Streams::default();
        let fill = |streams: &Streams| iter::from_fn(|| streams.open()).collect::<Vec<_>>();
        let (greedy, other) = (port.for_connection(), port.for_connection());
        let (many, few) = (fill(&greedy), fill(&other));
        assert_eq!((many.len(), few.len()), (LIMIT, ASSURED));
        drop(many);
        assert_eq!(fill(&other).len(), LIMIT - ASSURED);
    }
}
