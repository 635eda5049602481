//! Sends each certificate over a link once, and from then on only its number.
//!
//! Every transaction repeats the certificates of its client and endorsers, which may be most of its bytes. Only whole
//! certificates are matched. A general compressor would let a writer who sees the traffic's size guess at the contents
//! of others' transactions, a few bytes at a time.

use std::iter;
use std::ops::Range;
use std::sync::LazyLock;

use bytes::Bytes;
use hashbrown::HashMap;
use memchr::memmem::{Finder, FinderRev};

use crate::proto::Abridged;

/// A node that answers a hello with this header restores the parts that the caller abridges.
pub const HEADER: &str = "mir-abridged";

/// With the next, this bounds what each end of a link remembers.
const PLACES: usize = 128;
const CERTIFICATE_BYTES: usize = 2 << 10;
/// The most that a mark can span.
const PART_BYTES: usize = u16::MAX as usize;
/// A part is at most this many times its text, so that a sender cannot cause much work with few bytes.
const MOST_GROWTH: usize = 8;
const MARK_BYTES: usize = 5;

static BEGIN: LazyLock<FinderRev> = LazyLock::new(|| FinderRev::new("-----BEGIN CERTIFICATE-----"));
static END: LazyLock<Finder> = LazyLock::new(|| Finder::new("-----END CERTIFICATE-----"));

/// Where a certificate belongs in a part. `cluster.proto` has the format.
struct Mark {
    /// The bytes of text since the previous certificate.
    gap: u16,
    /// The length of a certificate that is in the text, and is to be remembered. It is 0 for one that is left out.
    new_bytes: u16,
    place: u8,
}

impl Mark {
    fn encode(&self) -> [u8; MARK_BYTES] {
        let ([a, b], [c, d]) = (self.gap.to_be_bytes(), self.new_bytes.to_be_bytes());
        [a, b, c, d, self.place]
    }

    fn decode(&[a, b, c, d, place]: &[u8; MARK_BYTES]) -> Self {
        Self { gap: u16::from_be_bytes([a, b]), new_bytes: u16::from_be_bytes([c, d]), place }
    }
}

/// The sending end's memory. Each part that it abridges must reach the [`Restorer`], in order.
#[derive(Default)]
pub struct Abridger {
    places: HashMap<Box<[u8]>, u8>,
}

impl Abridger {
    /// Gives `None` for a part that must go as it is.
    pub fn abridge(&mut self, part: &[u8]) -> Option<Abridged> {
        if part.len() > PART_BYTES {
            return None;
        }
        let mut found = certificates(part).peekable();
        found.peek()?;
        let (mut text, mut marks, mut done) = (Vec::with_capacity(part.len()), Vec::new(), 0);
        let mut may_leave_out = part.len() - part.len().div_ceil(MOST_GROWTH);
        for range in found {
            let (gap, certificate) = (&part[done..range.start], &part[range.clone()]);
            let (place, new) = match self.places.get(certificate) {
                Some(_) if certificate.len() > may_leave_out => continue,
                Some(&place) => (place, &[][..]),
                None => (self.remember(certificate), certificate),
            };
            text.extend_from_slice(gap);
            text.extend_from_slice(new);
            marks.extend(Mark { gap: gap.len() as u16, new_bytes: new.len() as u16, place }.encode());
            may_leave_out -= certificate.len() - new.len();
            done = range.end;
        }
        text.extend_from_slice(&part[done..]);
        Some(Abridged { length: part.len() as u32, text: text.into(), marks: marks.into() })
    }

    fn remember(&mut self, certificate: &[u8]) -> u8 {
        if self.places.len() == PLACES {
            // Those that are still in use cost one more sending each.
            self.places.clear();
        }
        let place = self.places.len() as u8;
        self.places.insert(certificate.into(), place);
        place
    }
}

/// Where the PEM certificates are. No byte is searched more than twice, whatever a client has put in the part.
fn certificates(part: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let mut searched = 0;
    let ends = iter::from_fn(move || {
        let start = searched;
        searched += END.find(&part[start..])? + END.needle().len();
        Some(start.max(searched.saturating_sub(CERTIFICATE_BYTES))..searched)
    });
    ends.filter_map(|Range { start, end }| Some(start + BEGIN.rfind(&part[start..end])?..end))
}

/// The receiving end's memory.
#[derive(Default)]
pub struct Restorer {
    /// By place.
    certificates: HashMap<u8, Box<[u8]>>,
}

impl Restorer {
    /// Gives `None` if no [`Abridger`] can have made this. The link is then of no more use.
    pub fn restore(&mut self, abridged: &Abridged) -> Option<Bytes> {
        let (marks, []) = abridged.marks.as_chunks() else { return None };
        let (mut text, length) = (&abridged.text[..], abridged.length as usize);
        if length > PART_BYTES.min(text.len().saturating_mul(MOST_GROWTH)) {
            return None;
        }
        let mut part = Vec::with_capacity(length);
        for Mark { gap, new_bytes, place } in marks.iter().map(Mark::decode) {
            part.extend_from_slice(text.split_off(..usize::from(gap))?);
            let new = text.split_off(..usize::from(new_bytes))?;
            if new.len() > CERTIFICATE_BYTES || usize::from(place) >= PLACES {
                return None;
            }
            if !new.is_empty() {
                self.certificates.insert(place, new.into());
            }
            part.extend_from_slice(self.certificates.get(&place)?);
            if part.len() > length {
                return None;
            }
        }
        (part.len() + text.len() == length).then(|| {
            part.extend_from_slice(text);
            part.into()
        })
    }
}

#[cfg(test)]
pub mod tests {
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    pub fn certificate(serial: usize, bytes: usize) -> String {
        format!("-----BEGIN CERTIFICATE-----\n{serial:0bytes$}\n-----END CERTIFICATE-----")
    }

    /// Passes a part from one end to the other, and gives the bytes that it took.
    fn pass((abridger, restorer): &mut (Abridger, Restorer), part: &str) -> usize {
        let Some(abridged) = abridger.abridge(part.as_bytes()) else { return part.len() };
        assert_eq!(restorer.restore(&abridged).unwrap(), part);
        abridged.text.len() + abridged.marks.len()
    }

    #[test]
    fn a_certificate_crosses_a_link_once() {
        let (client, endorser, data) = (certificate(1, 800), certificate(2, 800), "x".repeat(500));
        let (part, link) =
            ([&client, &data, &client, &endorser, &data].map(String::as_str).concat(), &mut <_>::default());
        assert_eq!(pass(link, &part), 1000 + client.len() + endorser.len() + 3 * MARK_BYTES);
        assert_eq!(pass(link, &part), 1000 + 3 * MARK_BYTES);
    }

    #[test]
    fn a_guess_at_another_transaction_does_not_show_in_the_size() {
        let (secret, link) = (certificate(1, 800) + &"secret ".repeat(99), &mut <_>::default());
        pass(link, &secret);
        assert_eq!(pass(link, &secret), pass(link, &secret.replace("secret", "public")));
    }

    #[test]
    fn whatever_a_client_writes_is_restored_and_takes_bounded_memory() {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        let (link, mut saved) = (&mut <(Abridger, Restorer)>::default(), 0);
        for _ in 0..2000 {
            let mut part = String::new();
            for _ in 0..*[0, 1, 4, 20, 200].choose(&mut random).unwrap() {
                part += &match random.random_range(0..8) {
                    0 => "-----BEGIN CERTIFICATE-----".into(),
                    1 => "-----END CERTIFICATE-----".into(),
                    2 => "-".repeat(random.random_range(0..300)),
                    3 => certificate(random.random_range(0..1000), random.random_range(1980..2000)),
                    _ => certificate(random.random_range(0..5), 700),
                };
            }
            saved += part.len().saturating_sub(pass(link, &part));
            let kept = &link.1.certificates;
            assert!(kept.len() <= PLACES && kept.values().all(|it| it.len() <= CERTIFICATE_BYTES));
        }
        assert!(saved > 1 << 20, "{saved} bytes were saved");
    }

    #[test]
    fn what_no_abridger_makes_is_refused() {
        let restore = |text: usize, length: u32, marks: &[(u16, u16, u8)]| {
            let marks = marks.iter().flat_map(|&(gap, new_bytes, place)| Mark { gap, new_bytes, place }.encode());
            Restorer::default().restore(&Abridged { length, text: vec![0; text].into(), marks: marks.collect() })
        };
        let repeated = |times| [vec![(0, 100, 0)], vec![(0, 0, 0); times]].concat();
        assert!(restore(100, 800, &repeated(7)).is_some());
        for (fault, restored) in [
            ("too much growth", restore(100, 900, &repeated(8))),
            ("more than its length", restore(100, 800, &repeated(8))),
            ("less than its length", restore(100, 800, &repeated(6))),
            ("too long", restore(70_000, 70_000, &[])),
            ("an empty place", restore(100, 100, &[(0, 0, 0)])),
            ("no such place", restore(100, 100, &[(0, 100, 128)])),
            ("a large certificate", restore(3000, 3000, &[(0, 2049, 0)])),
            ("a gap past the end", restore(100, 100, &[(101, 1, 0)])),
            ("a certificate past the end", restore(100, 100, &[(1, 100, 0)])),
            ("half a mark", Restorer::default().restore(&Abridged { length: 1, text: "x".into(), marks: "x".into() })),
        ] {
            assert_eq!(restored, None, "{fault}");
        }
    }
}
