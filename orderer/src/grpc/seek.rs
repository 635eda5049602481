//! Which blocks a Deliver request asks for.

use std::ops::RangeInclusive;

use fabric_protos::common::Status;
use fabric_protos::orderer::SeekInfo;
use fabric_protos::orderer::seek_position::Type;

/// The block numbers to send from a chain of this floor and height. As in Fabric, a stop that falls below the start without
/// being a number is never reached.
pub fn resolve(seek: &SeekInfo, floor: u64, height: u64) -> Result<RangeInclusive<u64>, Status> {
    let (Some(start), Some(stop)) = (&seek.start, &seek.stop) else { return Err(Status::BadRequest) };
    // The ledger shows a leap a moment before the height does.
    let newest = height.saturating_sub(1).max(floor);
    let first = match &start.r#type {
        Some(Type::Oldest(_)) => floor,
        Some(Type::Newest(_)) => newest,
        Some(Type::NextCommit(_)) => height,
        Some(Type::Specified(start)) if start.number <= height => start.number,
        // Whatever the stop is: Fabric compares it with 0 in this case.
        Some(Type::Specified(_)) | None => return Err(Status::NotFound),
    };
    let last = match &stop.r#type {
        Some(Type::Oldest(_)) => first,
        Some(Type::Newest(_)) => newest,
        Some(Type::Specified(stop)) if stop.number < first => return Err(Status::BadRequest),
        Some(Type::Specified(stop)) => stop.number,
        Some(Type::NextCommit(_)) | None => 0,
    };
    Ok(first..=if last < first { u64::MAX } else { last })
}

#[cfg(test)]
mod tests {
    use fabric_protos::orderer::{SeekNewest, SeekNextCommit, SeekOldest, SeekPosition, SeekSpecified};

    use super::*;

    const OLDEST: Option<Type> = Some(Type::Oldest(SeekOldest {}));
    const NEWEST: Option<Type> = Some(Type::Newest(SeekNewest {}));
    const NEXT: Option<Type> = Some(Type::NextCommit(SeekNextCommit {}));

    fn at(number: u64) -> Option<Type> {
        Some(Type::Specified(SeekSpecified { number }))
    }

    #[test]
    fn positions_resolve_as_in_fabric() {
        let cases = [
            (OLDEST, NEWEST, Ok(0..=4)),
            (NEWEST, NEWEST, Ok(4..=4)),
            (at(2), OLDEST, Ok(2..=2)),
            (at(5), at(9), Ok(5..=9)),
            (at(5), NEWEST, Ok(5..=u64::MAX)),
            (NEXT, OLDEST, Ok(5..=5)),
            (NEXT, NEXT, Ok(5..=u64::MAX)),
            (OLDEST, NEXT, Ok(0..=0)),
            (at(1), None, Ok(1..=u64::MAX)),
            (at(2), at(1), Err(Status::BadRequest)),
            (NEWEST, at(3), Err(Status::BadRequest)),
            (at(6), at(6), Err(Status::NotFound)),
            (at(6), at(1), Err(Status::NotFound)),
            (None, NEWEST, Err(Status::NotFound)),
        ];
        for (start, stop, expected) in cases {
            let [start, stop] = [start, stop].map(|r#type| Some(SeekPosition { r#type }));
            let seek = SeekInfo { start, stop, ..Default::default() };
            assert_eq!(resolve(&seek, 0, 5), expected, "{seek:?}");
        }
    }

    #[test]
    fn both_ends_must_be_present() {
        let start = Some(SeekPosition { r#type: OLDEST });
        assert_eq!(resolve(&SeekInfo { start, ..Default::default() }, 0, 5), Err(Status::BadRequest));
        assert_eq!(resolve(&SeekInfo { stop: start, ..Default::default() }, 0, 5), Err(Status::BadRequest));
    }
}
