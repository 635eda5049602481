//! Slices of DER elements, which the parsing libraries do not hand out.

use x509_parser::asn1_rs::{Any, FromDer};

const SEQUENCE: u8 = 0x30;

pub struct Element<'a> {
    pub whole: &'a [u8],
    content: &'a [u8],
}

/// Splits the first element off the input. Its length must be in the shortest form.
pub fn take<'a>(input: &mut &'a [u8]) -> Option<Element<'a>> {
    let (rest, any) = Any::from_der(input).ok()?;
    let whole = &input[..input.len() - rest.len()];
    let header = if any.data.len() < 0x80 { 2 } else { 3 + any.data.len().ilog(256) as usize };
    *input = rest;
    (whole.len() == header + any.data.len()).then_some(Element { whole, content: any.data })
}

/// What is inside the sequence that the input starts with.
pub fn sequence_content(mut input: &[u8]) -> Option<&[u8]> {
    take(&mut input).filter(|element| element.whole.starts_with(&[SEQUENCE])).map(|element| element.content)
}
