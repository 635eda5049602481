//! What a transaction does to stock peers. A block is final, so one that stops a peer stops it at each restart.
//!
//! Before a peer validates a transaction, it reads the write sets of all that precede it in the block. It reads them as
//! endorser transactions whatever their type, and even if it has found them invalid.
//!
//! - `wire`: protobuf as Go reads it.

mod wire;

use self::wire::Content::{Nested, Text};
use self::wire::{Message, Schema};

// Field numbers, each of a message that the one before leads to.
const PAYLOAD: u64 = 1;
const DATA: u64 = 2;
const ACTIONS: u64 = 1;
const ACTION_PAYLOAD: u64 = 2;
const ENDORSED_ACTION: u64 = 2;
const ENDORSEMENTS: u64 = 2;
const PROPOSAL_RESPONSE: u64 = 1;
const EXTENSION: u64 = 2;
const RESPONSE: u64 = 3;
const CHAINCODE_ID: u64 = 4;
const RESULTS: u64 = 1;
const NAMESPACES: u64 = 2;
const PUBLIC_SET: u64 = 2;
const RANGE_QUERIES: u64 = 2;
const MERKLE_SUMMARY: u64 = 5;
const MAX_DEGREE: u64 = 1;
const RAW_READS: u64 = 4;
const READS: u64 = 1;
const VERSION: u64 = 2;
const PUBLIC_METADATA: u64 = 4;
const COLLECTIONS: u64 = 3;
const HASHED_SET: u64 = 2;
const HASHED_METADATA: u64 = 3;
const ENTRIES: u64 = 2;
const ENTRY_NAME: u64 = 1;
const ENTRY_VALUE: u64 = 2;
const RULE: u64 = 2;
const PRINCIPALS: u64 = 3;
const N_OUT_OF: u64 = 2;
const RULES: u64 = 2;

/// The name of the metadata that holds a key's endorsement policy.
const KEY_POLICY: &[u8] = b"VALIDATION_PARAMETER";
/// Far deeper than a real policy, and shallow enough for the stack.
const MAX_POLICY_DEPTH: usize = 100;

/// Load tools send random bytes, and a few in a million happen to parse as a transaction with only unknown fields. From
/// this length on, such data is treated like all their other data: it is [`is_opaque`], and so can do no harm.
const LEAST_FOREIGN_DATA: usize = 64;

const FLAT: Schema = &[];
const TRANSACTION: Schema = &[(ACTIONS, Nested(FLAT))];
const CHAINCODE_ACTION_PAYLOAD: Schema = &[(ENDORSED_ACTION, Nested(&[(ENDORSEMENTS, Nested(FLAT))]))];
const CHAINCODE_ACTION: Schema =
    &[(RESPONSE, Nested(&[(2, Text)])), (CHAINCODE_ID, Nested(&[(1, Text), (2, Text), (3, Text)]))];

/// Why a transaction stops peers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Hazard {
    #[error("its data holds no action")]
    NoAction,
    #[error("its first action holds no endorsed action")]
    NoEndorsedAction,
    #[error("a range query has a Merkle tree whose degree is below 2")]
    MerkleDegree,
    #[error("a range query has a read without a version")]
    UnversionedRead,
    #[error("it gives a key an endorsement policy that does not parse")]
    KeyPolicy,
}

/// Checks the data of any transaction but a config's. What a peer cannot parse passes, and is [`is_opaque`].
pub fn check(data: &[u8]) -> Result<(), Hazard> {
    let Some(action) = chaincode_action(Message(data)) else { return Ok(()) };
    action?.inner(RESULTS).all(NAMESPACES).try_for_each(|namespace| {
        let public = namespace.inner(PUBLIC_SET);
        public.all(RANGE_QUERIES).try_for_each(check_range_query)?;
        let private = namespace.all(COLLECTIONS).flat_map(|it| it.inner(HASHED_SET).all(HASHED_METADATA));
        public.all(PUBLIC_METADATA).chain(private).flat_map(|write| write.all(ENTRIES)).try_for_each(check_metadata)
    })
}

/// Whether a peer cannot parse the transaction in this envelope. It flags that as invalid, but then waits for ever for
/// its write set if a later one in the block writes a key. So such transactions belong at the end.
pub fn is_opaque(envelope: &[u8]) -> bool {
    chaincode_action(Message(envelope).inner(PAYLOAD).inner(DATA)).is_none()
}

/// Takes a peer's steps. `None` if it fails to parse something on the way, or the data is no transaction at all.
fn chaincode_action(data: Message<'_>) -> Option<Result<Message<'_>, Hazard>> {
    let Some(first) = data.parsed(TRANSACTION)?.all(ACTIONS).next() else {
        return (data.0.len() < LEAST_FOREIGN_DATA).then_some(Err(Hazard::NoAction));
    };
    let payload = first.inner(ACTION_PAYLOAD).parsed(CHAINCODE_ACTION_PAYLOAD)?;
    if !payload.has(ENDORSED_ACTION) {
        return Some(Err(Hazard::NoEndorsedAction));
    }
    let response = payload.all(ENDORSED_ACTION).flat_map(|part| part.all(PROPOSAL_RESPONSE)).last().unwrap_or_default();
    response.parsed(FLAT)?.inner(EXTENSION).parsed(CHAINCODE_ACTION).map(Ok)
}

/// A peer gets to these only if the endorsements suffice. No correct endorser writes them.
fn check_range_query(query: Message<'_>) -> Result<(), Hazard> {
    if query.all(MERKLE_SUMMARY).any(|summary| summary.uint32(MAX_DEGREE) < 2) {
        return Err(Hazard::MerkleDegree);
    }
    if query.all(RAW_READS).flat_map(|raw| raw.all(READS)).any(|read| !read.has(VERSION)) {
        return Err(Hazard::UnversionedRead);
    }
    Ok(())
}

/// A peer commits any policy for a key, and parses it only at the key's next write.
fn check_metadata(entry: Message<'_>) -> Result<(), Hazard> {
    fn is_rule(rule: Message<'_>, depth: usize) -> bool {
        let mut inner = rule.all(N_OUT_OF).flat_map(|threshold| threshold.all(RULES));
        depth > 0 && rule.parsed(&[(N_OUT_OF, Nested(FLAT))]).is_some() && inner.all(|rule| is_rule(rule, depth - 1))
    }
    let parses = |policy: Message<'_>| {
        policy.parsed(&[(PRINCIPALS, Nested(FLAT))]).is_some()
            && policy.all(RULE).all(|it| is_rule(it, MAX_POLICY_DEPTH))
    };
    if entry.inner(ENTRY_NAME).0 != KEY_POLICY || parses(entry.inner(ENTRY_VALUE)) {
        Ok(())
    } else {
        Err(Hazard::KeyPolicy)
    }
}

#[cfg(test)]
mod tests {
    use fabric_protos::RawEnvelope;

    use super::*;

    /// `content` within a field of each of these numbers, the first outermost.
    fn within(path: &[u8], content: &[u8]) -> Vec<u8> {
        path.iter().rev().fold(content.to_vec(), |inner, &number| {
            let mut outer = Vec::new();
            prost::encoding::bytes::encode(number.into(), &inner, &mut outer);
            outer
        })
    }

    /// `Ok(true)` for opaque data.
    fn verdict(data: &[u8]) -> Result<bool, Hazard> {
        check(data).map(|()| is_opaque(RawEnvelope::new(&within(&[2], data), b"signature").bytes()))
    }

    #[test]
    fn data_without_an_action_is_found_however_it_is_spelled() {
        let spellings: [&[u8]; 8] = [
            b"",
            b"hi",
            b"\x08\x01",
            b"\x0d1234\x0912345678",
            b"\x12\x02\x0a\x00",
            b"\x0b\x0a\x00\x0c",
            b"\x0b\x80\x80\x80\x80\x10\x00\x0c",
            b"\x88\x80\x00\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
        ];
        for (case, data) in spellings.into_iter().enumerate() {
            assert_eq!(verdict(data), Err(Hazard::NoAction), "case {case}");
        }
    }

    #[test]
    fn random_bytes_that_happen_to_parse_are_opaque() {
        assert_eq!(verdict(&within(&[7], &[0xa5; 2500])), Ok(true));
    }

    #[test]
    fn groups_may_nest_as_deep_as_in_go() {
        let deepest = [vec![0x0b; 10_001], vec![0x0c; 10_001]].concat();
        assert_eq!(verdict(&[within(&[1, 2, 2], b""), deepest].concat()), Ok(false));
    }

    #[test]
    fn the_first_action_and_its_last_payload_decide() {
        let (sound, hollow) = (within(&[2, 2], b""), within(&[2, 1], b"proposal"));
        let action = |payloads: &[&[u8]]| within(&[1], &payloads.concat());
        for data in [
            action(&[]),
            action(&[&hollow]),
            action(&[&within(&[2], b"\x10\x01")]),
            action(&[&sound, &hollow]),
            [action(&[&hollow]), action(&[&sound])].concat(),
        ] {
            assert_eq!(verdict(&data), Err(Hazard::NoEndorsedAction), "{data:?}");
        }
        for data in [action(&[&hollow, &sound]), [action(&[&sound]), action(&[])].concat()] {
            assert_eq!(verdict(&data), Ok(false), "{data:?}");
        }
    }

    #[test]
    fn what_go_cannot_parse_is_opaque() {
        let too_deep = [vec![0x0b; 10_002], vec![0x0c; 10_002]].concat();
        let malformed: [&[u8]; 9] = [
            b"x",
            b"\x00\x00",
            b"\x0e",
            b"\x0c",
            b"\x0b\x14",
            b"\x1a\x02x",
            b"\x80\x80\x80\x80\x10\x00",
            b"\x08\xff\xff\xff\xff\xff\xff\xff\xff\xff\x02",
            &too_deep,
        ];
        let action = [1, 2, 2, 1, 2];
        let places = (0..=action.len()).map(|depth| &action[..depth]).chain([&[1, 2, 2, 2][..], &[1, 2, 2, 1, 2, 3]]);
        for (place, data) in places.flat_map(|place| malformed.map(|data| (place, data))) {
            assert_eq!(verdict(&within(place, data)), Ok(true), "{place:?}");
        }
        let in_action = |path, content| verdict(&within(&action, &within(path, content)));
        assert_eq!([in_action(&[3, 2], b"\xff"), in_action(&[4, 3], b"\xff")], [Ok(true); 2]);
        // A peer copes with bad results, and does not read a response's payload.
        assert_eq!([in_action(&[1], b"\xff"), in_action(&[3, 3], b"\xff")], [Ok(false); 2]);
    }

    #[test]
    fn a_keys_policy_must_parse_in_public_and_in_private_data() {
        for writes in [&[2, 4, 2][..], &[3, 2, 3, 2]] {
            let set = |name: &[u8], value: &[u8]| {
                let entry = [within(&[1], name), within(&[2], value)].concat();
                verdict(&within(&[1, 2, 2, 1, 2, 1, 2], &within(writes, &entry)))
            };
            let nested = |depth, rule| within(&[vec![2], [2, 2].repeat(depth)].concat(), rule);
            assert_eq!(
                [set(KEY_POLICY, b""), set(KEY_POLICY, &nested(3, b"\x08\x00")), set(b"other", b"\xff")],
                [Ok(false); 3]
            );
            for policy in [b"\xff".to_vec(), within(&[3], b"\xff"), nested(3, b"\xff"), nested(5000, b"")] {
                assert_eq!(set(KEY_POLICY, &policy), Err(Hazard::KeyPolicy));
            }
        }
    }

    #[test]
    fn range_queries_must_be_as_an_endorser_writes_them() {
        let query = |path, content| verdict(&within(&[1, 2, 2, 1, 2, 1, 2, 2, 2], &within(path, content)));
        assert_eq!([query(&[5], b"\x08\x02"), query(&[4], b""), query(&[4, 1, 2], b"")], [Ok(false); 3]);
        for degree in [&b""[..], b"\x08\x01", b"\x08\x32\x08\x00", b"\x08\x81\x80\x80\x80\x10"] {
            assert_eq!(query(&[5], degree), Err(Hazard::MerkleDegree));
        }
        assert_eq!(query(&[4, 1, 1], b"key"), Err(Hazard::UnversionedRead));
    }
}
