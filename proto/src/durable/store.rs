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

use super::batch::Batch;
use super::codec::{Fields, Put};
use super::flaw::flawed;
use super::journal::{BLOCK, Change, FramePrefix, JournalId, Replayed, STORE_VERSION};
use super::key::{INCOMING, Key, META, OUTGOING};
use super::watermark::Watermark;
use super::{EncodedStates, Limits, StoreError, StreamId};

/// Keys in order, each with its new value, or `None` if it is removed.
pub type Changes<'a> = &'a mut dyn Iterator<Item = (Key, Option<Vec<u8>>)>;

/// The files of a store, which the host provides. The first checkpoint creates them.
pub trait Disk {
    /// The journal's size: a multiple of [`BLOCK`].
    fn journal_size(&self) -> usize;

    /// The whole journal, or `None` if there is no store yet.
    fn read_journal(&self) -> Result<Option<Vec<u8>>, StoreError>;

    /// Writes to the journal, and syncs it. If that is cut short, any part may have been written.
    fn write_journal(&mut self, offset: usize, bytes: &[u8]) -> Result<(), StoreError>;

    /// What [`Disk::write_watermark`] last wrote, as far as that can be read.
    fn read_watermark(&self) -> Vec<u8>;

    /// Overwrites the watermark, with no sync. If that fails, the store is only less well checked.
    fn write_watermark(&mut self, bytes: &[u8]);

    /// The table's first entry within `keys`.
    fn seek(&self, keys: RangeInclusive<Key>) -> Result<Option<(Key, Vec<u8>)>, StoreError>;

    /// Empties these ranges of the table, then makes these changes, and syncs: all or nothing.
    fn checkpoint(
        &mut self,
        purged: &[RangeInclusive<Key>],
        changes: Changes<'_>,
    ) -> Result<(), StoreError>;

    /// How many more bytes of values the table has room for, if `held` bytes of it are in use.
    fn room(&self, held: u64) -> u64;
}

/// The stable state, as it will be after the next commit. It owns the files, and the changes that
/// have not reached the table. The outbox and the inbox change it, and [`Streams`](super::Streams)
/// commits it.
pub struct Store<D> {
    disk: D,
    id: u64,
    drops: u64,
    journal_id: JournalId,
    /// The changes since the last checkpoint.
    recent: BTreeMap<Key, Option<Rc<Vec<u8>>>>,
    /// The keys that have changed since the last commit.
    dirty: BTreeSet<Key>,
    /// The ranges that the next checkpoint empties.
    purged: Vec<RangeInclusive<Key>>,
    /// The checksum of each stream's state. The table records their number and their sum, so that
    /// a state that is missing, or is replaced by an older one, is noticed.
    state_checksums: BTreeMap<Key, u32>,
    /// The frames that are in the journal. The next frame goes after them.
    frames: FramePrefix,
    needs_checkpoint: bool,
    /// The size of the values in `recent`.
    recent_bytes: usize,
    written_bytes: u64,
    unconfirmed_bytes: u64,
    /// Whether all output must wait for a commit.
    needs_commit: bool,
    /// The buffer in which frames are encoded.
    frame: Vec<u8>,
}

impl<D: Disk> Store<D> {
    /// Replays the journal over the table. `id` and `salt` are used only if there is no store yet.
    pub(super) fn open(
        disk: D,
        limits: &Limits,
        id: u64,
        salt: u64,
    ) -> Result<(Self, EncodedStates), StoreError> {
        let (journal, size) = (disk.read_journal()?, disk.journal_size());
        let mut this = Self {
            disk,
            id,
            drops: 0,
            journal_id: JournalId { salt, generation: 0 },
            recent: BTreeMap::new(),
            dirty: BTreeSet::new(),
            purged: Vec::new(),
            state_checksums: BTreeMap::new(),
            frames: FramePrefix::default(),
            needs_checkpoint: journal.is_none(),
            recent_bytes: 0,
            written_bytes: 0,
            unconfirmed_bytes: 0,
            needs_commit: false,
            frame: Vec::new(),
        };
        let Some(journal) = journal else { return Ok((this, Vec::new())) };
        let mut states = this.read_states()?;
        if journal.len() != size || !size.is_multiple_of(BLOCK) {
            return Err(StoreError::Damaged(format!(
                "its journal has {} bytes, not {size}",
                journal.len()
            )));
        }
        let required = match Watermark::decode(&this.disk.read_watermark()) {
            Some(watermark) => watermark.required_frames(this.journal_id)?,
            None => FramePrefix::default(),
        };
        let replayed =
            this.journal_id.replay(&journal, required, limits, |Change { key, value }| {
                this.set(key, value.map(|value| Rc::new(value.to_vec())));
                match value {
                    Some(value) if key.is_state() => states.insert(key, value.to_vec()),
                    _ => states.remove(&key),
                };
            });
        let Replayed { frames, last_start } = replayed?;
        (this.frames, this.dirty) = (frames, BTreeSet::new());
        // The last daemon may have ended before its last frame was synced, or after that sync
        // failed, so the frame is made stable again.
        if frames.len > 0 && !flawed!(limits, TrustLastFrame) {
            match this.room(u64::MAX) {
                0 => this.disk.write_journal(last_start, &journal[last_start..frames.len])?,
                _ => this.checkpoint()?,
            }
            this.write_watermark(this.frames);
            this.needs_commit = false;
        }
        Ok((this, states.into_iter().collect()))
    }

    /// Reads the table's first entry and each stream's state, and checks them against each other.
    fn read_states(&mut self) -> Result<BTreeMap<Key, Vec<u8>>, StoreError> {
        let lost = || StoreError::Damaged("its table has lost its first entry".into());
        let (_, meta) = self.read(META..=META)?.ok_or_else(lost)?;
        let mut fields = match meta.split_first().ok_or_else(lost)? {
            (&STORE_VERSION, rest) => Fields::new(rest),
            (&version, _) => return Err(StoreError::Version(version)),
        };
        let [id, salt, generation, count, drops] = fields.numbers().ok_or_else(lost)?;
        // amod 0.1.0 neither writes nor reads this last field.
        let states_digest = fields.number();
        (self.id, self.drops, self.journal_id) = (id, drops, JournalId { salt, generation });
        let (mut states, mut from) = (BTreeMap::new(), Key::state(OUTGOING, 0));
        while let Some((key, state)) = self.read(from..=Key::state(INCOMING, u64::MAX))? {
            from = Key { last: 1, ..key };
            self.state_checksums.insert(key, u32::from_le_bytes(key.checksum(&state)));
            states.insert(key, state);
        }
        match states.len() as u64 {
            found if found != count => {
                Err(StoreError::Damaged(format!("its table has {found} streams, not {count}")))
            }
            _ if states_digest.is_some_and(|digest| digest != self.states_digest()) => {
                Err(StoreError::Damaged("its table has an outdated entry for a stream".into()))
            }
            _ => Ok(states),
        }
    }

    fn states_digest(&self) -> u64 {
        self.state_checksums.values().copied().map(u64::from).sum()
    }

    /// The table's first entry within `keys`, with its checksum verified and removed.
    fn read(&self, keys: RangeInclusive<Key>) -> Result<Option<(Key, Vec<u8>)>, StoreError> {
        let Some((key, mut value)) = self.disk.seek(keys.clone())? else { return Ok(None) };
        match value.split_last_chunk() {
            Some((body, sum)) if *sum == key.checksum(body) && keys.contains(&key) => {
                value.truncate(body.len());
                Ok(Some((key, value)))
            }
            _ => Err(key.damaged()),
        }
    }

    /// A stream's first batch of this kind that ends at `sequence` or later.
    pub(super) fn find(
        &self,
        kind: u8,
        stream: StreamId,
        sequence: u64,
    ) -> Result<Option<Batch>, StoreError> {
        let decode = |key: Key, value| Batch::decode(key.last, value).ok_or_else(|| key.damaged());
        let mut from = Key { kind, stream, last: sequence };
        let mut recent = self.recent.range(from..=Key { last: u64::MAX, ..from });
        let recent =
            recent.find_map(|(&key, value)| Some(decode(key, value.clone()?))).transpose()?;
        if recent.as_ref().is_some_and(|batch| batch.first() <= sequence) {
            return Ok(recent);
        }
        let end = Key { last: recent.as_ref().map_or(u64::MAX, |batch| batch.last()), ..from };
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

    /// The batch that holds `sequence`. If there is none, the store is damaged.
    pub(super) fn get(
        &self,
        kind: u8,
        stream: StreamId,
        sequence: u64,
    ) -> Result<Batch, StoreError> {
        let batch = self.find(kind, stream, sequence)?.filter(|batch| batch.first() <= sequence);
        batch.ok_or_else(|| Key { kind, stream, last: sequence }.damaged())
    }

    pub(super) fn set(&mut self, key: Key, value: Option<Rc<Vec<u8>>>) {
        if key.is_state() {
            match &value {
                Some(state) => {
                    self.state_checksums.insert(key, u32::from_le_bytes(key.checksum(state)))
                }
                None => self.state_checksums.remove(&key),
            };
        }
        let len = value.as_ref().map_or(0, |value| value.len());
        self.written_bytes += len as u64;
        self.recent_bytes += len;
        self.recent_bytes -= self.recent.insert(key, value).flatten().map_or(0, |old| old.len());
        self.dirty.insert(key);
    }

    pub(super) fn put(&mut self, kind: u8, stream: StreamId, batch: &Batch) {
        self.set(Key { kind, stream, last: batch.last() }, Some(batch.encoded()));
    }

    pub(super) fn remove(&mut self, kind: u8, stream: StreamId, batch: &Batch) {
        self.set(Key { kind, stream, last: batch.last() }, None);
    }

    /// Removes all of a stream's entries of these kinds, without reading them.
    pub(super) fn purge(&mut self, kinds: &[u8], stream: StreamId) {
        for &kind in kinds {
            let keys = Key::state(kind, stream)..=Key { kind, stream, last: u64::MAX };
            let recent: Vec<_> = self.recent.range(keys.clone()).map(|(&key, _)| key).collect();
            recent.into_iter().for_each(|key| self.set(key, None));
            self.state_checksums.remove(keys.start());
            self.purged.push(keys);
        }
        self.request_checkpoint();
    }

    /// Makes the next commit a checkpoint, and holds back all output until then.
    pub fn request_checkpoint(&mut self) {
        (self.needs_checkpoint, self.needs_commit) = (true, true);
    }

    /// The store's files.
    pub fn disk(&self) -> &D {
        &self.disk
    }

    /// The store's files, for upkeep that leaves their entries as they are.
    pub fn disk_mut(&mut self) -> &mut D {
        &mut self.disk
    }

    /// A random id, which changes if the store is wiped.
    pub(super) fn id(&self) -> u64 {
        self.id
    }

    /// How many outgoing streams the store has dropped.
    pub(super) fn drops(&self) -> u64 {
        self.drops
    }

    pub(super) fn count_drop(&mut self) {
        self.drops += 1;
    }

    /// The size of all values that have been set since the store was opened.
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes
    }

    /// The size of the incoming streams' outcomes that their senders have not confirmed.
    pub fn unconfirmed_bytes(&self) -> u64 {
        self.unconfirmed_bytes
    }

    pub(super) fn add_unconfirmed(&mut self, bytes: u64) {
        self.unconfirmed_bytes += bytes;
    }

    pub(super) fn remove_unconfirmed(&mut self, bytes: u64) {
        self.unconfirmed_bytes -= bytes;
    }

    /// Frees the buffer that the largest commit so far has needed.
    pub fn shrink(&mut self) {
        self.frame = Vec::new();
    }

    /// Holds back all output until the next commit.
    pub(super) fn require_commit(&mut self) {
        self.needs_commit = true;
    }

    pub(super) fn needs_commit(&self) -> bool {
        self.needs_commit
    }

    /// How many more bytes can be stored without the next checkpoint running out of space, if the
    /// outgoing streams hold `outgoing_bytes`.
    pub(super) fn room(&self, outgoing_bytes: u64) -> u64 {
        let held = outgoing_bytes.saturating_add(self.unconfirmed_bytes);
        self.disk.room(held).saturating_sub(self.recent_bytes as u64)
    }

    pub(super) fn commit(&mut self, limits: &Limits) -> Result<(), StoreError> {
        if self.dirty.is_empty() && !self.needs_commit {
            return Ok(());
        }
        // If this commit fails, output stays held back until it has been written again with
        // success.
        self.needs_commit = true;
        let value = |key: &Key| self.recent[key].as_deref().map(Vec::as_slice);
        let (changes, room) = (
            self.dirty.iter().map(|key| Change { key: *key, value: value(key) }),
            self.disk.journal_size() - self.frames.len,
        );
        if !self.needs_checkpoint && self.journal_id.encode_frame(changes, room, &mut self.frame) {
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
        self.needs_commit = false;
        Ok(())
    }

    fn write_watermark(&mut self, synced: FramePrefix) {
        self.disk.write_watermark(&Watermark { journal_id: self.journal_id, synced }.encode());
    }

    fn checkpoint(&mut self) -> Result<(), StoreError> {
        // A checkpoint that fails may still have ended this generation, so no frame may follow it.
        self.request_checkpoint();
        let JournalId { salt, generation } = self.journal_id;
        let mut meta = Vec::from([STORE_VERSION]);
        meta.numbers([
            self.id,
            salt,
            generation + 1,
            self.state_checksums.len() as u64,
            self.drops,
        ])
        .number(self.states_digest());
        let recent = self.recent.iter().map(|(&key, value)| (key, value.as_deref()));
        let mut changes = [(META, Some(&meta))].into_iter().chain(recent).map(|(key, value)| {
            (key, value.map(|value| [value, &key.checksum(value)[..]].concat()))
        });
        self.disk.checkpoint(&self.purged, &mut changes)?;
        drop(changes);
        (self.recent, self.purged, self.frame, self.frames) = Default::default();
        (self.journal_id.generation, self.recent_bytes) = (generation + 1, 0);
        self.needs_checkpoint = false;
        Ok(())
    }
}
