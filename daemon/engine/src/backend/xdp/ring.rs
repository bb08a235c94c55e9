//! The memory that an AF_XDP socket shares with the kernel.

use std::io;
use std::marker::PhantomData;
use std::os::fd::BorrowedFd;
use std::ptr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rustix::mm::{MapFlags, ProtFlags, mmap, mmap_anonymous, munmap};
use rustix::net::xdp::{XdpRingFlags, XdpRingOffset};

const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

/// Owns a memory mapping, and unmaps it when dropped.
pub(super) struct Mapping {
    start: *mut u8,
    len: usize,
}

// SAFETY: a mapping gives out only a raw pointer, whose users say why they may follow it.
unsafe impl Send for Mapping {}
// SAFETY: likewise.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub(super) fn anonymous(len: usize) -> io::Result<Self> {
        // SAFETY: the kernel picks the address, so nothing is replaced.
        let start = unsafe { mmap_anonymous(ptr::null_mut(), len, READ_WRITE, MapFlags::PRIVATE) }?;
        Ok(Self { start: start.cast(), len })
    }

    #[inline]
    pub(super) fn start(&self) -> *mut u8 {
        self.start
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: whatever points into it borrows its owner.
        let _ = unsafe { munmap(self.start.cast(), self.len) };
    }
}

/// Our end of a ring whose other end is the kernel. A ring that we write has an entry for every
/// buffer that can be in it, so we never have to look for room.
pub(super) struct Ring<T> {
    memory: Mapping,
    offsets: XdpRingOffset,
    mask: u32,
    /// The next entry that we will write, or read.
    next: u32,
    entries: PhantomData<T>,
}

impl<T: Copy> Ring<T> {
    /// # Safety
    ///
    /// The socket's ring at `page` must have these offsets, and `len` entries of type `T`.
    pub(super) unsafe fn map(
        socket: BorrowedFd<'_>,
        page: u64,
        offsets: XdpRingOffset,
        len: u32,
    ) -> io::Result<Self> {
        let size = offsets.desc as usize + len as usize * size_of::<T>();
        let flags = MapFlags::SHARED | MapFlags::POPULATE;
        // SAFETY: the kernel picks the address, so nothing is replaced.
        let start = unsafe { mmap(ptr::null_mut(), size, READ_WRITE, flags, socket, page) }?;
        let memory = Mapping { start: start.cast(), len: size };
        Ok(Self { memory, offsets, mask: len - 1, next: 0, entries: PhantomData })
    }

    #[inline]
    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel has given this offset for an aligned word of the ring.
        unsafe { AtomicU32::from_ptr(self.memory.start.add(offset as usize).cast()) }
    }

    #[inline]
    fn entry(&self, index: u32) -> *mut T {
        let entries = self.memory.start.wrapping_add(self.offsets.desc as usize);
        entries.cast::<T>().wrapping_add((index & self.mask) as usize)
    }

    /// Whether the kernel waits for a system call before it looks at this ring again.
    #[inline]
    pub(super) fn needs_wakeup(&self) -> bool {
        let wakeup = XdpRingFlags::XDP_RING_NEED_WAKEUP.bits();
        self.offsets.flags.is_none_or(|flags| self.word(flags).load(Relaxed) & wakeup != 0)
    }

    #[inline]
    pub(super) fn push(&mut self, entry: T) {
        // SAFETY: the entry is in the ring, and the kernel has finished with it.
        unsafe { self.entry(self.next).write(entry) };
        self.next = self.next.wrapping_add(1);
    }

    /// Makes the pushed entries visible to the kernel.
    #[inline]
    pub(super) fn publish(&mut self) {
        self.word(self.offsets.producer).store(self.next, Release);
    }

    /// The pushed entries that the kernel has yet to consume.
    #[inline]
    pub(super) fn unconsumed(&self) -> impl ExactSizeIterator<Item = T> {
        let first = self.word(self.offsets.consumer).load(Acquire);
        // SAFETY: the entry is in the ring, and only we write it.
        let read = move |offset| unsafe { self.entry(first.wrapping_add(offset)).read() };
        (0..self.next.wrapping_sub(first)).map(read)
    }

    /// Appends up to `limit` of the kernel's entries. Returns how many there were in all.
    #[inline]
    pub(super) fn take(&mut self, limit: u32, into: &mut Vec<T>) -> u32 {
        let waiting = self.word(self.offsets.producer).load(Acquire).wrapping_sub(self.next);
        if waiting > 0 {
            for _ in 0..waiting.min(limit) {
                // SAFETY: the entry is in the ring, and the kernel has published it.
                into.push(unsafe { self.entry(self.next).read() });
                self.next = self.next.wrapping_add(1);
            }
            self.word(self.offsets.consumer).store(self.next, Release);
        }
        waiting
    }
}
