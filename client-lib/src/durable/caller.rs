//! Telling apart the threads and tasks that share a stream.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// One thread or task.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Caller {
    Thread(u64),
    /// A task of tokio's, or of a binding's event loop.
    Task(u64),
}

impl Caller {
    /// The tokio task that is running, or else this thread.
    #[inline]
    pub(crate) fn current() -> Self {
        static NEXT_THREAD: AtomicU64 = AtomicU64::new(0);
        thread_local! {
            static THREAD: u64 = NEXT_THREAD.fetch_add(1, Relaxed);
        }
        #[cfg(feature = "tokio")]
        if let Some(task) = tokio::task::try_id() {
            use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
            // tokio does not give out the number itself.
            return Self::Task(BuildHasherDefault::<DefaultHasher>::new().hash_one(task));
        }
        Self::Thread(THREAD.with(|id| *id))
    }
}
