//! The watermark: a record, outside the journal and the table, of how far they have been synced.
//!
//! A journal that has lost its last frames looks just like one that never had them. The watermark
//! tells the two apart. It is written after each commit's sync and is never synced itself, so it
//! may lag behind the store, but a sound store never lags behind it.

use alloc::format;
use alloc::vec::Vec;

use super::StoreError;
use super::codec::{Fields, Put};
use super::journal::{FramePrefix, JournalId};

const VERSION: u8 = 1;
/// Every record is padded to this size, so that each overwrites the whole of the last.
const SIZE: usize = 64;

#[derive(Clone, Copy)]
pub(super) struct Watermark {
    pub(super) journal_id: JournalId,
    /// The frames of that generation that are synced.
    pub(super) synced: FramePrefix,
}

impl Watermark {
    pub(super) fn encode(self) -> Vec<u8> {
        let Self {
            journal_id: JournalId { salt, generation },
            synced: FramePrefix { len, digest },
        } = self;
        let mut out = Vec::with_capacity(SIZE);
        out.push(VERSION);
        out.numbers([salt, generation, len as u64, digest.into()]).resize(SIZE - 4, 0);
        out.extend(crc32fast::hash(&out).to_le_bytes());
        out
    }

    /// `None` unless the record is whole. A power cut may tear it, which does the store no harm.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let (body, sum) = bytes.get(..SIZE)?.split_last_chunk()?;
        let fields = body.strip_prefix(&[VERSION])?;
        let [salt, generation, len, digest] = Fields::new(fields).numbers()?;
        let synced = FramePrefix { len: len.try_into().ok()?, digest: digest.try_into().ok()? };
        let this = Self { journal_id: JournalId { salt, generation }, synced };
        (*sum == crc32fast::hash(body).to_le_bytes()).then_some(this)
    }

    /// Checks the journal id that the table records, and returns the frames that the journal must
    /// start with.
    pub(super) fn required_frames(self, table: JournalId) -> Result<FramePrefix, StoreError> {
        let (reached, found) = (self.journal_id.generation, table.generation);
        if self.journal_id.salt != table.salt {
            Err(StoreError::Damaged("its files are not all from the same store".into()))
        } else if found < reached {
            Err(StoreError::Damaged(format!(
                "its table has been rolled back from checkpoint {reached} to {found}"
            )))
        } else {
            // A later checkpoint has moved those frames to the table.
            Ok(if found == reached { self.synced } else { FramePrefix::default() })
        }
    }
}
