//! The `.services` file, which lists each service's user for the next run of the daemon.
//!
//! After the version, each line is a uid, a space and a service. An entry is added by appending its
//! line, and removed by overwriting that line with spaces, which readers skip. The file is written
//! afresh only when it is mostly blank. It is never synced, since a reboot ends the listeners too.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::files::{FileId, beside};

/// The first line of the file: its version.
const VERSION: &str = "1\n";
/// Fewer blank bytes than this are not worth a rewrite.
const MIN_BLANK_BYTES: usize = 4096;

/// A service, and the uid that has it.
pub(super) type Entry = (String, u32);

/// Owns the file, and mirrors in it the entries that [`super::ServiceOwners`] gives it.
pub(super) struct ServiceFile {
    path: PathBuf,
    /// `None` until the file has first been written.
    file: Option<File>,
    /// Where each entry's line starts.
    offsets: BTreeMap<Entry, usize>,
    len: usize,
    blank_bytes: usize,
    /// A write has failed, so the file no longer matches `offsets`.
    is_stale: bool,
}

impl ServiceFile {
    /// Takes over the entries that the last run left.
    pub(super) fn open(path: PathBuf) -> Self {
        let text = read(&path).unwrap_or_default();
        let parse = |line: &str| {
            let (uid, service) = line.strip_suffix('\n')?.split_once(' ')?;
            Some(((service.into(), uid.parse().ok()?), 0))
        };
        let lines = text.strip_prefix(VERSION).unwrap_or_default().split_inclusive('\n');
        let offsets = lines.filter_map(parse).collect();
        let mut this = Self { path, file: None, offsets, len: 0, blank_bytes: 0, is_stale: true };
        this.rewrite();
        this
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.offsets.keys()
    }

    pub(super) fn add(&mut self, entry: &Entry) {
        let (line, offset) = (line(entry), self.len);
        self.offsets.insert(entry.clone(), offset);
        self.len += line.len();
        self.write_at(offset, &line);
    }

    pub(super) fn remove(&mut self, entry: &Entry) {
        let Some(offset) = self.offsets.remove(entry) else { return };
        let len = line(entry).len();
        self.blank_bytes += len;
        self.write_at(offset, &" ".repeat(len - 1));
    }

    /// Writes the file again if it has been removed or replaced. The caller must hold the socket's
    /// path, since the file that is there may otherwise be another daemon's.
    pub(super) fn restore(&mut self) {
        if self.is_displaced() {
            self.rewrite();
        }
    }

    /// Whether the file has been written, and its path no longer leads to it.
    pub(super) fn is_displaced(&self) -> bool {
        self.file.as_ref().is_some_and(|file| !FileId::is_at(file, &self.path))
    }

    fn write_at(&mut self, offset: usize, text: &str) {
        let write = |file: &File| file.write_all_at(text.as_bytes(), offset as u64).is_ok();
        self.is_stale = self.is_stale || !self.file.as_ref().is_some_and(write);
        let is_sparse = self.blank_bytes > MIN_BLANK_BYTES.max(self.len / 2);
        if (self.is_stale || is_sparse) && !self.is_displaced() {
            self.rewrite();
        }
    }

    fn rewrite(&mut self) {
        let mut text = VERSION.to_owned();
        for (entry, offset) in &mut self.offsets {
            *offset = text.len();
            text += &line(entry);
        }
        (self.len, self.blank_bytes) = (text.len(), 0);
        let written = replace(&self.path, &text);
        self.is_stale = written.is_err();
        match written {
            Ok(file) => self.file = Some(file),
            Err(error) => {
                tracing::warn!(%error, path = ?self.path, "cannot write the list of services, so after a restart another user could take one over");
            }
        }
    }
}

fn line((service, uid): &Entry) -> String {
    format!("{uid} {service}\n")
}

/// Reads the file only if it is this user's, since the socket's directory may be one that others
/// can write to, such as /tmp.
fn read(path: &Path) -> io::Result<String> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let (mut file, mut bytes) =
        (File::options().read(true).custom_flags(flags).open(path)?, Vec::new());
    if file.metadata()?.uid() == rustix::process::geteuid().as_raw() {
        file.read_to_end(&mut bytes)?;
    }
    // A write that was cut short may have split a character, in a line that is skipped anyway.
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn replace(path: &Path, text: &str) -> io::Result<File> {
    let draft = beside(path, "~");
    let _ = fs::remove_file(&draft);
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    file.write_all(text.as_bytes())?;
    fs::rename(draft, path)?;
    Ok(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(service: &str, uid: u32) -> Entry {
        (service.into(), uid)
    }

    /// What this thread has passed to `write` and its like.
    fn bytes_written() -> Option<usize> {
        let text = fs::read_to_string("/proc/thread-self/io").ok()?;
        text.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse().ok())
    }

    #[test]
    fn it_reads_a_released_daemons_file_and_skips_a_torn_line() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("services");
        fs::write(&path, b"1\n7 db\n1000 orders\n8 caf\xc3").unwrap();
        let mut file = ServiceFile::open(path.clone());
        assert!(file.entries().eq(&[entry("db", 7), entry("orders", 1000)]));
        file.remove(&entry("db", 7));
        file.add(&entry("new", 0));
        assert_eq!(fs::read_to_string(&path).unwrap(), "1\n    \n1000 orders\n0 new\n");
        assert!(ServiceFile::open(path).entries().eq(&[entry("new", 0), entry("orders", 1000)]));
    }

    #[test]
    fn a_change_costs_about_a_line_and_the_file_shrinks_again() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("services");
        let (mut file, before) = (ServiceFile::open(path.clone()), bytes_written());
        let entries: Vec<_> = (0..4000).map(|n| entry(&format!("service-{n:04}"), 0)).collect();
        entries.iter().for_each(|entry| file.add(entry));
        let full = fs::read(&path).unwrap().len();
        entries[1..].iter().for_each(|entry| file.remove(entry));
        match bytes_written().zip(before) {
            Some((after, before)) => assert!(after - before <= 3 * full, "{}", after - before),
            None => println!("SKIPPED the count of bytes, which needs /proc/thread-self/io"),
        }
        assert!(fs::read(&path).unwrap().len() < 2 * MIN_BLANK_BYTES);
        assert!(ServiceFile::open(path).entries().eq(&entries[..1]));
    }

    #[test]
    fn another_daemons_file_is_not_overwritten() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("services");
        let mut file = ServiceFile::open(path.clone());
        replace(&path, "1\n5 theirs\n").unwrap();
        for _ in 0..MIN_BLANK_BYTES {
            file.add(&entry("ours", 0));
            file.remove(&entry("ours", 0));
        }
        assert_eq!(fs::read_to_string(&path).unwrap(), "1\n5 theirs\n");
    }
}
