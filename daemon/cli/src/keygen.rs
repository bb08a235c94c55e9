//! `amo keygen`.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;

use amo_config::key_file;
use anyhow::Result;

use super::Exit;

pub(super) fn run() -> Result<Exit> {
    let mut out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    // A file that the shell has just made is readable by all, under the usual umask. If it cannot
    // be changed, amod will say so.
    if out.metadata().is_ok_and(|it| it.is_file() && it.len() == 0) {
        let _ = out.set_permissions(Permissions::from_mode(0o600));
    }
    out.write_all(key_file::generate().as_bytes())?;
    Ok(Exit::Done)
}
