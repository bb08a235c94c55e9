//! The stable state: an ordered table on disk, and in front of it a journal of recent changes.
//!
//! What the journal holds is also in memory. When it is full, a *checkpoint* moves it all to the
//! table. So a commit costs one sync, most messages are settled before they reach the table, and
//! neither start-up nor memory depends on what the table holds.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::RangeInclusive;

use super::codec::{Fields, Put};
use super::flaw::flawed;
use super::journal::{BLOCK, Edition, Prefix, Replayed};
use super::lot::Lot;
use super::watermark::Watermark;
use super::{Fault, Heads, Limits, StreamId};

/// The version of the store: the first byte of its first entry, and of each frame.
pub(super) const VERSION: u8 = 1;

/// The kinds of entry. The store's own comes first.
const META: Key = Key { kind: 0, stream: 0, last: 0 };
/// The heads of the streams that start here, and of those that end here.
pub(super) const OUTGOING: u8 = 1;
pub(super) const INCOMING: u8 = 2;
/// Lots of messages that have no outcome, and of outcomes that no writer has forgotten.
pub(super) const MESSAGES: u8 = 3;
pub(super) const RESULTS: u8 = 4;
/// Lots of outcomes that their senders have not confirmed.
pub(super) const SETTLEMENTS: u8 = 5;

/// Names an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    /// What it holds.
    pub kind: u8,
    /// Whose it is.
    pub stream: StreamId,
    /// A lot's last sequence number; zero for a head.
    pub last: u64,
}

impl Key {
    pub(super) fn head(kind: u8, stream: StreamId) -> Self {
        Self { kind, stream, last: 0 }
    }

    fn is_head(self) -> bool {
        self.kind == OUTGOING || self.kind == INCOMING
    }

    fn checksum(self, value: &[u8]) -> [u8; 4] {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(
            [self.kind.into(), self.stream, self.last].map(u64::to_le_bytes).as_flattened(),
        );
        hasher.update(value);
        hasher.finalize().to_le_bytes()
    }

    pub(super) fn damaged(self) -> Fault {
        let Self { kind, stream, last } = self;
        Fault::Damaged(format!("entry {kind}.{last} of stream {stream:016x} is lost or altered"))
    }
}

/// Keys in order, each with its new value or none.
pub type Changes<'a> = &'a mut dyn Iterator<Item = (Key, Option<Vec<u8>>)>;

/// The files of a store. They come into being at the first checkpoint.
pub trait Disk {
    /// The journal's size: a multiple of [`BLOCK`].
    fn journal_size(&self) -> usize;

    /// The whole journal, or `None` if there is no store yet.
    fn read_journal(&self) -> Result<Option<Vec<u8>>, Fault>;

    /// Writes to the journal, and syncs it. If that is cut short, any part may have been written.
    fn write_journal(&mut self, offset: usize, bytes: &[u8]) -> Result<(), Fault>;

    /// What [`Disk::write_watermark`] last wrote, as far as that can be read.
    fn read_watermark(&self) -> Vec<u8>;

    /// Overwrites the watermark, with no sync. If that fails, the store is only less well checked.
    fn write_watermark(&mut self, bytes: &[u8]);

    /// The table's first entry within `keys`.
    fn seek(&self, keys: RangeInclusive<Key>) -> Result<Option<(Key, Vec<u8>)>, Fault>;

    /// Empties these ranges of the table, then makes these changes, and syncs: all or nothing.
    fn checkpoint(
        &mut self,
        purged: &[RangeInclusive<Key>],
        changes: Changes<'_>,
    ) -> Result<(), Fault>;

    /// How many more bytes of values the table has room for, if `held` bytes of it are in use.
    fn room(&self, held: u64) -> u64;
}

/// The stable state, as it will be after the next commit.
pub struct Store<D> {
    /// Its files.
    pub disk: D,
    /// Random, and lost with the store.
    pub(super) id: u64,
    /// How many outgoing streams it has dropped.
    pub(super) drops: u64,
    edition: Edition,
    /// The changes since the last checkpoint, and the keys of those since the last commit.
    recent: BTreeMap<Key, Option<Rc<Vec<u8>>>>,
    dirty: BTreeSet<Key>,
    purged: Vec<RangeInclusive<Key>>,
    /// Each head's checksum. The table records their number and their sum, so that no head can go
    /// missing unseen, or be replaced by an older one.
    heads: BTreeMap<Key, u32>,
    /// The frames that are in the journal. The next goes after them.
    frames: Prefix,
    needs_checkpoint: bool,
    /// The size of the values in `recent`.
    recent_bytes: usize,
    /// The size of all values that have been set since it was opened.
    written_bytes: u64,
    /// What the incoming streams' outcomes take. The inbox keeps the count.
    pub(super) unconfirmed_bytes: u64,
    is_urgent: bool,
    frame: Vec<u8>,
}

impl<D: Disk> Store<D> {
    pub(super) fn open(
        disk: D,
        limits: &Limits,
        [id, salt]: [u64; 2],
    ) -> Result<(Self, Heads), Fault> {
        let (journal, size) = (disk.read_journal()?, disk.journal_size());
        let mut this = Self {
            disk,
            id,
            drops: 0,
            edition: Edition { salt, generation: 0 },
            recent: BTreeMap::new(),
            dirty: BTreeSet::new(),
            purged: Vec::new(),
            heads: BTreeMap::new(),
            frames: Prefix::default(),
            needs_checkpoint: journal.is_none(),
            recent_bytes: 0,
            written_bytes: 0,
            unconfirmed_bytes: 0,
            is_urgent: false,
            frame: Vec::new(),
        };
        let Some(journal) = journal else { return Ok((this, Vec::new())) };
        let mut heads = this.read_heads()?;
        if journal.len() != size || !size.is_multiple_of(BLOCK) {
            return Err(Fault::Damaged(format!(
                "its journal has {} bytes, not {size}",
                journal.len()
            )));
        }
        let required = match Watermark::decode(&this.disk.read_watermark()) {
            Some(watermark) => watermark.required_frames(this.edition)?,
            None => Prefix::default(),
        };
        let replayed = this.edition.replay(&journal, required, limits, |(key, value)| {
            this.set(key, value.map(|value| Rc::new(value.to_vec())));
            match value {
                Some(value) if key.is_head() => heads.insert(key, value.to_vec()),
                _ => heads.remove(&key),
            };
        });
        let Replayed { frames, last_start } = replayed?;
        (this.frames, this.dirty) = (frames, BTreeSet::new());
        // The last run may have ended before its last frame was synced, or after that sync failed.
        if frames.len > 0 && !flawed!(limits, TrustLastFrame) {
            match this.room(u64::MAX) {
                0 => this.disk.write_journal(last_start, &journal[last_start..frames.len])?,
                _ => this.checkpoint()?,
            }
            this.write_watermark(this.frames);
            this.is_urgent = false;
        }
        Ok((this, heads.into_iter().collect()))
    }

    fn read_heads(&mut self) -> Result<BTreeMap<Key, Vec<u8>>, Fault> {
        let lost = || Fault::Damaged("its table has lost its first entry".into());
        let (_, meta) = self.read(META..=META)?.ok_or_else(lost)?;
        let mut fields = match meta.split_first().ok_or_else(lost)? {
            (&VERSION, rest) => Fields(rest),
            (&version, _) => return Err(Fault::Version(version)),
        };
        let [id, salt, generation, count, drops] = fields.numbers().ok_or_else(lost)?;
        // amod 0.1.0 neither writes nor reads this last field.
        let heads_digest = fields.number();
        (self.id, self.drops, self.edition) = (id, drops, Edition { salt, generation });
        let (mut heads, mut from) = (BTreeMap::new(), Key::head(OUTGOING, 0));
        while let Some((key, head)) = self.read(from..=Key::head(INCOMING, u64::MAX))? {
            from = Key { last: 1, ..key };
            self.heads.insert(key, u32::from_le_bytes(key.checksum(&head)));
            heads.insert(key, head);
        }
        match heads.len() as u64 {
            found if found != count => {
                Err(Fault::Damaged(format!("its table has {found} streams, not {count}")))
            }
            _ if heads_digest.is_some_and(|digest| digest != self.heads_digest()) => {
                Err(Fault::Damaged("its table has an outdated entry for a stream".into()))
            }
            _ => Ok(heads),
        }
    }

    fn heads_digest(&self) -> u64 {
        self.heads.values().copied().map(u64::from).sum()
    }

    fn read(&self, keys: RangeInclusive<Key>) -> Result<Option<(Key, Vec<u8>)>, Fault> {
        let Some((key, mut value)) = self.disk.seek(keys.clone())? else { return Ok(None) };
        match value.split_last_chunk() {
            Some((body, sum)) if *sum == key.checksum(body) && keys.contains(&key) => {
                value.truncate(body.len());
                Ok(Some((key, value)))
            }
            _ => Err(key.damaged()),
        }
    }

    /// A stream's first lot of this kind that ends at `sequence` or later.
    pub(super) fn find(
        &self,
        kind: u8,
        stream: StreamId,
        sequence: u64,
    ) -> Result<Option<Lot>, Fault> {
        let decode = |key: Key, value| Lot::decode(key.last, value).ok_or_else(|| key.damaged());
        let mut from = Key { kind, stream, last: sequence };
        let mut recent = self.recent.range(from..=Key { last: u64::MAX, ..from });
        let recent =
            recent.find_map(|(&key, value)| Some(decode(key, value.clone()?))).transpose()?;
        if recent.as_ref().is_some_and(|lot| lot.first <= sequence) {
            return Ok(recent);
        }
        let end = Key { last: recent.as_ref().map_or(u64::MAX, |lot| lot.last), ..from };
        while from < end
            && let Some((key, value)) = self.read(from..=end)?
        {
            if !self.recent.contains_key(&key) {
                return decode(key, Rc::new(value)).map(Some);
            }
            from.last = key.last.saturating_add(1);
        }
        Ok(recent)
    }

    /// The lot that holds `sequence`, which there must be.
    pub(super) fn get(&self, kind: u8, stream: StreamId, sequence: u64) -> Result<Lot, Fault> {
        let lot = self.find(kind, stream, sequence)?.filter(|lot| lot.first <= sequence);
        lot.ok_or_else(|| Key { kind, stream, last: sequence }.damaged())
    }

    pub(super) fn set(&mut self, key: Key, value: Option<Rc<Vec<u8>>>) {
        if key.is_head() {
            match &value {
                Some(head) => self.heads.insert(key, u32::from_le_bytes(key.checksum(head))),
                None => self.heads.remove(&key),
            };
        }
        let len = value.as_ref().map_or(0, |value| value.len());
        self.written_bytes += len as u64;
        self.recent_bytes += len;
        self.recent_bytes -= self.recent.insert(key, value).flatten().map_or(0, |old| old.len());
        self.dirty.insert(key);
    }

    pub(super) fn put(&mut self, kind: u8, stream: StreamId, lot: &Lot) {
        self.set(Key { kind, stream, last: lot.last }, Some(lot.value.clone()));
    }

    pub(super) fn remove(&mut self, kind: u8, stream: StreamId, lot: &Lot) {
        self.set(Key { kind, stream, last: lot.last }, None);
    }

    /// Removes all of a stream's entries of these kinds, without reading them.
    pub(super) fn purge(&mut self, kinds: &[u8], stream: StreamId) {
        for &kind in kinds {
            let keys = Key::head(kind, stream)..=Key { kind, stream, last: u64::MAX };
            let recent: Vec<_> = self.recent.range(keys.clone()).map(|(&key, _)| key).collect();
            recent.into_iter().for_each(|key| self.set(key, None));
            self.heads.remove(keys.start());
            self.purged.push(keys);
        }
        self.empty_journal();
    }

    /// Makes the next commit a checkpoint, and urgent.
    pub fn empty_journal(&mut self) {
        (self.needs_checkpoint, self.is_urgent) = (true, true);
    }

    /// How many bytes it has been given to store since it was opened.
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes
    }

    /// What it holds of outcomes that their senders have not confirmed.
    pub fn unconfirmed_bytes(&self) -> u64 {
        self.unconfirmed_bytes
    }

    /// Frees the buffer that the largest commit so far has needed.
    pub fn shrink(&mut self) {
        self.frame = Vec::new();
    }

    /// Nothing more may be said until the next commit.
    pub(super) fn urge(&mut self) {
        self.is_urgent = true;
    }

    pub(super) fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    /// How many more bytes can be stored with no fear for the next checkpoint, if the outgoing
    /// streams hold `outgoing_bytes`.
    pub(super) fn room(&self, outgoing_bytes: u64) -> u64 {
        let held = outgoing_bytes.saturating_add(self.unconfirmed_bytes);
        self.disk.room(held).saturating_sub(self.recent_bytes as u64)
    }

    pub(super) fn commit(&mut self, limits: &Limits) -> Result<(), Fault> {
        if self.dirty.is_empty() && !self.is_urgent {
            return Ok(());
        }
        // If this fails, nothing may be said until it has been written again and has succeeded.
        self.is_urgent = true;
        let value = |key: &Key| self.recent[key].as_deref().map(Vec::as_slice);
        let (changes, room) = (
            self.dirty.iter().map(|key| (*key, value(key))),
            self.disk.journal_size() - self.frames.len,
        );
        if !self.needs_checkpoint && self.edition.frame(changes, room, &mut self.frame) {
            let frames = self.frames.followed_by(&self.frame);
            if flawed!(limits, WatermarkBeforeSync) {
                self.write_watermark(frames);
            }
            self.disk.write_journal(self.frames.len, &self.frame)?;
            self.frames = frames;
        } else {
            self.checkpoint()?;
        }
        self.write_watermark(self.frames);
        self.dirty.clear();
        self.is_urgent = false;
        Ok(())
    }

    fn write_watermark(&mut self, synced: Prefix) {
        self.disk.write_watermark(&Watermark { edition: self.edition, synced }.encode());
    }

    fn checkpoint(&mut self) -> Result<(), Fault> {
        // One that fails may yet have ended this generation, so no frame may follow it.
        self.empty_journal();
        let Edition { salt, generation } = self.edition;
        let mut meta = Vec::from([VERSION]);
        meta.numbers([self.id, salt, generation + 1, self.heads.len() as u64, self.drops])
            .number(self.heads_digest());
        let recent = self.recent.iter().map(|(&key, value)| (key, value.as_deref()));
        let mut changes = [(META, Some(&meta))].into_iter().chain(recent).map(|(key, value)| {
            (key, value.map(|value| [value, &key.checksum(value)[..]].concat()))
        });
        self.disk.checkpoint(&self.purged, &mut changes)?;
        drop(changes);
        (self.recent, self.purged, self.frame, self.frames) = Default::default();
        (self.edition.generation, self.recent_bytes) = (generation + 1, 0);
        self.needs_checkpoint = false;
        Ok(())
    }
}
