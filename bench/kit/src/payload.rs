//! Messages that can be checked byte for byte at the speed of a copy.
//!
//! Each block of a message begins with a stamp, which holds the message's number, its kind and the
//! block's index. The rest is a fixed pattern. A block is shorter than a datagram, so a stale or
//! misplaced datagram is detected.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

/// The bytes in a stamp. A confirmation is the first stamp of the message that it confirms.
pub const STAMP_LEN: usize = 8;
const BLOCK_LEN: usize = 1024;

/// How the server answers a message: with all of it, with its first stamp, or not at all.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Echo,
    Confirm,
    Quiet,
}

fn mix(word: u64) -> u64 {
    let word = word.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    word ^ word >> 29
}

/// A message with no stamps yet.
pub(crate) fn template(size: usize) -> Vec<u8> {
    (0..).flat_map(|index| mix(index).to_le_bytes()).take(size).collect()
}

#[inline]
pub(crate) fn stamp(message: &mut [u8], number: u64, kind: Kind) {
    for (index, block) in (0..).zip(message.chunks_mut(BLOCK_LEN)) {
        if let Some(head) = block.first_chunk_mut() {
            *head = ((number << 2 | kind as u64) ^ index << 48).to_le_bytes();
        }
    }
}

/// Returns a message's number and kind, or `None` if it is damaged.
#[inline]
pub(crate) fn verify(message: &[u8], template: &[u8]) -> Option<(u64, Kind)> {
    let first = u64::from_le_bytes(*message.first_chunk()?);
    let mut blocks = (0..).zip(message.chunks(BLOCK_LEN).zip(template.chunks(BLOCK_LEN)));
    let is_intact = message.len() == template.len()
        && blocks.all(|(index, (block, expected))| match block.split_first_chunk() {
            Some((head, rest)) => {
                u64::from_le_bytes(*head) == first ^ index << 48 && *rest == expected[STAMP_LEN..]
            }
            None => block == expected,
        });
    let kind = *[Kind::Echo, Kind::Confirm, Kind::Quiet].get(first as usize & 3)?;
    is_intact.then_some((first >> 2, kind))
}

/// A digest of a set of messages. The tallies of the two ends are equal if each message arrived
/// once and intact.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    /// How many messages were intact.
    pub count: u64,
    /// The sum of the hashes of their numbers.
    pub sum: u64,
    /// How many messages were damaged.
    pub damaged: u64,
}

impl Tally {
    /// Counts a message by its number. `None` stands for a damaged message.
    #[inline]
    pub(crate) fn add(&mut self, number: Option<u64>) {
        let Some(number) = number else { return self.damaged += 1 };
        self.count += 1;
        self.sum = self.sum.wrapping_add(mix(number));
    }
}

/// A tally that one thread writes, and another reads while no message is in flight.
#[derive(Default)]
pub(crate) struct SharedTally([AtomicU64; 3]);

impl SharedTally {
    pub(crate) fn get(&self) -> Tally {
        let [count, sum, damaged] = self.0.each_ref().map(|word| word.load(Relaxed));
        Tally { count, sum, damaged }
    }

    #[inline]
    fn set(&self, Tally { count, sum, damaged }: Tally) {
        self.0.iter().zip([count, sum, damaged]).for_each(|(word, it)| word.store(it, Relaxed));
    }
}

/// The application at the server's end. A system's server passes each message to it, and it keeps
/// the tally of what has arrived.
pub struct Responder {
    template: Vec<u8>,
    tally: Tally,
    shared: Arc<SharedTally>,
}

impl Responder {
    pub(crate) fn new(size: usize) -> Self {
        Self { template: template(size), tally: Tally::default(), shared: Arc::default() }
    }

    pub(crate) fn shared_tally(&self) -> &Arc<SharedTally> {
        &self.shared
    }

    /// Checks and counts a message, and gives what is to be sent back, if anything.
    #[inline]
    pub fn answer<'a>(&mut self, message: &'a [u8]) -> Option<&'a [u8]> {
        let verified = verify(message, &self.template);
        self.tally.add(verified.map(|(number, _)| number));
        self.shared.set(self.tally);
        match verified?.1 {
            Kind::Echo => Some(message),
            Kind::Confirm => Some(&message[..STAMP_LEN]),
            Kind::Quiet => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(size: usize, number: u64) -> Vec<u8> {
        let mut message = template(size);
        stamp(&mut message, number, Kind::Echo);
        message
    }

    fn tally(size: usize, messages: &[&[u8]]) -> Tally {
        let mut responder = Responder::new(size);
        for message in messages {
            responder.answer(message);
        }
        responder.shared_tally().get()
    }

    #[test]
    fn any_changed_byte_changes_the_tally() {
        for size in [8, 64, 1027, 3000] {
            let whole = message(size, 5);
            let expected = tally(size, &[&whole]);
            assert_eq!((expected.count, expected.damaged), (1, 0));
            for index in 0..size {
                let mut changed = whole.clone();
                changed[index] ^= 0x10;
                assert_ne!(tally(size, &[&changed]), expected, "byte {index} of {size}");
            }
            assert_eq!(tally(size, &[&whole[..size - 1]]).damaged, 1);
        }
    }

    #[test]
    fn a_block_of_another_message_is_damage() {
        let mut mixed = message(3000, 5);
        mixed[1024..2048].copy_from_slice(&message(3000, 4)[1024..2048]);
        assert_eq!(tally(3000, &[&mixed]).damaged, 1);
    }

    #[test]
    fn a_duplicate_does_not_hide_a_loss() {
        let [a, b, c] = [1, 2, 3].map(|number| message(64, number));
        assert_eq!(tally(64, &[&a, &b, &c]), tally(64, &[&c, &a, &b]));
        assert_ne!(tally(64, &[&a, &b, &c]), tally(64, &[&b, &b, &b]));
    }
}
