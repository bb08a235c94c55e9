//! Reads text files in any of the encodings and line endings that editors use.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use zeroize::Zeroizing;

/// The size limits of a config file and of a key file.
const MAX_FILE_BYTES: usize = 1 << 20;
const MAX_SECRET_BYTES: usize = 64 << 10;

/// Reads a file in UTF-8 or UTF-16, with any line ending, as UTF-8 with line feeds.
pub fn read(path: &Path) -> io::Result<String> {
    read_from(File::open(path)?)
}

/// Like [`read`], for a file that is already open.
pub fn read_from(file: impl Read) -> io::Result<String> {
    decode(file, MAX_FILE_BYTES).map(|mut text| std::mem::take(&mut *text))
}

/// Like [`read_from`], for a small secret file. It leaves no copy of the contents in memory.
pub fn read_secret(file: impl Read) -> io::Result<Zeroizing<String>> {
    decode(file, MAX_SECRET_BYTES)
}

/// Reads and decodes a file. Every buffer is allocated at its full size, because growing one would
/// leave a copy of a secret in freed memory.
fn decode(file: impl Read, limit: usize) -> io::Result<Zeroizing<String>> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(limit + 2));
    if file.take(limit as u64 + 1).read_to_end(&mut bytes)? > limit {
        return Err(io::Error::other(format!("it is larger than {} KiB", limit >> 10)));
    }
    let (encoding, bom_len) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let buffer = || Zeroizing::new(String::with_capacity(3 * bytes.len() + 16));
    let (mut decoded, mut text) = (buffer(), buffer());
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let (_, _, malformed) = decoder.decode_to_string(&bytes[bom_len..], &mut decoded, true);
    for line in decoded.split_inclusive('\n') {
        let (line, end) = line.strip_suffix("\r\n").map_or((line, ""), |line| (line, "\n"));
        text.extend(line.chars().map(|c| if c == '\r' { '\n' } else { c }).chain(end.chars()));
    }
    match text.find(|c| c == '\0' || (malformed && c == char::REPLACEMENT_CHARACTER)) {
        Some(offset) => Err(io::Error::other(format!(
            "line {} is not {} text; save the file as UTF-8",
            line_at(&text, offset),
            encoding.name()
        ))),
        None => Ok(text),
    }
}

/// The number, from 1, of the line that holds the byte at `offset`.
pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}
