//! The journal: a file of fixed size, in which a commit is one write and one sync.
//!
//! Each commit is a *frame* that starts on a block of its own, so that tearing it harms no other.
//! A checkpoint starts a new *generation*, whose frames overwrite those of the last.

use alloc::format;
use alloc::vec::Vec;

use super::codec::{Fields, Put};
use super::flaw::flawed;
use super::store::{Key, VERSION};
use super::{Fault, Limits};

/// A frame is padded to a multiple of this.
pub const BLOCK: usize = 4096;
/// The version, the salt, the generation, the body's length and the checksum.
const HEADER: usize = 1 + 8 + 8 + 4 + 4;

/// Which frames count.
#[derive(Clone, Copy)]
pub(super) struct Edition {
    /// It never leaves the store, so no message can pass for a frame.
    pub(super) salt: u64,
    pub(super) generation: u64,
}

/// A key and its new value, if it has one.
pub(super) type Change<'a> = (Key, Option<&'a [u8]>);

fn checksum(header: &[u8], body: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&header[..HEADER - 4]);
    hasher.update(body);
    hasher.finalize().to_le_bytes()
}

impl Edition {
    /// Replaces `frame` with one of these changes. Returns false if that would exceed `room`.
    pub(super) fn frame<'a>(
        self,
        changes: impl Iterator<Item = Change<'a>>,
        room: usize,
        frame: &mut Vec<u8>,
    ) -> bool {
        frame.clear();
        frame.push(VERSION);
        frame.extend_from_slice(
            [self.salt, self.generation, 0].map(u64::to_le_bytes).as_flattened(),
        );
        for (key, value) in changes {
            frame.numbers([key.kind.into(), key.stream, key.last]);
            // No value is empty.
            let value = value.unwrap_or_default();
            if frame.len() + value.len() > room {
                return false;
            }
            frame.field(value);
        }
        let (header, body) = frame.split_at_mut(HEADER);
        header[17..21].copy_from_slice(&(body.len() as u32).to_le_bytes());
        let sum = checksum(header, body);
        header[21..].copy_from_slice(&sum);
        frame.resize(frame.len().next_multiple_of(BLOCK), 0);
        frame.len() <= room
    }

    /// The generation of what starts here, if that has the header of one of this store's frames.
    fn generation_at(self, bytes: &[u8]) -> Option<u64> {
        let (salt, rest) = bytes.strip_prefix(&[VERSION])?.split_first_chunk()?;
        let generation = u64::from_le_bytes(*rest.first_chunk()?);
        (u64::from_le_bytes(*salt) == self.salt).then_some(generation)
    }

    fn body<'a>(self, bytes: &'a [u8], limits: &Limits) -> Option<&'a [u8]> {
        self.generation_at(bytes).filter(|&generation| generation == self.generation)?;
        let (header, rest) = bytes.split_at_checked(HEADER)?;
        let body = rest.get(..u32::from_le_bytes(*header[17..].first_chunk()?) as usize)?;
        (header[21..] == checksum(header, body) || flawed!(limits, IgnoreChecksum)).then_some(body)
    }

    /// Gives `apply` the changes of every whole frame. Returns where the last one lies.
    pub(super) fn replay(
        self,
        journal: &[u8],
        limits: &Limits,
        mut apply: impl FnMut(Change<'_>),
    ) -> Result<core::ops::Range<usize>, Fault> {
        let damaged = |at| Fault::Damaged(format!("its journal cannot be read at byte {at}"));
        let mut last = 0..0;
        while let Some(body) = self.body(&journal[last.end..], limits) {
            last = last.end..(last.end + HEADER + body.len()).next_multiple_of(BLOCK);
            let mut fields = Fields(body);
            while !fields.0.is_empty() {
                let ([kind, stream, number], value) =
                    fields.numbers().zip(fields.field()).ok_or_else(|| damaged(last.start))?;
                let key = Key { kind: kind as u8, stream, last: number };
                apply((key, Some(value).filter(|value| !value.is_empty())));
            }
        }
        // Only the frame that was being written can be torn: the next is not begun until it is whole.
        for (index, block) in journal[last.end..].chunks(BLOCK).enumerate() {
            match self.generation_at(block) {
                Some(later) if later > self.generation => {
                    return Err(Fault::Damaged("its table is older than its journal".into()));
                }
                Some(same) if same == self.generation && index > 0 => {
                    return Err(damaged(last.end));
                }
                _ => {}
            }
        }
        Ok(last)
    }
}
