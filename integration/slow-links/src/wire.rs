//! One direction of a connection: bytes leave through the sender's uplink, and arrive a delay later.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep_until};

use crate::uplink::{Uplink, next_turn};

/// The most bytes under way, like TCP's window. At 40 ms it allows over 3 Gbit/s.
const WINDOW: usize = 16 << 20;

/// Carries bytes until the sender has closed and all have arrived, or until the receiver is gone.
pub async fn carry(
    mut sender: impl AsyncRead + Unpin,
    mut receiver: impl AsyncWrite + Unpin,
    uplink: &Uplink,
    delay: Duration,
) -> io::Result<()> {
    let window = &Semaphore::new(WINDOW);
    let (departures, mut under_way) = mpsc::unbounded_channel();
    let depart = async move {
        let mut buffer = vec![0; uplink.piece()];
        loop {
            // A reset counts as a close, so that what is under way still arrives.
            let length = sender.read(&mut buffer).await.unwrap_or(0);
            let room = window.acquire_many(length as u32).await.map_err(io::Error::other)?;
            let departure = uplink.book(length);
            // The close travels too, as an empty piece.
            if departures.send((departure + delay, buffer[..length].to_vec(), room)).is_err() || length == 0 {
                return Ok(());
            }
            next_turn(departure).await;
        }
    };
    let arrive = async {
        while let Some((arrival, piece, _room)) = under_way.recv().await {
            if arrival > Instant::now() {
                sleep_until(arrival).await;
            }
            receiver.write_all(&piece).await?;
        }
        receiver.shutdown().await
    };
    tokio::try_join!(depart, arrive).map(drop)
}

#[cfg(test)]
mod tests {
    use std::num::NonZero;

    use super::*;

    fn uplink(mbit: u32) -> Uplink {
        Uplink::new(NonZero::new(mbit))
    }

    async fn send(bytes: &[u8], uplink: &Uplink, delay: Duration) -> Vec<u8> {
        let mut arrived = Vec::new();
        carry(bytes, &mut arrived, uplink, delay).await.unwrap();
        arrived
    }

    #[tokio::test]
    async fn every_byte_arrives_in_order() {
        let bytes: Vec<_> = (0..250_000_u32).flat_map(u32::to_be_bytes).collect();
        for uplink in [uplink(0), uplink(200)] {
            assert!(send(&bytes, &uplink, Duration::from_millis(5)).await == bytes);
        }
    }

    #[tokio::test]
    async fn nothing_arrives_before_the_delay() {
        let (uplink, delay, start) = (uplink(0), Duration::from_millis(40), Instant::now());
        let (near_end, mut far_end) = tokio::io::duplex(64);
        let first_byte = async { far_end.read_u8().await.map(|_| start.elapsed()) };
        let ((), elapsed) = tokio::try_join!(carry(&b"vote"[..], near_end, &uplink, delay), first_byte).unwrap();
        assert!(elapsed >= delay);
    }

    #[tokio::test]
    async fn connections_share_one_cap() {
        let (uplink, bytes, start) = (uplink(8), [0; 50_000], Instant::now());
        tokio::join!(send(&bytes, &uplink, Duration::ZERO), send(&bytes, &uplink, Duration::ZERO));
        assert!(start.elapsed() >= Duration::from_millis(100));
    }

    #[tokio::test]
    async fn bulk_data_leaves_room_for_a_vote_on_another_connection() {
        let uplink = uplink(8);
        let bulk = carry(tokio::io::repeat(0), tokio::io::sink(), &uplink, Duration::ZERO);
        assert!(tokio::time::timeout(Duration::from_millis(20), bulk).await.is_err());
        // This reads the bookings, so a slow machine cannot fail it.
        assert!(uplink.book(100) < Instant::now() + Duration::from_millis(10));
    }

    #[tokio::test]
    async fn a_receiver_that_does_not_read_holds_the_sender_back() {
        let offered = 2 * WINDOW as u64;
        let (uplink, mut sender) = (uplink(0), tokio::io::repeat(0).take(offered));
        let (near_end, _far_end) = tokio::io::duplex(1);
        let stalled = carry(&mut sender, near_end, &uplink, Duration::ZERO);
        assert!(tokio::time::timeout(Duration::from_millis(200), stalled).await.is_err());
        assert!(offered - sender.limit() <= (WINDOW + uplink.piece()) as u64);
    }
}
