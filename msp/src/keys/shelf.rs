//! Which keys have a [`Table`], and of what size.
//!
//! A key earns a table by signing about as often as it takes to repay the building. So a writer who stops just then
//! costs a node less than twice what its signatures would have.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, LazyLock, Weak};
use std::thread;

use parking_lot::{Mutex, RwLock};

use super::PublicKey;
use super::tables::{GENERATOR, Table};

pub struct Size {
    /// Of a digit, in bits. A wider one takes fewer additions, and more memory.
    pub width: usize,
    /// In signatures.
    price: u32,
    places: usize,
}

/// The smaller first: 33 kB for each of many keys, and 0.5 MB for the few that sign most.
pub const SIZES: [Size; 2] = [Size { width: 4, price: 8, places: 1024 }, Size { width: 9, price: 256, places: 32 }];

static SHELVES: [Shelf; SIZES.len()] = [Shelf::new(SIZES[0].places), Shelf::new(SIZES[1].places)];
/// Each is a key, and an index into [`SIZES`].
static ORDERS: LazyLock<SyncSender<(PublicKey, usize)>> = LazyLock::new(start_builder);

/// Owns a bounded number of tables of one size.
struct Shelf {
    capacity: usize,
    tables: Mutex<VecDeque<Arc<Table>>>,
}

impl Shelf {
    const fn new(capacity: usize) -> Self {
        Self { capacity, tables: Mutex::new(VecDeque::new()) }
    }

    /// Only a table that has gone unused for a whole round of these calls makes way. So with more busy keys than
    /// places, the rest mostly do without, rather than take turns.
    fn make_room(&self) -> bool {
        let mut tables = self.tables.lock();
        if tables.len() >= self.capacity && tables.pop_front_if(|oldest| !oldest.used.swap(false, Relaxed)).is_none() {
            tables.rotate_left(1);
        }
        tables.len() < self.capacity
    }

    fn put(&self, table: Table) -> Weak<Table> {
        let (table, mut tables) = (Arc::new(table), self.tables.lock());
        let weak = Arc::downgrade(&table);
        tables.push_back(table);
        weak
    }
}

/// One key's tables, and its progress towards the next.
#[derive(Default)]
pub struct Credit {
    signatures: AtomicU32,
    /// By size.
    tables: RwLock<[Weak<Table>; SIZES.len()]>,
}

impl Credit {
    /// The largest. A smaller one then goes unused, and so makes way.
    pub fn table(&self) -> Option<Arc<Table>> {
        let table = self.tables.read().iter().rev().find_map(Weak::upgrade)?;
        table.used.store(true, Relaxed);
        Some(table)
    }

    /// Counts a signature that has passed so far, and gives the size of the table that it has earned.
    pub fn earn(&self) -> Option<usize> {
        let count = self.signatures.fetch_add(1, Relaxed).wrapping_add(1);
        SIZES.iter().rposition(|size| count.is_multiple_of(size.price)).filter(|&size| self.lacks(size))
    }

    fn lacks(&self, size: usize) -> bool {
        self.tables.read()[size..].iter().all(|table| table.strong_count() == 0)
    }

    /// Builds the table if its shelf has room.
    fn redeem(&self, size: usize, shelves: &[Shelf], point: &[u8]) {
        if self.lacks(size)
            && shelves[size].make_room()
            && let Some(table) = Table::new(point, SIZES[size].width)
        {
            self.tables.write()[size] = shelves[size].put(table);
        }
    }
}

/// Begins to build the generator's table, so that the first burst of transactions does not compete with that.
pub fn prepare_tables() {
    LazyLock::force(&ORDERS);
}

/// A key that finds the queue full earns its table again.
pub fn order_table(key: PublicKey, size: usize) {
    _ = ORDERS.try_send((key, size));
}

/// Tables are built on a thread of their own, so that no transaction waits for one.
fn start_builder() -> SyncSender<(PublicKey, usize)> {
    let (orders, queue) = sync_channel::<(PublicKey, usize)>(SIZES.iter().map(|size| size.places).sum());
    let build = move || {
        LazyLock::force(&GENERATOR);
        queue.iter().for_each(|(key, size)| key.credit().redeem(size, &SHELVES, key.raw()));
    };
    // Without the thread there are no tables, which costs only speed.
    _ = thread::Builder::new().name("key-tables".into()).spawn(build);
    orders
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::PrivateKey;
    use crate::keys::Verifier;
    use crate::keys::ecdsa::Signature;
    use crate::keys::tables::tests::point;

    const SMALL: Option<usize> = Some(0);
    const LARGE: Option<usize> = Some(1);

    #[test]
    fn no_signature_waits_while_a_table_is_built() {
        let (private, (done, is_done)) = (PrivateKey::generate().unwrap(), sync_channel(1));
        let (key, signature) = (private.public_key().clone(), Signature::parse(&private.sign(b"")).unwrap());
        // Whoever builds a table must look at the shelf first.
        let _shelves = SHELVES.each_ref().map(|shelf| shelf.tables.lock());
        thread::spawn(move || {
            let verify = |_| key.verify_digest_often(&fabric_protos::sha256(b""), &signature, &mut Verifier::at_once());
            done.send((0..2 * SIZES[1].price).all(verify))
        });
        assert_eq!(is_done.recv_timeout(Duration::from_mins(1)), Ok(true));
    }

    /// Three keys, and shelves with this many places.
    struct Signers([Credit; 3], [Shelf; 2]);

    impl Signers {
        fn new(places: [usize; 2]) -> Self {
            Self(Default::default(), places.map(Shelf::new))
        }

        /// The busy keys sign in turn. Gives the size of each key's largest table.
        fn sign(&self, busy: &[usize], count: u32) -> [Option<usize>; 3] {
            let Self(keys, shelves) = self;
            for &index in busy.iter().cycle().take(count as usize * busy.len()) {
                keys[index].table();
                keys[index].earn().inspect(|&size| keys[index].redeem(size, shelves, &point(index as u64 + 1)));
            }
            keys.each_ref().map(|key| (0..SIZES.len()).rfind(|&size| !key.lacks(size)))
        }
    }

    #[test]
    fn a_table_is_earned_and_makes_way_only_when_it_is_idle() {
        let (signers, price) = (Signers::new([2, 2]), SIZES[0].price);
        assert_eq!(signers.sign(&[0, 1], price - 1), [None; 3]);
        assert_eq!(signers.sign(&[0, 1, 2], 5 * price), [SMALL, SMALL, None]);
        assert_eq!(signers.sign(&[0, 2], 5 * price), [SMALL, None, SMALL]);
    }

    #[test]
    fn a_key_that_earns_a_large_table_leaves_its_small_one_to_another() {
        let (signers, price) = (Signers::new([1, 1]), SIZES[1].price);
        assert_eq!(signers.sign(&[0, 1], price - 1), [SMALL, None, None]);
        assert_eq!(signers.sign(&[0, 1], price), [LARGE, SMALL, None]);
    }

    #[test]
    fn a_busy_key_earns_a_large_table_though_the_small_ones_are_taken() {
        let signers = Signers::new([1, 1]);
        signers.sign(&[0], SIZES[0].price);
        assert_eq!(signers.sign(&[0, 1, 1, 1], SIZES[1].price / 2), [SMALL, LARGE, None]);
    }
}
