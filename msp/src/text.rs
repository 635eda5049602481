//! Text and PEM. Files are read forgivingly; PEM from a config or a client is read no more forgivingly than a peer
//! reads it.

use pem::Pem;

use crate::Error;

pub const CERTIFICATE: &str = "CERTIFICATE";
pub const CRL: &str = "X509 CRL";
const BEGIN: &str = "-----BEGIN ";
const END: &str = "-----END ";
const DASHES: &str = "-----";

/// A text file's content, whether it was saved as UTF-8 or UTF-16, with or without a byte order mark. Every line
/// ending becomes `\n`.
pub fn decode_text(file: &[u8]) -> Result<String, Error> {
    let text = match file {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err("the file is UTF-32".to_owned()),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0, ..] => utf16(file, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f, ..] => utf16(file, u16::from_be_bytes),
        _ => str::from_utf8(file).map(str::to_owned).map_err(|error| {
            let line = 1 + file[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            format!("line {line} is not UTF-8 text")
        }),
    };
    let text = text.map_err(|problem| Error::Format(format!("{problem}; save it as UTF-8")))?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(file: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd) = file.as_chunks();
    let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok();
    text.filter(|_| odd.is_empty()).ok_or_else(|| "the file is damaged UTF-16".to_owned())
}

/// Every PEM block of a file, whatever text and indentation surround them. Empty if the file is not PEM at all.
pub fn file_blocks(file: &[u8]) -> Result<Vec<Pem>, Error> {
    // Notes around the blocks may be in any encoding.
    let text = decode_text(file).unwrap_or_else(|_| String::from_utf8_lossy(file).into_owned());
    if text.contains("Proc-Type: 4,ENCRYPTED") || text.contains("-----BEGIN ENCRYPTED ") {
        return Err(Error::Key("the private key is encrypted; decrypt it with `openssl pkey`".into()));
    }
    let lines: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    let damaged = |problem| Error::Format(format!("a PEM block is damaged ({problem}); copy the file again, whole"));
    if text.matches(BEGIN).count() > text.matches(END).count() {
        return Err(damaged("it has no END line".to_owned()));
    }
    pem::parse_many(lines.join("\n")).map_err(|error| damaged(error.to_string().escape_debug().to_string()))
}

/// The contents of the blocks whose label ends with `label`. There must be one.
pub fn file_contents(file: &[u8], label: &str) -> Result<Vec<Vec<u8>>, Error> {
    let (wanted, others): (Vec<_>, Vec<_>) = file_blocks(file)?.into_iter().partition(|b| b.tag().ends_with(label));
    if !wanted.is_empty() {
        return Ok(wanted.into_iter().map(Pem::into_contents).collect());
    }
    let found = match (others.first(), file) {
        (Some(other), _) => {
            format!("found {} instead; check that it is the right file", crate::error::quoted(other.tag()))
        }
        (None, []) => "it is empty".to_owned(),
        (None, [0x30, 0x80..=0x84, ..]) => "it looks like DER; convert it with `openssl` and `-inform DER`".to_owned(),
        (None, _) => format!("no line reads {BEGIN}{label}{DASHES}"),
    };
    Err(Error::Format(format!("no PEM {label}: {found}")))
}

/// The content of the first block, under any label. Where Go would skip a broken block and try the next, this fails.
pub fn first_block(bytes: &[u8]) -> Result<Vec<u8>, Error> {
    strict_first_block(&String::from_utf8_lossy(bytes)).ok_or_else(|| {
        Error::Format(
            "no well-formed PEM block: it needs plain text with no byte order mark, and BEGIN and END lines of their own"
                .into(),
        )
    })
}

fn strict_first_block(text: &str) -> Option<Vec<u8>> {
    fn label(rest_of_line: &str) -> Option<(&str, &str)> {
        let (line, rest) = match rest_of_line.split_once('\n') {
            Some((line, rest)) => (line.strip_suffix('\r').unwrap_or(line), rest),
            None => (rest_of_line, ""),
        };
        Some((line.trim_end_matches([' ', '\t']).strip_suffix(DASHES)?, rest))
    }
    let (before, closing) = text.split_once(&format!("\n{END}"))?;
    let (preamble, opening) = before.rsplit_once(BEGIN)?;
    let (name, body) = label(opening)?;
    if !(preamble.is_empty() || preamble.ends_with('\n')) || label(closing)?.0 != name {
        return None;
    }
    let lines = body.split('\n').skip_while(|header| header.contains(':'));
    let base64: String = lines.flat_map(str::chars).filter(|c| !matches!(c, ' ' | '\t' | '\r')).collect();
    if !base64.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/=".contains(&byte)) {
        return None;
    }
    pem::parse(format!("{BEGIN}X{DASHES}\n{base64}\n{END}X{DASHES}")).ok().map(Pem::into_contents)
}

/// PEM, byte for byte as Go writes it.
pub fn to_pem(label: &str, der: &[u8]) -> String {
    pem::encode_config(&Pem::new(label, der), pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF))
}
