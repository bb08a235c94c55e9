//! Messages that carry their own id, and whose every byte is checked. `asyncio_client.py` has the
//! same format.

use fastrand::Rng;

use super::history::Id;

/// The header holds the sender, the number and the [`Kind`].
const HEADER_LEN: usize = 17;

/// What a listener must know about a message. It is in the header because not every way of
/// receiving reports it.
#[derive(Clone, Copy)]
pub(super) struct Kind {
    pub(super) is_call: bool,
    pub(super) is_durable: bool,
}

/// The length and the CRC-32, which Python computes quickly too.
pub(super) fn digest(bytes: &[u8]) -> u64 {
    (bytes.len() as u64) << 32 | u64::from(crc32fast::hash(bytes))
}

/// A random message body. Most share a segment, some need a few, and a few are larger than a ring
/// and a buffer.
pub(super) fn filler(rng: &mut Rng) -> Vec<u8> {
    let longest = match rng.u8(..200) {
        0 => 100_000,
        1..20 => 5000,
        _ => 200,
    };
    random_bytes(longest, rng)
}

pub(super) fn random_bytes(longest: usize, rng: &mut Rng) -> Vec<u8> {
    let mut bytes = vec![0; rng.usize(..longest)];
    rng.fill(&mut bytes);
    bytes
}

pub(super) fn compose(Id { sender, number }: Id, kind: Kind, filler: &[u8]) -> Vec<u8> {
    let kind = u8::from(kind.is_call) | u8::from(kind.is_durable) << 1;
    [&sender.to_le_bytes()[..], &number.to_le_bytes(), &[kind], filler].concat()
}

/// Reads the header. A message too short for one gets an id that no sender uses.
pub(super) fn identify(bytes: &[u8]) -> (Id, Kind) {
    let header = bytes.first_chunk().unwrap_or(&[0; HEADER_LEN]);
    let word = |index: usize| u64::from_le_bytes(header.as_chunks().0[index]);
    let kind = header[HEADER_LEN - 1];
    (
        Id { sender: word(0), number: word(1) },
        Kind { is_call: kind & 1 != 0, is_durable: kind & 2 != 0 },
    )
}
