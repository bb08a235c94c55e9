//! The messages that `amo send` and `amo call` are given: an argument, a file, or lines.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::format;

/// How many messages may await their outcomes before no more input is read.
pub(super) const MAX_PENDING: usize = 1 << 16;
/// How far the end of a line that is too long is looked for. Input with none must not be read for ever.
const MAX_SKIPPED_BYTES: u64 = 256 << 20;

/// One message, or else the lines of standard input.
pub(super) struct Input(Option<Vec<u8>>);

impl Input {
    pub(super) fn new(
        message: Option<OsString>,
        file: Option<PathBuf>,
        limit: usize,
    ) -> Result<Self> {
        let read = |path: PathBuf| {
            read_file(&path, limit).with_context(|| format!("cannot read {path:?}"))
        };
        Ok(Self(file.map(read).transpose()?.or(message.map(OsString::into_vec))))
    }

    /// How many of its messages may await their outcomes.
    pub(super) fn max_pending(&self) -> usize {
        if self.0.is_some() { 1 } else { MAX_PENDING }
    }

    /// Gives `start` each message and its index, for as long as it returns true.
    pub(super) fn read(
        self,
        limit: impl Fn() -> usize,
        mut start: impl FnMut(u64, &[u8]) -> bool,
    ) -> io::Result<()> {
        let Some(message) = self.0 else { return read_lines(limit, start) };
        start(0, &message);
        Ok(())
    }
}

/// One byte over the limit is enough to be refused, so no more is read.
fn read_file(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let file: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut message = Vec::new();
    file.take(limit as u64 + 1).read_to_end(&mut message)?;
    Ok(message)
}

/// A line is the bytes up to a line feed, whatever they are.
fn read_lines(
    limit: impl Fn() -> usize,
    mut start: impl FnMut(u64, &[u8]) -> bool,
) -> io::Result<()> {
    let (mut input, mut line) = (io::stdin().lock(), Vec::new());
    for index in 0.. {
        line.clear();
        let limit = limit() + 1;
        if (&mut input).take(limit as u64).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        let is_cut = line.pop_if(|last| *last == b'\n').is_none() && line.len() == limit;
        // One that was cut is refused now, however long the rest of it takes to come.
        if !start(index, &line) {
            break;
        }
        if is_cut && !skip_line(&mut input)? {
            let skipped = format::bytes(MAX_SKIPPED_BYTES);
            return writeln!(
                io::stderr(),
                "amo: message {index} has no line feed in a further {skipped}, so no more input is read"
            );
        }
    }
    Ok(())
}

/// Returns whether the line ended within [`MAX_SKIPPED_BYTES`].
fn skip_line(input: &mut impl BufRead) -> io::Result<bool> {
    Ok((input.take(MAX_SKIPPED_BYTES + 1).skip_until(b'\n')? as u64) <= MAX_SKIPPED_BYTES)
}
