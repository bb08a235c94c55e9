//! Noticing that the socket's files have been removed or moved, with no polling while they stay.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;

/// How long after a change the files are checked, so that an `rm -r` can finish first.
const SETTLE_DELAY: Duration = Duration::from_millis(250);
/// How often they are checked while they cannot be restored, or cannot be watched.
const POLL_PERIOD: Duration = Duration::from_secs(1);

/// Tells the control thread when to check some files.
///
/// It watches the files themselves and not their directory's entries, so that other programs' work
/// in a directory such as /tmp does not wake the daemon.
pub(super) struct FileWatch {
    /// `None` if the kernel has refused one, as at `fs.inotify.max_user_instances`.
    inotify: Option<OwnedFd>,
    watches: Vec<i32>,
    files: Vec<PathBuf>,
    deadline: Option<Instant>,
}

impl FileWatch {
    /// The first check is due at once.
    pub(super) fn new(files: Vec<PathBuf>) -> Self {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).inspect_err(
            |error| tracing::info!(%error, "cannot use inotify, so the socket's path is checked every second"),
        );
        Self { inotify: inotify.ok(), watches: Vec::new(), files, deadline: Some(Instant::now()) }
    }

    /// When this is readable, or the deadline has passed, call [`Self::is_due`].
    pub(super) fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.inotify.as_ref().map(AsFd::as_fd)
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Whether to check the files now. The caller then calls [`Self::rearm`].
    pub(super) fn is_due(&mut self, now: Instant) -> bool {
        if self.drain() {
            self.deadline.get_or_insert(now + SETTLE_DELAY);
        }
        self.deadline.take_if(|deadline| *deadline <= now).is_some()
    }

    /// Watches whatever the paths now lead to. `are_in_place` is asked after that, so that no
    /// change goes unseen in between.
    pub(super) fn rearm(&mut self, now: Instant, are_in_place: impl FnOnce() -> bool) {
        let is_watching = self.add_watches();
        self.drain();
        self.deadline = (!is_watching || !are_in_place()).then_some(now + POLL_PERIOD);
    }

    /// Returns whether every file that exists is watched.
    fn add_watches(&mut self) -> bool {
        let Some(inotify) = &self.inotify else { return false };
        let (old, mut is_watching) = (std::mem::take(&mut self.watches), true);
        for file in &self.files {
            // Unlinking a file that is still open changes only its count of links: an attribute.
            match inotify::add_watch(inotify, file, WatchFlags::ATTRIB | WatchFlags::MOVE_SELF) {
                Ok(watch) => self.watches.push(watch),
                Err(error) => is_watching &= error == Errno::NOENT,
            }
            // A directory cannot be removed before its files are, but it can be renamed.
            let watch = |it: &Path| inotify::add_watch(inotify, it, WatchFlags::MOVE_SELF).ok();
            self.watches.extend(file.ancestors().skip(1).filter_map(watch));
        }
        for watch in old.into_iter().filter(|watch| !self.watches.contains(watch)) {
            let _ = inotify::remove_watch(inotify, watch);
        }
        is_watching
    }

    /// Discards the events that are waiting. Returns whether there were any.
    fn drain(&self) -> bool {
        let Some(inotify) = &self.inotify else { return false };
        std::iter::from_fn(|| rustix::io::read(inotify, &mut [0; 1024]).ok()).count() > 0
    }
}
