//! Messages that carry their sender and number, so that a receiver can name what it sees.

use std::hash::BuildHasher;

use crate::checker::MessageId;

/// The shortest message: one byte of sender and two of number.
pub(crate) const MIN_LEN: usize = 3;

pub(crate) fn digest(bytes: &[u8]) -> u64 {
    foldhash::quality::FixedState::with_seed(0).hash_one(bytes)
}

/// Bytes that no other message, and no other place in this one, is likely to share.
pub(crate) fn filler(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub(crate) fn compose(id: MessageId, len: usize) -> Vec<u8> {
    let mut bytes = filler(id.sender << 32 | id.number, len.max(MIN_LEN));
    bytes[0] = id.sender.try_into().expect("a world has at most 256 senders");
    let number = u16::try_from(id.number).expect("a sender has at most 65,536 messages");
    bytes[1..MIN_LEN].copy_from_slice(&number.to_le_bytes());
    bytes
}

/// Reads the id of a message. Bytes too short to be a message get an id that no message has.
pub(crate) fn identify(bytes: &[u8]) -> MessageId {
    match *bytes {
        [sender, low, high, ..] => {
            MessageId { sender: sender.into(), number: u16::from_le_bytes([low, high]).into() }
        }
        _ => MessageId { sender: u64::MAX, number: 0 },
    }
}
