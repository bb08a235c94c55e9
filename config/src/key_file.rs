//! Key files: making a key, and reading a file that nobody else can.
//!
//! This is for amo's own programs, and may change in any release.

use std::fs::File;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use amo_proto::Key;
use anyhow::{Context, Result, anyhow, ensure};
use zeroize::Zeroizing;

use crate::{keys, text};

/// The name of the systemd credential.
const CREDENTIAL: &str = "amo.key";

/// A new key, as a line of a key file.
pub fn generate() -> Zeroizing<String> {
    let mut key = Zeroizing::new([0; Key::SIZE]);
    getrandom::fill(&mut *key).expect("the kernel gives random bytes");
    keys::format(&key)
}

/// The key file that systemd has passed, if it has.
pub fn credential() -> Option<PathBuf> {
    let directory = std::env::var_os("CREDENTIALS_DIRECTORY").filter(|it| !it.is_empty())?;
    // One that cannot be examined must be an error later, not a daemon with no key.
    Some(Path::new(&directory).join(CREDENTIAL)).filter(|path| path.try_exists().unwrap_or(true))
}

/// The keys in a file.
pub fn load(path: &Path) -> Result<Vec<Key>> {
    Ok(checked(path)?.1)
}

/// The same as text, without the comments, so that they fit a request.
pub fn lines(path: &Path) -> Result<Zeroizing<String>> {
    Ok(keys::condense(&checked(path)?.0))
}

fn checked(path: &Path) -> Result<(Zeroizing<String>, Vec<Key>)> {
    read(path).with_context(|| keys::redact(&format!("cannot use the key file {path:?}")))
}

fn read(path: &Path) -> Result<(Zeroizing<String>, Vec<Key>)> {
    // Opening a named pipe would wait for its writer.
    let file = File::options()
        .read(true)
        .custom_flags(rustix::fs::OFlags::NONBLOCK.bits() as i32)
        .open(path)?;
    let metadata = file.metadata()?;
    ensure!(metadata.is_file(), "it is not a regular file; save the key in one");
    let mode = metadata.mode() & 0o777;
    ensure!(
        mode & 0o007 == 0 && (mode & 0o070 == 0 || acl_admits_only_us(&file)),
        "other users can read or change it (its mode is {mode:04o}); run chmod 600 on it"
    );
    let text = text::read_secret(&file)?;
    let keys = keys::parse(&text).map_err(|problem| anyhow!(problem))?;
    Ok((text, keys))
}

/// systemd gives a service its credential as root's file, with an ACL entry for the service's
/// user. The group bits of such a file are the ACL's mask, and grant nothing.
fn acl_admits_only_us(file: &File) -> bool {
    const OWNER: u16 = 0x01;
    const USER: u16 = 0x02;
    const MASK: u16 = 0x10;
    let mut acl = [0; 1024];
    let Ok(len) = rustix::fs::fgetxattr(file, "system.posix_acl_access", &mut acl) else {
        return false;
    };
    let Some(entries) = acl[..len].strip_prefix(&2u32.to_le_bytes()) else { return false };
    let us = rustix::process::geteuid().as_raw();
    entries.as_chunks().0.iter().all(|&[t0, t1, p0, p1, a, b, c, d]| {
        match u16::from_le_bytes([t0, t1]) {
            OWNER | MASK => true,
            USER if u32::from_le_bytes([a, b, c, d]) == us => true,
            _ => [p0, p1] == [0, 0],
        }
    })
}
