//! The journal: a file of fixed size, in which a commit is one write and one sync.
//!
//! Each commit is a *frame* that starts on a block of its own, so that tearing it harms no other.
//! A checkpoint starts a new *generation*, whose frames overwrite those of the last.

use alloc::format;
use alloc::vec::Vec;

use super::codec::{Fields, Put};
use super::flaw::flawed;
use super::key::Key;
use super::{Limits, StoreError};

/// The store's format version: the first byte of the table's first entry, and of each frame.
pub(super) const STORE_VERSION: u8 = 1;
/// A frame is padded to a multiple of this.
pub const BLOCK: usize = 4096;
/// The version, the salt, the generation, the body's length and the checksum.
const HEADER_LEN: usize = 1 + 8 + 8 + 4 + 4;

/// Identifies the journal's current frames. A frame with another salt or generation is stale.
#[derive(Clone, Copy)]
pub(super) struct JournalId {
    /// Random and never sent anywhere, so that no message's bytes can pass for a frame.
    pub(super) salt: u64,
    pub(super) generation: u64,
}

/// The first frames of a generation.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct FramePrefix {
    /// The offset at which the frames end.
    pub(super) len: usize,
    /// A checksum of the frames' headers, and so of their contents and their order.
    pub(super) digest: u32,
}

impl FramePrefix {
    /// This prefix with `frame` added to its end.
    pub(super) fn followed_by(self, frame: &[u8]) -> Self {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.digest);
        hasher.update(&frame[..HEADER_LEN]);
        Self { len: self.len + frame.len(), digest: hasher.finalize() }
    }
}

/// What a replay has found.
pub(super) struct Replayed {
    pub(super) frames: FramePrefix,
    /// The offset of the last frame.
    pub(super) last_start: usize,
}

/// A key and its new value, or `None` if it is removed.
pub(super) struct Change<'a> {
    pub(super) key: Key,
    pub(super) value: Option<&'a [u8]>,
}

fn checksum(header: &[u8], body: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&header[..HEADER_LEN - 4]);
    hasher.update(body);
    hasher.finalize().to_le_bytes()
}

impl JournalId {
    /// Encodes `changes` into `frame`, replacing it. Returns false if it would exceed `room` bytes.
    pub(super) fn encode_frame<'a>(
        self,
        changes: impl Iterator<Item = Change<'a>>,
        room: usize,
        frame: &mut Vec<u8>,
    ) -> bool {
        frame.clear();
        frame.push(STORE_VERSION);
        frame.extend_from_slice(
            [self.salt, self.generation, 0].map(u64::to_le_bytes).as_flattened(),
        );
        for Change { key, value } in changes {
            frame.numbers([key.kind.into(), key.stream, key.last]);
            // No stored value is empty, so an empty one stands for a removal.
            let value = value.unwrap_or_default();
            if frame.len() + value.len() > room {
                return false;
            }
            frame.field(value);
        }
        let (header, body) = frame.split_at_mut(HEADER_LEN);
        header[17..21].copy_from_slice(&(body.len() as u32).to_le_bytes());
        let sum = checksum(header, body);
        header[21..].copy_from_slice(&sum);
        frame.resize(frame.len().next_multiple_of(BLOCK), 0);
        frame.len() <= room
    }

    /// The generation in the header at the start of `bytes`, if that is a header of this store.
    fn generation_at(self, bytes: &[u8]) -> Option<u64> {
        let (salt, rest) = bytes.strip_prefix(&[STORE_VERSION])?.split_first_chunk()?;
        let generation = u64::from_le_bytes(*rest.first_chunk()?);
        (u64::from_le_bytes(*salt) == self.salt).then_some(generation)
    }

    /// The body of the frame at the start of `bytes`, if that is whole and of this generation.
    fn body<'a>(self, bytes: &'a [u8], limits: &Limits) -> Option<&'a [u8]> {
        self.generation_at(bytes).filter(|&generation| generation == self.generation)?;
        let (header, rest) = bytes.split_at_checked(HEADER_LEN)?;
        let body = rest.get(..u32::from_le_bytes(*header[17..].first_chunk()?) as usize)?;
        (header[21..] == checksum(header, body) || flawed!(limits, IgnoreChecksum)).then_some(body)
    }

    /// Gives `apply` the changes of every whole frame. The journal must start with the `required`
    /// frames.
    pub(super) fn replay(
        self,
        journal: &[u8],
        required: FramePrefix,
        limits: &Limits,
        mut apply: impl FnMut(Change<'_>),
    ) -> Result<Replayed, StoreError> {
        let damaged = |at| StoreError::Damaged(format!("its journal cannot be read at byte {at}"));
        let (mut last, mut frames) = (0..0, FramePrefix::default());
        let mut has_required = frames == required;
        while let Some(body) = self.body(&journal[last.end..], limits) {
            last = last.end..(last.end + HEADER_LEN + body.len()).next_multiple_of(BLOCK);
            frames = frames.followed_by(&journal[last.clone()]);
            has_required |= frames == required;
            let mut fields = Fields::new(body);
            while !fields.rest().is_empty() {
                let ([kind, stream, number], value) =
                    fields.numbers().zip(fields.field()).ok_or_else(|| damaged(last.start))?;
                let key = Key { kind: kind as u8, stream, last: number };
                apply(Change { key, value: Some(value).filter(|value| !value.is_empty()) });
            }
        }
        // Only the frame that was being written can be torn: the next is not begun until it is whole.
        for (index, block) in journal[last.end..].chunks(BLOCK).enumerate() {
            match self.generation_at(block) {
                Some(later) if later > self.generation => {
                    return Err(StoreError::Damaged("its table is older than its journal".into()));
                }
                Some(same) if same == self.generation && index > 0 => {
                    return Err(damaged(last.end));
                }
                _ => {}
            }
        }
        match required.len {
            _ if has_required => Ok(Replayed { frames, last_start: last.start }),
            synced if synced > frames.len => Err(StoreError::Damaged(format!(
                "its journal has lost commits: {synced} bytes were synced, and only {} can be read",
                frames.len
            ))),
            _ => Err(StoreError::Damaged("its journal has other commits than were synced".into())),
        }
    }
}
