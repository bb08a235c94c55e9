//! Which user has each service, so that no other user joins it or takes it over.
//!
//! A restart ends every listener for a moment. So the list is also in a file beside the socket,
//! and the next run keeps each service for its user until that user is back, or `service_hold`
//! has passed.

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

/// Keeps a service for a user until it is dropped. All of that user's listeners on the service
/// share it.
pub(crate) struct ServiceLease {
    lease_ended: Arc<OwnedFd>,
}

impl Drop for ServiceLease {
    fn drop(&mut self) {
        let _ = rustix::io::write(&self.lease_ended, &1u64.to_ne_bytes());
    }
}

enum Ownership {
    Listening(Weak<ServiceLease>),
    /// The user had the service in the last run, and has not come back yet.
    Reserved,
}

/// Owns the table of services and their users, and its file. The attach handler checks it and adds
/// to it. The control thread calls [`remove_expired`](Self::remove_expired) when the descriptor is
/// readable, and at the deadline.
pub struct ServiceOwners {
    table: BTreeMap<Entry, Ownership>,
    file: Option<ServiceFile>,
    /// When the reservations from the last run end.
    deadline: Option<Instant>,
    /// An eventfd that is readable once a lease has ended.
    lease_ended: Arc<OwnedFd>,
}

impl ServiceOwners {
    /// Reserves the services in the file at `path`, for the time `hold`.
    pub(crate) fn new(path: Option<PathBuf>, hold: Duration) -> io::Result<Self> {
        let file = path.map(ServiceFile::open);
        let entries = file.iter().flat_map(ServiceFile::entries);
        let table: BTreeMap<_, _> =
            entries.map(|entry| (entry.clone(), Ownership::Reserved)).collect();
        let deadline = (!table.is_empty()).then(|| Instant::now() + hold);
        let lease_ended = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        Ok(Self { table, file, deadline, lease_ended })
    }

    /// Why `uid` cannot have `service` to itself, if another user has it.
    pub(crate) fn conflict(&self, service: &str, uid: u32) -> Option<String> {
        let mut all = self.table.range((service.into(), 0)..=(service.into(), u32::MAX));
        all.find_map(|(&(_, other), ownership)| match ownership {
            _ if other == uid => None,
            Ownership::Listening(lease) => (lease.strong_count() > 0).then(|| {
                format!(
                    "user {other} is listening on {service:?}; choose another name, or give the \
                     service a rule with shared = true"
                )
            }),
            Ownership::Reserved => Some(format!(
                "user {other} was listening on {service:?} when the daemon last ran; choose \
                 another name, or wait until service_hold has passed"
            )),
        })
    }

    /// Records that `uid` has `service`.
    pub(crate) fn lease(&mut self, service: &str, uid: u32) -> Arc<ServiceLease> {
        let key = (service.into(), uid);
        if let Some(Ownership::Listening(lease)) = self.table.get(&key)
            && let Some(lease) = lease.upgrade()
        {
            return lease;
        }
        let lease = Arc::new(ServiceLease { lease_ended: self.lease_ended.clone() });
        if self.table.insert(key.clone(), Ownership::Listening(Arc::downgrade(&lease))).is_none() {
            self.file.iter_mut().for_each(|file| file.add(&key));
        }
        lease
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

    /// Forgets the leases and the reservations that have ended.
    pub fn remove_expired(&mut self) {
        let has_lease_ended = rustix::io::read(&self.lease_ended, &mut [0; 8]).is_ok();
        if self.deadline.take_if(|deadline| *deadline <= Instant::now()).is_none()
            && !has_lease_ended
        {
            return;
        }
        self.table.retain(|entry, ownership| {
            let is_held = match ownership {
                Ownership::Listening(lease) => lease.strong_count() > 0,
                Ownership::Reserved => self.deadline.is_some(),
            };
            self.file.iter_mut().filter(|_| !is_held).for_each(|file| file.remove(entry));
            is_held
        });
    }
}

impl AsFd for ServiceOwners {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.lease_ended.as_fd()
    }
}
