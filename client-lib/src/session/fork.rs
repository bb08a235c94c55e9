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

/// The number of this process, which reads as zero in a new child. A pid would cost a system
/// call, and can be the same in another namespace.
static MARK: LazyLock<&AtomicU64> = LazyLock::new(|| {
    // SAFETY: the handlers are plain functions, and `in_child` only closes descriptors and unlocks.
    unsafe { libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child)) };
    wiped_word().unwrap_or_else(|| Box::leak(Box::default()))
});

/// A word that the kernel clears in a child, even after a `clone` that runs no fork handler.
fn wiped_word() -> Option<&'static AtomicU64> {
    let (len, access) = (size_of::<AtomicU64>(), ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: a new mapping aliases nothing, is aligned and zeroed, and is never unmapped.
    unsafe {
        let page = mm::mmap_anonymous(std::ptr::null_mut(), len, access, MapFlags::PRIVATE).ok()?;
        let _ = mm::madvise(page, len, Advice::LinuxWipeOnFork);
        Some(AtomicU64::from_ptr(page.cast()))
    }
}

/// Tells a process from its forks.
#[derive(Clone, Copy, Debug)]
pub struct OwnerProcess {
    mark: &'static AtomicU64,
    number: u64,
}

impl OwnerProcess {
    /// This process.
    pub fn current() -> Self {
        // A child inherits this, and so takes a number that no ancestor has.
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let _ = MARK.compare_exchange(0, NEXT.fetch_add(1, Relaxed), Relaxed, Relaxed);
        Self { mark: *MARK, number: MARK.load(Relaxed) }
    }

    /// Whether the caller is in a fork of that process.
    #[inline]
    pub fn is_forked(self) -> bool {
        self.mark.load(Relaxed) != self.number
    }

    #[inline]
    pub(super) fn check(self) -> Result<(), Forked> {
        if self.is_forked() { Err(Forked) } else { Ok(()) }
    }
}

/// The descriptors that a child closes. No fork happens while this is locked.
pub(super) struct Register {
    owner: Option<OwnerProcess>,
    descriptors: Slab<RawFd>,
}

impl Register {
    /// Lock it before opening a descriptor, so that no child gets one that is not yet listed.
    pub(super) fn lock() -> MutexGuard<'static, Self> {
        static REGISTER: Mutex<Register> =
            Mutex::new(Register { owner: None, descriptors: Slab::new() });
        let here = OwnerProcess::current();
        let mut this = REGISTER.lock().unwrap_or_else(PoisonError::into_inner);
        if this.owner.replace(here).is_some_and(OwnerProcess::is_forked) {
            this.descriptors.clear();
        }
        this
    }

    /// What this returns must not be dropped until the register is unlocked.
    pub(super) fn keep<T: AsFd>(&mut self, inner: T) -> CloseOnFork<T> {
        let key = self.descriptors.insert(inner.as_fd().as_raw_fd());
        CloseOnFork { inner: Some(inner), key, owner: OwnerProcess::current() }
    }
}

thread_local! {
    /// The lock, while this thread forks. It has no destructor, so it can always be reached.
    static FORKING: Cell<Option<ManuallyDrop<MutexGuard<'static, Register>>>> =
        const { Cell::new(None) };
}

extern "C" fn before_fork() {
    FORKING.set(Some(ManuallyDrop::new(Register::lock())));
}

extern "C" fn in_parent() {
    drop(FORKING.take().map(ManuallyDrop::into_inner));
}

extern "C" fn in_child() {
    MARK.store(0, Relaxed);
    if let Some(mut register) = FORKING.take().map(ManuallyDrop::into_inner) {
        for descriptor in register.descriptors.drain() {
            // SAFETY: it is open, and in this process its owner neither uses it nor closes it.
            unsafe { rustix::io::close(descriptor) };
        }
    }
}

/// The owner of a descriptor that no child keeps.
#[derive(Debug)]
pub struct CloseOnFork<T> {
    inner: Option<T>,
    key: usize,
    owner: OwnerProcess,
}

impl<T: AsFd> CloseOnFork<T> {
    /// Keeps what `open` gives. No fork happens meanwhile, so `open` must be quick.
    pub fn open(open: impl FnOnce() -> io::Result<T>) -> io::Result<Self> {
        let mut register = Register::lock();
        Ok(register.keep(open()?))
    }
}

impl<T: AsFd> AsFd for CloseOnFork<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        (**self).as_fd()
    }
}

impl CloseOnFork<OwnedFd> {
    pub(super) fn into<T: From<OwnedFd> + AsFd>(mut self) -> CloseOnFork<T> {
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
            // By now its number may be another file's.
            return std::mem::forget(inner);
        }
        let mut register = Register::lock();
        register.descriptors.remove(self.key);
        drop(inner);
    }
}
