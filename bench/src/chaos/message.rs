//! Messages that name themselves, and whose every byte is checked.

use std::hash::{DefaultHasher, Hasher};

use fastrand::Rng;

use super::history::Id;

/// The sender, the number, and whether it is a call.
const HEADER: usize = 17;

pub(super) fn digest(bytes: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    hasher.finish()
}

/// Most share a segment, some need a few, and a few are larger than a ring and a buffer.
pub(super) fn filler(rng: &mut Rng) -> Vec<u8> {
    let longest = match rng.u8(..200) {
        0 => 100_000,
        1..20 => 5000,
        _ => 200,
    };
    let mut bytes = vec![0; rng.usize(..longest)];
    rng.fill(&mut bytes);
    bytes
}

pub(super) fn compose((sender, number): Id, call: bool, rng: &mut Rng) -> Vec<u8> {
    [&sender.to_le_bytes()[..], &number.to_le_bytes(), &[call.into()], &filler(rng)].concat()
}

/// Its id, and whether it is a call. Bytes that are too few read as a message that nobody sent.
pub(super) fn identify(bytes: &[u8]) -> (Id, bool) {
    let header = bytes.first_chunk().unwrap_or(&[0; HEADER]);
    let word = |index: usize| u64::from_le_bytes(header.as_chunks().0[index]);
    ((word(0), word(1)), header[HEADER - 1] != 0)
}
