//! A disk behind a page cache, and the fuse that strikes a host in the middle of its work.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::rc::Rc;

use amo_proto::durable::{BLOCK, Changes, Disk, Fault, Key};
use fastrand::Rng;

/// What a power cut keeps or loses as one. It is small, so that small frames are torn too.
const SECTOR: usize = 32;

/// What strikes a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blow {
    /// All its processes end, and what is not synced is kept, lost or garbled.
    PowerCut,
    /// Its daemon ends.
    Kill,
    /// A write reports failure, and may have been made in part or in whole.
    DiskError,
}

pub(super) struct Fuse {
    pub(super) random: Rng,
    pub(super) steps: u64,
    pub(super) cut: Option<(u64, Blow)>,
    /// The chance of each blow at any step.
    pub(super) risks: [(Blow, f64); 3],
    /// What has ended the daemon whose turn it is.
    pub(super) blown: Option<Blow>,
}

pub(super) type Shared<T> = Rc<RefCell<T>>;

impl Fuse {
    /// Takes a step. Returns what stops it from being completed.
    pub(super) fn step(&mut self) -> Option<Blow> {
        let mut blow = self.cut.filter(|&(step, _)| step == self.steps).map(|(_, blow)| blow);
        for (kind, risk) in self.risks {
            blow = blow.or((self.random.f64() < risk).then_some(kind));
        }
        self.steps += 1;
        self.blown = self.blown.or(blow.filter(|&blow| blow != Blow::DiskError));
        self.blown.or(blow)
    }

    /// Takes a step that is not a write. Returns whether the daemon lives through it.
    pub(super) fn survives(&mut self) -> bool {
        self.step();
        self.blown.is_none()
    }
}

#[derive(Clone)]
pub(super) struct Files {
    /// Its engine makes a checkpoint atomic. It is empty until the store is made.
    pub(super) table: BTreeMap<Key, Vec<u8>>,
    /// The journal as it reads, and as it would after a power cut at best.
    cache: Vec<u8>,
    platter: Vec<u8>,
    /// The watermark, and the one before it. Neither is ever synced.
    watermark: Vec<u8>,
    old_watermark: Vec<u8>,
    pub(super) is_full: bool,
}

impl Files {
    pub(super) fn new(blocks: usize) -> Self {
        let journal = vec![0; blocks * BLOCK];
        Self {
            table: BTreeMap::new(),
            cache: journal.clone(),
            platter: journal,
            watermark: Vec::new(),
            old_watermark: Vec::new(),
            is_full: false,
        }
    }

    pub(super) fn wipe(&mut self) {
        *self = Self::new(self.cache.len() / BLOCK);
    }

    /// Returns whether any write was unsynced.
    pub(super) fn cut_power(&mut self, random: &mut Rng) -> bool {
        let (is_torn, keeps) =
            (self.cache != self.platter, [0.0, 0.5, 0.9, 1.0][random.usize(..4)]);
        for (new, old) in self.cache.chunks(SECTOR).zip(self.platter.chunks_mut(SECTOR)) {
            if new != old && random.f64() < keeps {
                old.copy_from_slice(new);
            } else if new != old && random.u8(..4) == 0 {
                random.fill(old);
            }
        }
        self.cache.clone_from(&self.platter);
        // The worse the cut, the more of the watermark is the old one: none, its start, or all.
        let stale = match keeps {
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

pub(super) struct SimDisk {
    pub(super) files: Shared<Files>,
    pub(super) fuse: Shared<Fuse>,
}

fn failed() -> Fault {
    Fault::Io("the disk failed".into())
}

impl Disk for SimDisk {
    fn journal_size(&self) -> usize {
        self.files.borrow().cache.len()
    }

    fn read_journal(&self) -> Result<Option<Vec<u8>>, Fault> {
        let files = self.files.borrow();
        Ok((!files.table.is_empty()).then(|| files.cache.clone()))
    }

    /// It syncs only what it writes, as Linux does once an earlier sync has failed.
    fn write_journal(&mut self, offset: usize, bytes: &[u8]) -> Result<(), Fault> {
        let (mut files, mut fuse) = (self.files.borrow_mut(), self.fuse.borrow_mut());
        if fuse.blown.is_some() {
            return Err(failed());
        }
        let blow = fuse.step();
        let is_short = blow.is_some() && fuse.random.u8(..4) == 0;
        let len = if is_short { fuse.random.usize(..8) * SECTOR } else { bytes.len() };
        files.cache[offset..][..len].copy_from_slice(&bytes[..len]);
        if blow.is_some() {
            return Err(failed());
        }
        files.platter[offset..][..len].copy_from_slice(bytes);
        Ok(())
    }

    fn read_watermark(&self) -> Vec<u8> {
        self.files.borrow().watermark.clone()
    }

    fn write_watermark(&mut self, bytes: &[u8]) {
        let files = &mut *self.files.borrow_mut();
        if self.fuse.borrow().blown.is_none() {
            files.old_watermark = std::mem::replace(&mut files.watermark, bytes.into());
        }
    }

    fn seek(&self, keys: RangeInclusive<Key>) -> Result<Option<(Key, Vec<u8>)>, Fault> {
        Ok(self.files.borrow().table.range(keys).next().map(|(&key, value)| (key, value.clone())))
    }

    fn checkpoint(
        &mut self,
        purged: &[RangeInclusive<Key>],
        changes: Changes<'_>,
    ) -> Result<(), Fault> {
        let (table, mut fuse) = (&mut self.files.borrow_mut().table, self.fuse.borrow_mut());
        if fuse.blown.is_some() {
            return Err(failed());
        }
        let blow = fuse.step();
        if blow.is_none() || fuse.random.bool() {
            table.retain(|key, _| !purged.iter().any(|keys| keys.contains(key)));
            for (key, value) in changes {
                match value {
                    Some(value) => table.insert(key, value),
                    None => table.remove(&key),
                };
            }
        }
        blow.map_or(Ok(()), |_| Err(failed()))
    }

    fn room(&self, _: u64) -> u64 {
        if self.files.borrow().is_full { 0 } else { u64::MAX }
    }
}
