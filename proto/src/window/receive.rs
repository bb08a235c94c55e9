//! The receiving half of a window: putting segments in order, and acknowledging them.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::cmp::Reverse;
use core::ops::Range;

use super::inbox::ReceiveBuffer;
use crate::context::Cx;
use crate::sabotage::flawed;
use crate::wire::{Block, BodyWriter, Segment};
use crate::{Guard, Params, Seq, Span, Time};

const MAX_BLOCKS: usize = 32;
/// A segment that starts within the credit may end this far beyond it.
const OVERSHOOT: u64 = 1 << 16;

/// A segment that arrived before its turn.
#[derive(Clone, Debug, Hash)]
pub(super) struct Early {
    pub(super) payload: Box<[u8]>,
    at: Time,
}

/// The blocks of one acknowledgement.
pub(super) struct Blocks {
    blocks: [Block; MAX_BLOCKS],
    pub(super) len: usize,
    /// How many segments they cover.
    covered: usize,
}

impl Blocks {
    fn of(params: &Params, indexes: impl Iterator<Item = u64>) -> Self {
        let empty = Block { first: Seq(0), count: 0 };
        let mut this = Self { blocks: [empty; MAX_BLOCKS], len: 0, covered: 0 };
        let mut follows = None;
        for index in indexes {
            if follows != Some(index) {
                let Some(block) = this.blocks.get_mut(this.len) else { break };
                block.first = params.sequence_modulus.seq(index);
                this.len += 1;
            }
            this.blocks[this.len - 1].count += 1;
            this.covered += 1;
            follows = Some(index + 1);
        }
        this
    }
}

#[derive(Clone, Debug, Hash)]
pub(super) struct ReceiveWindow {
    pub(super) inbox: ReceiveBuffer,
    /// The paper's `r`: every segment before it is in the inbox.
    pub(super) next: u64,
    /// The segments from `next` on.
    pub(super) early: VecDeque<Option<Early>>,
    early_bytes: u64,
    /// Under the `block` guard: each segment to acknowledge, once, and when it arrived.
    pub(super) owed: VecDeque<(u64, Time)>,
    credit: u64,
    advertised: u64,
    /// When an acknowledgement must go, with or without a segment to ride on.
    pub(super) ack_at: Time,
    last_arrival: Time,
}

impl ReceiveWindow {
    pub(super) fn new(params: &Params) -> Self {
        let credit = params.receive_buffer as u64;
        Self {
            inbox: ReceiveBuffer::default(),
            next: 0,
            early: VecDeque::new(),
            early_bytes: 0,
            owed: VecDeque::new(),
            credit,
            // The peer assumes less, but the first acknowledgement will tell it.
            advertised: credit,
            ack_at: Time::NEVER,
            last_arrival: Time(0),
        }
    }

    pub(super) fn ack_by(&mut self, time: Time) {
        self.ack_at = self.ack_at.min(time);
    }

    /// Returns whether it was new.
    pub(super) fn receive(&mut self, cx: &mut Cx<'_>, segment: Segment<'_>) -> bool {
        let (modulus, window) = (cx.params.sequence_modulus, u64::from(cx.params.window));
        let ahead = modulus.past(self.next, segment.seq);
        let lone = self.ack_at == Time::NEVER && ahead == 0 && self.early.is_empty();
        // A lone segment's acknowledgement waits for the reply, with time in hand for the timer.
        self.ack_by(if lone { cx.now + cx.params.reply_time / 2 } else { cx.now });

        if ahead >= window {
            cx.counters.dropped_duplicate += 1;
            if let Some(index) = self.next.checked_sub(modulus.get() - ahead) {
                self.owe(cx.params, index, cx.now);
            }
            return false;
        }
        if !self.has_room(cx.params, ahead) {
            cx.counters.dropped_no_credit += 1;
            return false;
        }
        self.last_arrival = cx.now;
        if ahead > 0 {
            return self.hold(cx, ahead as usize, segment.payload);
        }
        self.accept(cx.params, segment.payload, cx.now);
        while let Some(early) = self.early.front_mut().and_then(Option::take) {
            self.early_bytes -= early.payload.len() as u64;
            if is_stale(cx.params, cx.now - early.at) {
                break;
            }
            self.accept(cx.params, &early.payload, early.at);
        }
        true
    }

    fn has_room(&self, params: &Params, ahead: u64) -> bool {
        let credit = self.credit.saturating_sub(self.inbox.received());
        // Skipping a record that is too large gives credit for all of it, however long it claims
        // to be. What waits out of order is not skipped.
        let most = params.receive_buffer.max(params.max_message) as u64;
        credit > 0 && (ahead == 0 || self.early_bytes < credit.min(most) + OVERSHOOT)
    }

    fn hold(&mut self, cx: &mut Cx<'_>, ahead: usize, payload: &[u8]) -> bool {
        if self.early.len() <= ahead {
            self.early.resize(ahead + 1, None);
        }
        if let Some(early) = &mut self.early[ahead] {
            cx.counters.dropped_duplicate += 1;
            early.at = cx.now;
            return false;
        }
        self.early[ahead] = Some(Early { payload: payload.into(), at: cx.now });
        self.early_bytes += payload.len() as u64;
        true
    }

    fn accept(&mut self, params: &Params, payload: &[u8], arrived: Time) {
        self.inbox.append(payload);
        self.owe(params, self.next, arrived);
        self.early.pop_front();
        self.next += 1;
    }

    fn owe(&mut self, params: &Params, index: u64, arrived: Time) {
        if params.guard == Guard::Block && self.owed.len() < params.window as usize {
            self.owed.push_back((index, arrived));
        }
    }

    /// Passes on the room that the application has made.
    pub(super) fn advance(&mut self, cx: &Cx<'_>) {
        self.credit = self.credit.max(self.inbox.credit(cx.params));
        let grown = self.credit - self.advertised;
        if grown > cx.params.receive_buffer as u64 / 4
            || (grown > 0 && self.inbox.needed(cx.params) > self.advertised)
        {
            self.ack_by(cx.now);
        }
    }

    pub(super) fn blocks(&mut self, cx: &Cx<'_>) -> Blocks {
        if cx.params.guard == Guard::Block {
            self.owed.retain(|&(_, arrived)| !is_stale(cx.params, cx.now - arrived));
            return Blocks::of(cx.params, self.owed.iter().map(|&(index, _)| index));
        }
        let held = (self.next..).zip(&self.early).filter(|(_, early)| early.is_some());
        let blocks = Blocks::of(cx.params, held.map(|(index, _)| index));
        if blocks.len < MAX_BLOCKS { blocks } else { self.newest_blocks(cx.params) }
    }

    /// With more runs than fit, those that grew last: the sender has heard of the others, and
    /// would take these for lost.
    #[cold]
    fn newest_blocks(&self, params: &Params) -> Blocks {
        let mut runs: Vec<(Time, Range<u64>)> = Vec::new();
        for (index, early) in (self.next..).zip(&self.early) {
            match (early, runs.last_mut()) {
                (Some(early), Some((at, run))) if run.end == index => {
                    (*at, run.end) = (early.at.max(*at), index + 1);
                }
                (Some(early), _) => runs.push((early.at, index..index + 1)),
                (None, _) => {}
            }
        }
        runs.sort_unstable_by_key(|(at, run)| (Reverse(*at), run.start));
        Blocks::of(params, runs.into_iter().flat_map(|(_, run)| run))
    }

    pub(super) fn write_ack(&mut self, cx: &Cx<'_>, blocks: &Blocks, out: &mut BodyWriter<'_, '_>) {
        let next =
            (cx.params.guard != Guard::Block).then(|| cx.params.sequence_modulus.seq(self.next));
        out.ack(next, self.credit, cx.now - self.last_arrival, &blocks.blocks[..blocks.len]);
        self.advertised = self.credit;
        self.owed.drain(..blocks.covered.min(self.owed.len()));
        self.ack_at = if self.owed.is_empty() { Time::NEVER } else { cx.now };
    }
}

/// Schoone's rule: past the maximum reply time a segment is forgotten, since its sender will count
/// on there being no acknowledgement of it in transit.
pub(super) fn is_stale(params: &Params, age: Span) -> bool {
    params.guard == Guard::Block && age > params.reply_time && !flawed!(params, AckLate)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Counters;
    use crate::context::Timers;

    fn with_window(params: &Params, test: impl FnOnce(&mut Cx<'_>, &mut ReceiveWindow)) {
        let (counters, timers) = (&mut Counters::default(), &mut Timers::new(Time(0)));
        test(&mut Cx { now: Time(0), params, counters, timers }, &mut ReceiveWindow::new(params));
    }

    #[test]
    fn a_record_of_absurd_length_does_not_make_room_for_early_segments() {
        let params = Params { receive_buffer: 1 << 20, max_message: 1 << 20, ..Params::default() };
        with_window(&params, |cx, window| {
            window.inbox.consume(1 << 60);
            window.advance(cx);
            let segment = |seq| Segment { seq: Seq(seq), payload: &[0; 1 << 15] };
            assert_eq!((1..100).filter(|&seq| window.receive(cx, segment(seq))).count(), 34);
        });
    }

    #[test]
    fn with_more_gaps_than_blocks_the_latest_arrival_is_still_acknowledged() {
        with_window(&Params::default(), |cx, window| {
            for seq in (1..200).step_by(2).chain([4]).map(Seq) {
                cx.now = cx.now + Span(1);
                window.receive(cx, Segment { seq, payload: b"x" });
                let Blocks { blocks, len, .. } = window.blocks(cx);
                let covers =
                    |it: &Block| (it.first.0..it.first.0 + u32::from(it.count)).contains(&seq.0);
                assert!(blocks[..len].iter().any(covers), "{seq:?}");
            }
        });
    }
}
