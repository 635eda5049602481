//! Which blocks are signed ahead of their delivery.

use mir::{Epoch, Kind, Slot, Summary};

use super::*;
use crate::foresight::Foresight;

fn batch(request: u8) -> Summary {
    Summary::new(Kind::Ordinary, vec![[request; 32]], [request; 32], 1)
}

/// The numbers of the blocks that become foreseen, when the first slots are prepared with one of these requests each.
fn foresee(foresight: &mut Foresight, era: &Era, epoch: u64, requests: &[u8]) -> Vec<u64> {
    foresight.review(Epoch(epoch), GENESIS, Slot(0));
    let batch_at = |slot: Slot| requests.get(slot.0 as usize).copied().map(batch);
    std::iter::from_fn(|| foresight.foresee(era, GENESIS, batch_at, |_| false).map(|seal| seal.id.number)).collect()
}

#[test]
fn nothing_is_foreseen_from_a_batch_on_that_repeats_a_foreseen_request() {
    let era = Consortium::new(Shape::Bft).era_at(0);
    assert_eq!(foresee(&mut Foresight::default(), &era, 0, &[1, 2, 1, 3]), [1, 2]);
}

#[test]
fn a_new_epoch_builds_on_nothing_that_the_old_one_prepared() {
    let (era, mut foresight) = (Consortium::new(Shape::Bft).era_at(0), Foresight::default());
    assert_eq!(foresee(&mut foresight, &era, 0, &[1]), [1]);
    assert_eq!(foresee(&mut foresight, &era, 0, &[1, 2]), [2]);
    assert_eq!(foresee(&mut foresight, &era, 1, &[3, 2, 4]), [1, 2, 3]);
}

#[test]
fn the_block_is_the_delivered_batchs_whichever_was_foreseen() {
    let (era, mut foresight) = (Consortium::new(Shape::Bft).era_at(0), Foresight::default());
    foresee(&mut foresight, &era, 0, &[1]);
    assert_eq!(foresight.fulfil(&era, GENESIS, Slot(0), batch(2)).summary.ids(), batch(2).ids());
}
