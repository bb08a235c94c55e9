//! Where the daemon's socket is.

use std::env;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The environment variable that names the socket.
pub const SOCKET_VARIABLE: &str = "AMO_SOCKET";

const SYSTEM_SOCKET: &str = "/run/amo/amo.sock";

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// The socket that the environment names.
pub fn named_socket() -> Option<PathBuf> {
    variable(SOCKET_VARIABLE)
}

fn user_sockets() -> Vec<PathBuf> {
    let uid = rustix::process::geteuid();
    if uid.is_root() {
        return Vec::new();
    }
    let runtime = variable("XDG_RUNTIME_DIR").filter(|directory| is_private(directory));
    let fallback = PathBuf::from(format!("/tmp/amo-{}", uid.as_raw()));
    let directories = runtime.map(|directory| directory.join("amo")).into_iter().chain([fallback]);
    directories.map(|directory| directory.join("amo.sock")).collect()
}

/// Where this user's daemon puts its socket, unless it is told otherwise.
pub fn default_socket() -> PathBuf {
    user_sockets().into_iter().next().unwrap_or_else(|| SYSTEM_SOCKET.into())
}

/// Where a client looks, in order: at this user's own daemon, then at the system's.
pub fn search_path() -> Vec<PathBuf> {
    if let Some(named) = named_socket() {
        return vec![named];
    }
    // Anyone can make a directory in /tmp, and so pose as this user's daemon.
    let is_foreign =
        |socket: &Path| socket.parent().is_some_and(|dir| dir.exists() && !is_private(dir));
    user_sockets()
        .into_iter()
        .filter(|socket| !is_foreign(socket))
        .chain([SYSTEM_SOCKET.into()])
        .collect()
}

/// Whether only this user can write to a directory.
pub fn is_private(directory: &Path) -> bool {
    directory.symlink_metadata().is_ok_and(|metadata| {
        metadata.uid() == rustix::process::geteuid().as_raw() && metadata.mode() & 0o022 == 0
    })
}
