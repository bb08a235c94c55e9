//! The daemon's end of a channel, while its client writes records and corrupts the memory.
//!
//! Until the first corruption, every record must arrive as written. After it, the daemon may read
//! garbage or an error, but it must not panic, loop for ever, or touch another channel.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use amo_ring::{Down, Geometry, Memory, RingPair, Side, Up, Verdict};
use arbitrary::{Result, Unstructured};

const MAX_MESSAGE: usize = 4072;
/// With this `max_message`, the longest record of the larger ring ends where its channel does.
const RING_SIZES: [u32; 3] = [32, 256, 4096];

struct Fixture {
    file: File,
    geometry: Geometry,
    client: RingPair,
    daemon: RingPair,
    /// The records on their way, by number and length. `None` once the memory has been corrupted.
    expected: Option<VecDeque<(u64, usize)>>,
    sent: u64,
    reached: [u64; 3],
}

fn message(number: u64, len: usize) -> (Up, Vec<u8>) {
    let bytes = (0..len).map(|index| number as u8 ^ index as u8).collect();
    (Up::Send { slot: 0, number, call: false, timeout: None }, bytes)
}

impl Fixture {
    fn new(ring_size: u32) -> Self {
        let max_message = MAX_MESSAGE as u32;
        let geometry = Geometry { channels: 3, slots: 2, ring_size, max_message, send_buffer: 1 };
        let (memory, file) = Memory::create(geometry).unwrap();
        let memory = Arc::new(memory);
        let [client, daemon] =
            [Side::Client, Side::Daemon].map(|side| RingPair::new(memory.clone(), 1, side));
        let expected = Some(VecDeque::new());
        Self { file: file.into(), geometry, client, daemon, expected, sent: 0, reached: [0; 3] }
    }

    fn channel_size(&self) -> usize {
        self.geometry.bytes() / 3
    }

    fn neighbours(&self) -> [Vec<u8>; 2] {
        [0, 2].map(|channel| {
            let mut bytes = vec![0; self.channel_size()];
            self.file.read_exact_at(&mut bytes, (channel * self.channel_size()) as u64).unwrap();
            bytes
        })
    }

    fn step(&mut self, input: &mut Unstructured<'_>, may_corrupt: bool) -> Result<()> {
        let len = |input: &mut Unstructured<'_>| {
            Ok((input.int_in_range(0..=8191)? >> input.int_in_range(0..=9)?).min(MAX_MESSAGE))
        };
        match input.int_in_range(0..=4)? {
            0 => self.send(len(input)?),
            1 => self.serve(input.int_in_range(0..=255)?),
            2 => self.write_outcome(len(input)?, input.int_in_range(0..=2)?),
            3 => {
                while let Ok(Some(frame)) = self.client.peek::<Down>() {
                    self.client.consume(&frame);
                }
                self.client.release();
            }
            _ if may_corrupt => self.corrupt(input)?,
            _ => {}
        }
        Ok(())
    }

    fn send(&mut self, len: usize) {
        let (record, payload) = message(self.sent, len);
        if self.client.write(record, &payload).is_ok() {
            self.expected.iter_mut().for_each(|queue| queue.push_back((self.sent, len)));
            self.sent += 1;
        }
        let _ = self.client.flush();
    }

    fn write_outcome(&mut self, len: usize, slot: u32) {
        let outcome = Down::Outcome { slot, first: 0, count: 1, verdict: Verdict::Done };
        let _ = self.daemon.write(outcome, &vec![0xff; len]);
        self.daemon.slot(slot).inspect(|slot| slot.set_identity([u64::MAX; 4]));
        self.daemon.set_freed(slot, u64::MAX);
        let _ = (self.daemon.flush(), self.daemon.take_notification());
        assert!(self.daemon.released() <= self.daemon.written());
    }

    /// Changes one word, most often near the front of a block, where cursors and headers are.
    fn corrupt(&mut self, input: &mut Unstructured<'_>) -> Result<()> {
        let value = match input.int_in_range(0..=2)? {
            0 => input.arbitrary()?,
            1 => input.int_in_range(0..=0xffff)?,
            _ => input.int_in_range(0..=0xffff)? | input.int_in_range(0..=20)? << 32,
        };
        let block = input.choose_index(self.channel_size() / 4096)?;
        let word = input.int_in_range(0..=511)? >> input.int_in_range(0..=7)?;
        let offset = self.channel_size() + block * 4096 + word * 8;
        self.file.write_all_at(&u64::to_le_bytes(value), offset as u64).unwrap();
        self.expected = None;
        Ok(())
    }

    /// Returns once the daemon has taken that many records, or can take no more.
    fn serve(&mut self, records: usize) {
        // No cursor can make a ring seem to hold more than fits in it.
        let most = self.geometry.ring_size as usize / 24 + 2;
        for count in 0..records {
            let peeked = self.daemon.peek::<Up>();
            if let Some(queue) = &self.expected {
                assert_eq!(peeked.map(|frame| frame.is_none()), Ok(queue.is_empty()));
            }
            self.reached[2] += u64::from(peeked.is_err());
            let Ok(Some(frame)) = peeked else { break };
            let payload = self.daemon.payload(&frame).to_vec();
            assert!(payload.len() <= MAX_MESSAGE && count < 2 * most);
            if let Some(queue) = &mut self.expected {
                let (number, len) = queue.pop_front().expect("a record that was written");
                assert_eq!((frame.record, payload), message(number, len));
            }
            self.reached[usize::from(self.expected.is_none())] += 1;
            self.daemon.consume(&frame);
        }
        self.daemon.release();
    }
}

/// Returns how many records were read before a corruption and after one, and how many were refused.
pub(crate) fn run(input: &[u8]) -> [u64; 3] {
    let mut input = Unstructured::new(input);
    let mut fixture = Fixture::new(*input.choose(&RING_SIZES).unwrap());
    let (honest_steps, before) = (input.int_in_range(0..=255).unwrap(), fixture.neighbours());
    let mut steps = 0;
    while !input.is_empty() && fixture.step(&mut input, steps >= honest_steps).is_ok() {
        steps += 1;
    }
    // What a library would give to the next daemon, if this one died now.
    let copies =
        fixture.client.unreleased().map(|(record, payload): (Up, _)| (record, payload.to_vec()));
    let unreleased: Vec<_> = copies.collect();
    if let Some(queue) = &fixture.expected {
        assert!(queue.iter().map(|&(number, len)| message(number, len)).eq(unreleased));
    }
    assert!(fixture.neighbours() == before, "another channel was written to");
    fixture.reached
}
