//! Which user has each service, so that no other joins it or takes it over.
//!
//! A restart ends every listener for a moment. So the list is also in a file beside the socket,
//! and the next run keeps each service for its user until that one is back, or a time has passed.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, eventfd};

use super::socket::beside;

/// The first line of the file: its version.
const VERSION: &str = "1\n";

/// Held by all of one user's listeners on one service.
pub(super) struct Claim {
    bell: Arc<OwnedFd>,
}

impl Drop for Claim {
    fn drop(&mut self) {
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
    }
}

enum Tenure {
    Listening(Weak<Claim>),
    /// From the last run.
    Kept,
}

pub(super) struct Owners {
    /// By service and uid.
    table: BTreeMap<(String, u32), Tenure>,
    path: Option<PathBuf>,
    /// When what is kept is let go.
    pub(super) deadline: Option<Instant>,
    /// Rings when a claim has ended.
    bell: Arc<OwnedFd>,
}

impl Owners {
    pub(super) fn new(path: Option<PathBuf>, hold: Duration) -> io::Result<Self> {
        let text = path.as_deref().and_then(|path| read(path).ok()).unwrap_or_default();
        let entry = |line: &str| {
            let (uid, service) = line.split_once(' ')?;
            Some(((service.into(), uid.parse().ok()?), Tenure::Kept))
        };
        let lines = text.strip_prefix(VERSION).unwrap_or_default().lines();
        let table: BTreeMap<_, _> = lines.filter_map(entry).collect();
        let deadline = (!table.is_empty()).then(|| Instant::now() + hold);
        let bell = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        Ok(Self { table, path, deadline, bell })
    }

    /// Why `uid` cannot have `service` to itself.
    pub(super) fn obstacle(&self, service: &str, uid: u32) -> Option<String> {
        let mut all = self.table.range((service.into(), 0)..=(service.into(), u32::MAX));
        all.find_map(|(&(_, other), tenure)| match tenure {
            _ if other == uid => None,
            Tenure::Listening(claim) => (claim.strong_count() > 0).then(|| {
                format!(
                    "user {other} is listening on {service:?}; choose another name, or give the \
                     service a rule with shared = true"
                )
            }),
            Tenure::Kept => Some(format!(
                "user {other} was listening on {service:?} when the daemon last ran; choose \
                 another name, or wait until service_hold has passed"
            )),
        })
    }

    pub(super) fn claim(&mut self, service: &str, uid: u32) -> Arc<Claim> {
        let key = (service.into(), uid);
        if let Some(Tenure::Listening(claim)) = self.table.get(&key)
            && let Some(claim) = claim.upgrade()
        {
            return claim;
        }
        let claim = Arc::new(Claim { bell: self.bell.clone() });
        if self.table.insert(key, Tenure::Listening(Arc::downgrade(&claim))).is_none() {
            self.save();
        }
        claim
    }

    /// Forgets the claims that have ended.
    pub(super) fn sweep(&mut self) {
        let has_rung = rustix::io::read(&self.bell, &mut [0; 8]).is_ok();
        if self.deadline.take_if(|deadline| *deadline <= Instant::now()).is_none() && !has_rung {
            return;
        }
        let before = self.table.len();
        self.table.retain(|_, tenure| match tenure {
            Tenure::Listening(claim) => claim.strong_count() > 0,
            Tenure::Kept => self.deadline.is_some(),
        });
        if self.table.len() < before {
            self.save();
        }
    }

    fn save(&self) {
        let Some(path) = &self.path else { return };
        let lines = self.table.keys().map(|(service, uid)| format!("{uid} {service}\n"));
        if let Err(error) = write(path, &lines.fold(VERSION.to_owned(), |text, line| text + &line))
        {
            tracing::warn!(%error, ?path, "cannot write the list of services, so after a restart another user could take one over");
        }
    }
}

impl AsFd for Owners {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}

/// The socket's directory may be one that others can write to, such as /tmp.
fn read(path: &Path) -> io::Result<String> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let (mut file, mut text) =
        (File::options().read(true).custom_flags(flags).open(path)?, String::new());
    if file.metadata()?.uid() == rustix::process::geteuid().as_raw() {
        file.read_to_string(&mut text)?;
    }
    Ok(text)
}

/// It need not reach the disk: a reboot ends the listeners too.
fn write(path: &Path, text: &str) -> io::Result<()> {
    let draft = beside(path, "~");
    let _ = fs::remove_file(&draft);
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    file.write_all(text.as_bytes())?;
    fs::rename(draft, path)
}
