//! A simulated disk behind a page cache.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use amo_proto::durable::{BLOCK, Changes, Disk, Key, StoreError};
use fastrand::Rng;

use super::Shared;
use super::faults::FaultInjector;

/// The unit that a power cut keeps or loses. It is small, so that small frames are torn too.
const SECTOR: usize = 32;

/// One host's store. The world owns it, so that it outlives the host's daemons.
#[derive(Clone)]
pub(super) struct Files {
    /// Stands for redb, whose commits are atomic. It is empty until the store is created.
    table: BTreeMap<Key, Vec<u8>>,
    /// The journal as a read sees it.
    cache: Vec<u8>,
    /// The journal as far as it is synced.
    synced: Vec<u8>,
    /// The watermark, and the one before it. Neither is ever synced.
    watermark: Vec<u8>,
    old_watermark: Vec<u8>,
    is_full: bool,
}

impl Files {
    pub(super) fn new(blocks: usize) -> Self {
        let journal = vec![0; blocks * BLOCK];
        Self {
            table: BTreeMap::new(),
            cache: journal.clone(),
            synced: journal,
            watermark: Vec::new(),
            old_watermark: Vec::new(),
            is_full: false,
        }
    }

    pub(super) fn has_store(&self) -> bool {
        !self.table.is_empty()
    }

    pub(super) fn set_full(&mut self, is_full: bool) {
        self.is_full = is_full;
    }

    pub(super) fn wipe(&mut self) {
        *self = Self::new(self.cache.len() / BLOCK);
    }

    /// Keeps, loses or garbles each unsynced sector. Returns whether there were any.
    pub(super) fn cut_power(&mut self, random: &mut Rng) -> bool {
        let (is_torn, keep_rate) =
            (self.cache != self.synced, [0.0, 0.5, 0.9, 1.0][random.usize(..4)]);
        for (new, old) in self.cache.chunks(SECTOR).zip(self.synced.chunks_mut(SECTOR)) {
            if new != old && random.f64() < keep_rate {
                old.copy_from_slice(new);
            } else if new != old && random.u8(..4) == 0 {
                random.fill(old);
            }
        }
        self.cache.clone_from(&self.synced);
        // The worse the cut, the more of the watermark is the old one: none, its start, or all.
        let stale = match keep_rate {
            0.0 => usize::MAX,
            0.5 => SECTOR,
            _ => 0,
        };
        self.watermark
            .iter_mut()
            .zip(&self.old_watermark)
            .take(stale)
            .for_each(|(new, old)| *new = *old);
        is_torn
    }
}

/// One daemon's handle on its host's [`Files`]. Each write is a step at which a fault may strike.
pub(super) struct SimDisk {
    files: Shared<Files>,
    injector: Shared<FaultInjector>,
}

impl SimDisk {
    pub(super) fn new(files: Shared<Files>, injector: Shared<FaultInjector>) -> Self {
        Self { files, injector }
    }
}

fn io_error() -> StoreError {
    StoreError::Io("the disk failed".into())
}

impl Disk for SimDisk {
    fn journal_size(&self) -> usize {
        self.files.borrow().cache.len()
    }

    fn read_journal(&self) -> Result<Option<Vec<u8>>, StoreError> {
        let files = self.files.borrow();
        Ok(files.has_store().then(|| files.cache.clone()))
    }

    /// Syncs only the bytes that it writes, as Linux does once an earlier sync has failed.
    fn write_journal(&mut self, offset: usize, bytes: &[u8]) -> Result<(), StoreError> {
        let (mut files, mut injector) = (self.files.borrow_mut(), self.injector.borrow_mut());
        if injector.has_crashed() {
            return Err(io_error());
        }
        let fault = injector.step();
        let is_short = fault.is_some() && injector.random().u8(..4) == 0;
        let len = if is_short { injector.random().usize(..8) * SECTOR } else { bytes.len() };
        files.cache[offset..][..len].copy_from_slice(&bytes[..len]);
        if fault.is_some() {
            return Err(io_error());
        }
        files.synced[offset..][..len].copy_from_slice(bytes);
        Ok(())
    }

    fn read_watermark(&self) -> Vec<u8> {
        self.files.borrow().watermark.clone()
    }

    fn write_watermark(&mut self, bytes: &[u8]) {
        let files = &mut *self.files.borrow_mut();
        if !self.injector.borrow().has_crashed() {
            files.old_watermark = std::mem::replace(&mut files.watermark, bytes.into());
        }
    }

    fn seek(&self, keys: RangeInclusive<Key>) -> Result<Option<(Key, Vec<u8>)>, StoreError> {
        Ok(self.files.borrow().table.range(keys).next().map(|(&key, value)| (key, value.clone())))
    }

    fn checkpoint(
        &mut self,
        purged: &[RangeInclusive<Key>],
        changes: Changes<'_>,
    ) -> Result<(), StoreError> {
        let (table, mut injector) =
            (&mut self.files.borrow_mut().table, self.injector.borrow_mut());
        if injector.has_crashed() {
            return Err(io_error());
        }
        let fault = injector.step();
        if fault.is_none() || injector.random().bool() {
            table.retain(|key, _| !purged.iter().any(|keys| keys.contains(key)));
            for (key, value) in changes {
                match value {
                    Some(value) => table.insert(key, value),
                    None => table.remove(&key),
                };
            }
        }
        fault.map_or(Ok(()), |_| Err(io_error()))
    }

    fn room(&self, _: u64) -> u64 {
        if self.files.borrow().is_full { 0 } else { u64::MAX }
    }
}
