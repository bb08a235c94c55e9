//! The mapping that holds an attachment's channels.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::ptr::NonNull;

use rustix::fs::{self, MemfdFlags, SealFlags};
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::atomic::AtomicU64;
use crate::atomic::Ordering::Relaxed;
use crate::layout::{BLOCK_SIZE, ControlBlock};
use crate::{Geometry, Slot, VERSION};

/// One attachment's shared memory. It owns the mapping, which the daemon creates and the library
/// maps. Every `RingPair` and `RingWatcher` on it holds a reference.
pub struct Memory {
    geometry: Geometry,
    channels: Vec<ChannelPointers>,
    /// The mapping, and the process that has it: a forked child does not.
    mapping: Option<(NonNull<u8>, u32)>,
}

/// Where the parts of one channel are. They are valid for as long as their [`Memory`] is.
#[derive(Clone, Copy)]
pub(crate) struct ChannelPointers {
    pub(crate) control: NonNull<ControlBlock>,
    pub(crate) slots: NonNull<[Slot]>,
    /// Indexed by the side that writes the ring.
    pub(crate) rings: [NonNull<[AtomicU64]>; 2],
}

// SAFETY: the pointers lead to atomics, in a mapping that this value owns.
unsafe impl Send for Memory {}
// SAFETY: as above.
unsafe impl Sync for Memory {}

impl Memory {
    /// Makes the memory, sealed so that no client can shrink it under the daemon.
    pub fn create(geometry: Geometry) -> io::Result<(Self, OwnedFd)> {
        let file = fs::memfd_create("amo", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        fs::ftruncate(&file, geometry.bytes() as u64)?;
        fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        let this = Self::map(&file, geometry)?;
        for channel in &this.channels {
            // SAFETY: `this` keeps the mapping alive.
            unsafe { channel.control.as_ref() }.version.store(VERSION.into(), Relaxed);
        }
        Ok((this, file))
    }

    /// Maps memory that was made with this geometry.
    pub fn map(file: impl AsFd, geometry: Geometry) -> io::Result<Self> {
        let invalid = |problem| Err(io::Error::new(io::ErrorKind::InvalidData, problem));
        if !geometry.is_valid() || fs::fstat(&file)?.st_size as u64 != geometry.bytes() as u64 {
            return invalid("the shared memory is not of the size stated");
        }
        if !fs::fcntl_get_seals(&file)?.contains(SealFlags::SHRINK) {
            return invalid("the shared memory is not sealed");
        }
        let (len, access) = (geometry.bytes(), ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: a new mapping, at an address of the kernel's choice, aliases nothing.
        let base =
            unsafe { mm::mmap(std::ptr::null_mut(), len, access, MapFlags::SHARED, file, 0)? };
        let base = NonNull::new(base.cast::<u8>()).ok_or(io::ErrorKind::OutOfMemory)?;
        let channels = (0..geometry.channels as usize).map(|index| {
            // SAFETY: these are the offsets that `Geometry::bytes` adds up, so they are in range.
            let at = |offset| unsafe { base.add(index * geometry.channel_bytes() + offset) };
            let ring = |side: usize| {
                let start = at(BLOCK_SIZE + geometry.slot_bytes() + side * geometry.ring_bytes());
                NonNull::slice_from_raw_parts(start.cast(), geometry.ring_bytes() / 8)
            };
            let slots =
                NonNull::slice_from_raw_parts(at(BLOCK_SIZE).cast(), geometry.slots as usize);
            ChannelPointers { control: at(0).cast(), slots, rings: [ring(0), ring(1)] }
        });
        let this = Self {
            geometry,
            channels: channels.collect(),
            mapping: Some((base, std::process::id())),
        };
        // A child that kept the mapping would be a second writer of each ring.
        // SAFETY: the range is exactly the mapping, and the advice does not change its contents.
        unsafe { mm::madvise(base.as_ptr().cast(), len, Advice::LinuxDontFork)? };
        Ok(this)
    }

    /// Memory made of loom's atomics, which cannot be mapped. It is leaked.
    #[cfg(loom)]
    pub fn model(geometry: Geometry) -> Self {
        fn leak<T: Default>(len: usize) -> NonNull<[T]> {
            NonNull::from((0..len).map(|_| T::default()).collect::<Vec<_>>().leak())
        }
        let ring = || leak(geometry.ring_bytes() / 8);
        let (control, slots) = (leak::<ControlBlock>(1).cast(), leak(geometry.slots as usize));
        let channels = vec![ChannelPointers { control, slots, rings: [ring(), ring()] }];
        Self { geometry, channels, mapping: None }
    }

    /// The sizes that the memory was made with.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    pub(crate) fn channel(&self, index: usize) -> ChannelPointers {
        self.channels[index]
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        if let Some((base, _)) = self.mapping.filter(|&(_, owner)| owner == std::process::id()) {
            // SAFETY: every ring pair and watcher holds this value, so nothing points into the
            // mapping.
            let _ = unsafe { mm::munmap(base.as_ptr().cast(), self.geometry.bytes()) };
        }
    }
}
