//! Generates cluster keys, and reads key files after checking that no other user has access.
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
    // If the file cannot be examined, loading it must fail. The daemon must not start with no key.
    Some(Path::new(&directory).join(CREDENTIAL)).filter(|path| path.try_exists().unwrap_or(true))
}

/// Reads the keys in a file.
pub fn load(path: &Path) -> Result<Vec<Key>> {
    Ok(read_naming_file(path)?.1)
}

/// Reads the keys in a file as text. Comments are removed, so that the text fits a reload request.
pub fn lines(path: &Path) -> Result<Zeroizing<String>> {
    Ok(keys::condense(&read_naming_file(path)?.0))
}

/// Calls [`read`], and adds the file's name to any error.
fn read_naming_file(path: &Path) -> Result<(Zeroizing<String>, Vec<Key>)> {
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
        mode & 0o007 == 0 && (mode & 0o070 == 0 || acl_admits_only_this_user(&file)),
        "other users can read or change it (its mode is {mode:04o}); run chmod 600 on it"
    );
    let text = text::read_secret(&file)?;
    let keys = keys::parse(&text).map_err(|problem| anyhow!(problem))?;
    Ok((text, keys))
}

/// systemd gives a service its credential as root's file, with an ACL entry for the service's
/// user. The group bits of such a file are the ACL's mask, and grant nothing.
fn acl_admits_only_this_user(file: &File) -> bool {
    const OWNER: u16 = 0x01;
    const USER: u16 = 0x02;
    const MASK: u16 = 0x10;
    let mut acl = [0; 1024];
    let Ok(len) = rustix::fs::fgetxattr(file, "system.posix_acl_access", &mut acl) else {
        return false;
    };
    let Some(entries) = acl[..len].strip_prefix(&2u32.to_le_bytes()) else { return false };
    let euid = rustix::process::geteuid().as_raw();
    entries.as_chunks().0.iter().all(|&[t0, t1, p0, p1, a, b, c, d]| {
        match u16::from_le_bytes([t0, t1]) {
            OWNER | MASK => true,
            USER if u32::from_le_bytes([a, b, c, d]) == euid => true,
            _ => [p0, p1] == [0, 0],
        }
    })
}
