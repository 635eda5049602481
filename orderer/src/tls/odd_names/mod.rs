//! Server names that Go accepts and rustls 0.23 does not, such as `orderer.1` and `orderer:7050`.
//!
//! A listener has one certificate and no use for the name, but rustls refuses such a hello and has no switch for it.
//! So `stream` gives the hello's name extension a private number on its way in, and rustls skips it. Both ends sign
//! and hash the hello as it was sent, so `transcript` changes the number back wherever rustls does that.
//!
//! Both use [`toggle`], which is its own inverse. So what is authenticated is exactly what was on the wire, and any
//! slip can only make a handshake fail. A hello with an ordinary name or none is not changed at all.

mod stream;
mod transcript;

use std::borrow::Cow;

use rustls::pki_types::ServerName;
use x509_parser::extensions::GeneralName;

pub use stream::Masked;
pub use transcript::PROVIDER;

const CLIENT_HELLO: u8 = 1;
const SERVER_NAME: [u8; 2] = [0, 0];
/// From the range of extension numbers that is kept for private use.
const MASK: [u8; 2] = [0xff, 0x5e];

/// Handshake messages, with the odd name of a leading ClientHello masked if it was not, and unmasked if it was.
pub fn toggle(messages: &[u8]) -> Cow<'_, [u8]> {
    let Some(position) = odd_name_extension(messages) else { return messages.into() };
    let mut toggled = messages.to_vec();
    toggled[position] ^= MASK[0];
    toggled[position + 1] ^= MASK[1];
    toggled.into()
}

/// Where the number of the first extension with an odd name is, masked or not.
fn odd_name_extension(messages: &[u8]) -> Option<usize> {
    const VERSION_AND_RANDOM: usize = 34;
    let mut rest = messages.strip_prefix(&[CLIENT_HELLO])?;
    let mut hello = take_vector(&mut rest, 3)?.get(VERSION_AND_RANDOM..)?;
    // The session id, the cipher suites and the compression methods.
    for length_bytes in [1, 2, 1] {
        take_vector(&mut hello, length_bytes)?;
    }
    let mut extensions = take_vector(&mut hello, 2)?;
    loop {
        let position = messages.len() - rest.len() - hello.len() - extensions.len();
        let number = extensions.split_off(..2)?;
        let content = take_vector(&mut extensions, 2)?;
        if (number == SERVER_NAME || number == MASK) && host_name(content).is_some_and(is_odd) {
            return Some(position);
        }
    }
}

fn host_name(mut extension: &[u8]) -> Option<&[u8]> {
    const HOST_NAME: u8 = 0;
    take_vector(&mut take_vector(&mut extension, 2)?.strip_prefix(&[HOST_NAME])?, 2)
}

fn is_odd(name: &[u8]) -> bool {
    ServerName::try_from(name).is_err()
}

/// Takes a big-endian length, and that many bytes.
fn take_vector<'a>(input: &mut &'a [u8], length_bytes: usize) -> Option<&'a [u8]> {
    let length = input.split_off(..length_bytes)?.iter().fold(0, |sum, byte| sum << 8 | usize::from(*byte));
    input.split_off(..length)
}

/// Whether a certificate (DER) is for a host whose name rustls cannot judge.
pub fn is_certified(host: &str, certificate: &[u8]) -> bool {
    let fits = |name: &GeneralName<'_>| match (name, host.split_once('.')) {
        (GeneralName::DNSName(name), _) if name.eq_ignore_ascii_case(host) => true,
        (GeneralName::DNSName(name), Some((_, parent))) => name.eq_ignore_ascii_case(&format!("*.{parent}")),
        _ => false,
    };
    let Ok((_, parsed)) = x509_parser::parse_x509_certificate(certificate) else { return false };
    parsed.subject_alternative_name().ok().flatten().is_some_and(|names| names.value.general_names.iter().any(fits))
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, BufReader};

    use super::*;

    fn vector(length_bytes: usize, content: &[u8]) -> Vec<u8> {
        [&content.len().to_be_bytes()[size_of::<usize>() - length_bytes..], content].concat()
    }

    fn hello(name: &str) -> Vec<u8> {
        let names = vector(2, &[&[0][..], &vector(2, name.as_bytes())].concat());
        let extensions = vector(2, &[&[0, 23, 0, 0, 0, 0][..], &vector(2, &names)].concat());
        let body = [&[3; 34][..], &[0, 0, 2, 0x13, 1, 1, 0], &extensions].concat();
        [&[CLIENT_HELLO][..], &vector(3, &body)].concat()
    }

    #[test]
    fn toggling_twice_restores_any_bytes_and_an_ordinary_hello_is_left_alone() {
        assert_eq!(toggle(&hello("orderer.example.com")), hello("orderer.example.com"));
        let odd = hello("orderer.1");
        assert_ne!(toggle(&odd), odd);
        for position in 0..odd.len() {
            assert_eq!(toggle(&odd[..position]), &odd[..position]);
            for byte in 0..=u8::MAX {
                let mut altered = odd.clone();
                altered[position] = byte;
                assert_eq!(toggle(&toggle(&altered)), altered);
            }
        }
    }

    #[tokio::test]
    async fn a_stream_loses_no_byte_however_it_is_cut() {
        let records = |message: &[u8], size| -> Vec<u8> {
            message.chunks(size).flat_map(|fragment| [&[22, 3, 3][..], &vector(2, fragment)].concat()).collect()
        };
        let flight = |hello: &[u8], size| {
            [records(hello, size), vec![20, 3, 3, 0, 1, 1], records(hello, size), vec![23; 9]].concat()
        };
        let read = async |sent: &[u8], step| {
            let mut received = Vec::new();
            Masked::new(BufReader::with_capacity(step, sent)).read_to_end(&mut received).await.unwrap();
            received
        };
        let odd = hello("orderer.1");
        for (size, step) in [(999, 999), (999, 1), (7, 3), (52, 999)] {
            assert_eq!(read(&flight(&odd, size), step).await, flight(&toggle(&odd), size));
        }
        for unusable in [flight(&odd, 1), records(&odd[..40], 999), b"GET / HTTP/1.1".to_vec(), Vec::new()] {
            assert_eq!(read(&unusable, 5).await, unusable);
        }
    }
}
