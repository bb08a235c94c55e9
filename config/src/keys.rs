//! Cluster keys as text: `amo1-`, then in hexadecimal the key's 32 bytes and their CRC-32.

use amo_proto::{Key, Keyring};
use data_encoding::HEXLOWER_PERMISSIVE as HEX;
use zeroize::Zeroizing;

/// The start of every key. The `1` is the version of the text format.
const PREFIX: &str = "amo1-";
const ENCODED_BYTES: usize = Key::SIZE + 4;
const HEX_DIGITS: usize = 2 * ENCODED_BYTES;
/// [`redact`] takes a run of this many hexadecimal digits for a key, or for a part of one.
const MIN_REDACTED_DIGITS: usize = 24;

/// Formats a key as a line of a key file, with its line feed.
pub fn format(key: &[u8; Key::SIZE]) -> Zeroizing<String> {
    let mut line = Zeroizing::new(String::with_capacity(PREFIX.len() + HEX_DIGITS + 1));
    line.push_str(PREFIX);
    HEX.encode_append(key, &mut line);
    HEX.encode_append(&crc32fast::hash(key).to_be_bytes(), &mut line);
    line.push('\n');
    line
}

/// Parses the keys in a file's text, in order. An error quotes none of the text.
pub fn parse(text: &str) -> Result<Vec<Key>, String> {
    // Growing the vector would leave copies of keys in freed memory.
    let mut keys = Vec::with_capacity(Keyring::MAX_KEYS);
    for (line, number) in key_lines(text) {
        let key = parse_line(line).map_err(|problem| format!("line {number} {problem}"))?;
        if keys.contains(&key) {
            continue;
        }
        if keys.len() == Keyring::MAX_KEYS {
            return Err(format!("it has more than {} keys; remove the old ones", keys.len()));
        }
        keys.push(key);
    }
    if keys.is_empty() {
        return Err("it has no key; make one with `amo keygen`".into());
    }
    Ok(keys)
}

/// Removes the comments, blank lines and repeated keys from a text that [`parse`] accepts.
pub fn condense(text: &str) -> Zeroizing<String> {
    let mut lines = Zeroizing::new(String::with_capacity(text.len() + 1));
    for (line, _) in key_lines(text) {
        if !lines.lines().any(|earlier| earlier.eq_ignore_ascii_case(line)) {
            lines.extend([line, "\n"]);
        }
    }
    lines
}

/// The lines that are neither blank nor comments, each with its line number.
fn key_lines(text: &str) -> impl Iterator<Item = (&str, usize)> {
    let is_blank = |c: char| c.is_whitespace() || c == '\u{feff}' || c == '\u{200b}';
    let lines = text
        .lines()
        .map(move |line| line.split('#').next().unwrap_or_default().trim_matches(is_blank));
    lines.zip(1..).filter(|(line, _)| !line.is_empty())
}

fn parse_line(line: &str) -> Result<Key, String> {
    let Some(digits) = line.strip_prefix(PREFIX) else {
        let version = line.strip_prefix("amo").and_then(|rest| rest.split_once('-'));
        return Err(match version.and_then(|(version, _)| version.parse::<u8>().ok()) {
            Some(version) => format!("has a key of version {version}; upgrade amod to read it"),
            None => format!("does not start with {PREFIX}; write what `amo keygen` prints"),
        });
    };
    let mut bytes = Zeroizing::new([0; ENCODED_BYTES]);
    if digits.len() != HEX_DIGITS || HEX.decode_mut(digits.as_bytes(), &mut *bytes).is_err() {
        return Err(format!(
            "does not have just {HEX_DIGITS} hexadecimal digits after {PREFIX}; copy the whole key \
             again, onto a line of its own"
        ));
    }
    let (key, checksum) = bytes.split_first_chunk().expect("it is longer than a key");
    if crc32fast::hash(key).to_be_bytes() != checksum {
        return Err("has a key that fails its checksum; copy it again".into());
    }
    Ok(Key::from_bytes(key))
}

/// Hides anything that looks like a key in an error message. Errors quote the user's input, and the
/// user may have pasted a key in the wrong place.
pub fn redact(message: &str) -> String {
    let mut redacted = String::new();
    for piece in message.split_inclusive(|c: char| !c.is_ascii_hexdigit()) {
        let end = piece.trim_start_matches(|c: char| c.is_ascii_hexdigit());
        let is_key = piece.len() - end.len() >= MIN_REDACTED_DIGITS;
        redacted.extend(if is_key { ["(hidden)", end] } else { ["", piece] });
    }
    redacted
}

/// Whether the text looks like a cluster key. Users paste one where a file's name belongs.
pub(crate) fn is_key(text: &str) -> bool {
    text.trim().starts_with(PREFIX) && redact(text) != text
}
