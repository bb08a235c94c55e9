//! Text files as editors really save them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The largest file read.
const MAX_FILE: u64 = 1 << 20;

/// Reads a file in UTF-8 or UTF-16, with any line ending, as UTF-8 with line feeds.
pub fn read(path: &Path) -> io::Result<String> {
    read_from(File::open(path)?)
}

/// [`read`] for a file that is open already.
pub fn read_from(file: impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    if file.take(MAX_FILE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE {
        return Err(io::Error::other("it is larger than 1 MiB"));
    }
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.find(|c| c == '\0' || (malformed && c == char::REPLACEMENT_CHARACTER)) {
        Some(offset) => Err(io::Error::other(format!(
            "line {} is not {} text; save the file as UTF-8",
            line_at(&text, offset),
            encoding.name()
        ))),
        None => Ok(text),
    }
}

pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}
