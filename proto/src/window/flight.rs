//! The segments that have been sent, from the first one that is not acknowledged.

use alloc::collections::VecDeque;
use core::ops::Range;

use crate::Time;

/// What a segment costs the path beyond its payload, roughly, in bytes.
const SEGMENT_COST: u64 = 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum SegmentState {
    InFlight,
    /// It waits to be retransmitted.
    Lost,
    Acked,
}

/// The record of one segment. Its bytes stay in the send buffer.
#[derive(Clone, Debug, Hash)]
pub(super) struct SentSegment {
    /// Where it starts in the stream.
    pub(super) offset: u64,
    pub(super) len: u32,
    pub(super) state: SegmentState,
    pub(super) is_retransmitted: bool,
    /// If its last loss was reported to the congestion controller, when the lost copy was sent.
    pub(super) reported_loss: Option<Time>,
    /// When it was last sent.
    pub(super) sent_at: Time,
    /// The place of its last transmission among all of this window's, from 1.
    pub(super) order: u64,
}

impl SentSegment {
    /// Its part of the stream.
    pub(super) fn bytes(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.len)
    }

    /// What it counts against the congestion window.
    pub(super) fn cost(&self) -> u64 {
        u64::from(self.len) + SEGMENT_COST
    }
}

/// The segments from the paper's `a` up to its `s`, by their unbounded indexes. The send window
/// owns it, and lends it to loss recovery.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Flight {
    first_index: u64,
    segments: VecDeque<SentSegment>,
}

impl Flight {
    /// The index of the first segment that is not acknowledged.
    pub(super) fn first_index(&self) -> u64 {
        self.first_index
    }

    /// The index that the next new segment will have.
    pub(super) fn end_index(&self) -> u64 {
        self.first_index + self.len() as u64
    }

    pub(super) fn len(&self) -> usize {
        self.segments.len()
    }

    pub(super) fn front(&self) -> Option<&SentSegment> {
        self.segments.front()
    }

    pub(super) fn get(&self, index: u64) -> Option<&SentSegment> {
        self.segments.get(index.checked_sub(self.first_index)? as usize)
    }

    pub(super) fn get_mut(&mut self, index: u64) -> Option<&mut SentSegment> {
        self.segments.get_mut(index.checked_sub(self.first_index)? as usize)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &SentSegment> {
        self.segments.iter()
    }

    /// The segments at `positions`, which count from the first segment.
    pub(super) fn range_mut(
        &mut self,
        positions: Range<u64>,
    ) -> impl Iterator<Item = &mut SentSegment> {
        self.segments.range_mut(positions.start as usize..positions.end as usize)
    }

    /// The highest-numbered segment in flight, and its index.
    pub(super) fn last_in_flight(&mut self) -> Option<(u64, &mut SentSegment)> {
        let position = self.segments.iter().rposition(|it| it.state == SegmentState::InFlight)?;
        Some((self.first_index + position as u64, &mut self.segments[position]))
    }

    /// Returns the new segment's index.
    pub(super) fn push(&mut self, segment: SentSegment) -> u64 {
        self.segments.push_back(segment);
        self.end_index() - 1
    }

    /// Drops the acknowledged segments from the front. Returns when the last of them was sent.
    pub(super) fn slide(&mut self) -> Option<Time> {
        let mut last_sent = None;
        while let Some(sent) = self.front().filter(|it| it.state == SegmentState::Acked) {
            last_sent = last_sent.max(Some(sent.sent_at));
            self.segments.pop_front();
            self.first_index += 1;
        }
        last_sent
    }

    pub(super) fn shrink(&mut self) {
        self.segments.shrink_to_fit();
    }
}
