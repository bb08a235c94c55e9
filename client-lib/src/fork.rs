//! What a fork does to handles: in the child they are inert, and hold nothing open.
//!
//! A child that wrote to its parent's rings would be their second writer, and one that kept its
//! parent's sockets would hide the parent's death from the daemon.

use std::cell::Cell;
use std::io;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use slab::Slab;

/// The handle was made by another process, of which this one is a fork.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Forked;

/// A number that identifies this process, and reads as zero in a new child. A pid would cost a
/// system call, and can be the same in another namespace.
static PROCESS_NUMBER: LazyLock<&AtomicU64> = LazyLock::new(|| {
    // SAFETY: the handlers are plain functions, and `in_child` only closes descriptors and unlocks.
    unsafe { libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child)) };
    wipe_on_fork_word().unwrap_or_else(|| Box::leak(Box::default()))
});

/// A word that the kernel clears in a child, even after a `clone` that runs no fork handler.
fn wipe_on_fork_word() -> Option<&'static AtomicU64> {
    let (len, access) = (size_of::<AtomicU64>(), ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: a new mapping aliases nothing, is aligned and zeroed, and is never unmapped.
    unsafe {
        let page = mm::mmap_anonymous(std::ptr::null_mut(), len, access, MapFlags::PRIVATE).ok()?;
        let _ = mm::madvise(page, len, Advice::LinuxWipeOnFork);
        Some(AtomicU64::from_ptr(page.cast()))
    }
}

/// The process that made a handle. A handle keeps one, to tell whether it is now used in a fork.
#[derive(Clone, Copy, Debug)]
pub struct OwnerProcess {
    current: &'static AtomicU64,
    number: u64,
}

impl OwnerProcess {
    /// The calling process.
    pub fn current() -> Self {
        // A child inherits this, and so takes a number that no ancestor has.
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let _ = PROCESS_NUMBER.compare_exchange(0, NEXT.fetch_add(1, Relaxed), Relaxed, Relaxed);
        Self { current: *PROCESS_NUMBER, number: PROCESS_NUMBER.load(Relaxed) }
    }

    /// Whether the caller is in a fork of the owner.
    #[inline]
    pub fn is_forked(self) -> bool {
        self.current.load(Relaxed) != self.number
    }

    #[inline]
    pub(crate) fn check(self) -> Result<(), Forked> {
        if self.is_forked() { Err(Forked) } else { Ok(()) }
    }
}

/// The descriptors that a forked child closes. No fork happens while the registry is locked.
pub(crate) struct DescriptorRegistry {
    owner: Option<OwnerProcess>,
    descriptors: Slab<RawFd>,
}

impl DescriptorRegistry {
    /// Lock the registry before opening a descriptor, so that no child gets one that is not yet
    /// listed.
    pub(crate) fn lock() -> MutexGuard<'static, Self> {
        static REGISTRY: Mutex<DescriptorRegistry> =
            Mutex::new(DescriptorRegistry { owner: None, descriptors: Slab::new() });
        let here = OwnerProcess::current();
        let mut this = REGISTRY.lock().unwrap_or_else(PoisonError::into_inner);
        if this.owner.replace(here).is_some_and(OwnerProcess::is_forked) {
            this.descriptors.clear();
        }
        this
    }

    /// Lists a descriptor. The result must not be dropped until the registry is unlocked.
    pub(crate) fn register<T: AsFd>(&mut self, inner: T) -> CloseOnFork<T> {
        let key = self.descriptors.insert(inner.as_fd().as_raw_fd());
        CloseOnFork { inner: Some(inner), key, owner: OwnerProcess::current() }
    }
}

thread_local! {
    /// Holds the registry's lock while this thread forks. It has no destructor, so it can always be
    /// reached.
    static FORKING: Cell<Option<ManuallyDrop<MutexGuard<'static, DescriptorRegistry>>>> =
        const { Cell::new(None) };
}

extern "C" fn before_fork() {
    FORKING.set(Some(ManuallyDrop::new(DescriptorRegistry::lock())));
}

extern "C" fn in_parent() {
    drop(FORKING.take().map(ManuallyDrop::into_inner));
}

extern "C" fn in_child() {
    PROCESS_NUMBER.store(0, Relaxed);
    if let Some(mut registry) = FORKING.take().map(ManuallyDrop::into_inner) {
        for descriptor in registry.descriptors.drain() {
            // SAFETY: it is open, and in this process its owner neither uses it nor closes it.
            unsafe { rustix::io::close(descriptor) };
        }
    }
}

/// Owns a descriptor that is closed in a forked child, as `O_CLOEXEC` closes one at an `exec`.
#[derive(Debug)]
pub struct CloseOnFork<T> {
    inner: Option<T>,
    key: usize,
    owner: OwnerProcess,
}

impl<T: AsFd> CloseOnFork<T> {
    /// Opens a descriptor and registers it. No fork happens meanwhile, so `open` must be quick.
    pub fn open(open: impl FnOnce() -> io::Result<T>) -> io::Result<Self> {
        let mut registry = DescriptorRegistry::lock();
        Ok(registry.register(open()?))
    }
}

impl<T: AsFd> AsFd for CloseOnFork<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        (**self).as_fd()
    }
}

impl CloseOnFork<OwnedFd> {
    pub(crate) fn into<T: From<OwnedFd> + AsFd>(mut self) -> CloseOnFork<T> {
        CloseOnFork { inner: self.inner.take().map(T::from), key: self.key, owner: self.owner }
    }
}

impl<T> Deref for CloseOnFork<T> {
    type Target = T;
    fn deref(&self) -> &T {
        self.inner.as_ref().expect("it is taken only when this ends")
    }
}

impl<T> Drop for CloseOnFork<T> {
    fn drop(&mut self) {
        let Some(inner) = self.inner.take() else { return };
        if self.owner.is_forked() {
            // The fork handler has closed the descriptor, and its number may now be another file's.
            return std::mem::forget(inner);
        }
        let mut registry = DescriptorRegistry::lock();
        registry.descriptors.remove(self.key);
        drop(inner);
    }
}
