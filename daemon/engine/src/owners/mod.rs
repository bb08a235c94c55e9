//! Which user has each service, so that no other joins it or takes it over.
//!
//! A restart ends every listener for a moment. So the list is also in a file beside the socket,
//! and the next run keeps each service for its user until that one is back, or a time has passed.

mod service_file;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, eventfd};

use service_file::Entry;
use service_file::ServiceFile;

/// Held by all of one user's listeners on one service.
pub struct Claim {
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

pub struct ServiceOwners {
    table: BTreeMap<Entry, Tenure>,
    file: Option<ServiceFile>,
    /// When what is kept is let go.
    deadline: Option<Instant>,
    /// Rings when a claim has ended.
    bell: Arc<OwnedFd>,
}

impl ServiceOwners {
    pub fn new(path: Option<PathBuf>, hold: Duration) -> io::Result<Self> {
        let file = path.map(ServiceFile::open);
        let entries = file.iter().flat_map(ServiceFile::entries);
        let table: BTreeMap<_, _> = entries.map(|entry| (entry.clone(), Tenure::Kept)).collect();
        let deadline = (!table.is_empty()).then(|| Instant::now() + hold);
        let bell = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        Ok(Self { table, file, deadline, bell })
    }

    /// Why `uid` cannot have `service` to itself.
    pub fn obstacle(&self, service: &str, uid: u32) -> Option<String> {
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

    pub fn claim(&mut self, service: &str, uid: u32) -> Arc<Claim> {
        let key = (service.into(), uid);
        if let Some(Tenure::Listening(claim)) = self.table.get(&key)
            && let Some(claim) = claim.upgrade()
        {
            return claim;
        }
        let claim = Arc::new(Claim { bell: self.bell.clone() });
        if self.table.insert(key.clone(), Tenure::Listening(Arc::downgrade(&claim))).is_none() {
            self.file.iter_mut().for_each(|file| file.add(&key));
        }
        claim
    }

    /// When `remove_expired` must next be called, even if the descriptor is not readable.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Writes the file again if it has been removed or replaced. The caller must hold the socket's
    /// path, since the file that is there may otherwise be another daemon's.
    pub fn restore_file(&mut self) {
        self.file.iter_mut().for_each(ServiceFile::restore);
    }

    /// Whether the file has been removed or replaced since it was written.
    pub fn is_file_displaced(&self) -> bool {
        self.file.as_ref().is_some_and(ServiceFile::is_displaced)
    }

    /// Forgets the claims that have ended.
    pub fn remove_expired(&mut self) {
        let has_rung = rustix::io::read(&self.bell, &mut [0; 8]).is_ok();
        if self.deadline.take_if(|deadline| *deadline <= Instant::now()).is_none() && !has_rung {
            return;
        }
        self.table.retain(|entry, tenure| {
            let is_held = match tenure {
                Tenure::Listening(claim) => claim.strong_count() > 0,
                Tenure::Kept => self.deadline.is_some(),
            };
            self.file.iter_mut().filter(|_| !is_held).for_each(|file| file.remove(entry));
            is_held
        });
    }
}

impl AsFd for ServiceOwners {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
