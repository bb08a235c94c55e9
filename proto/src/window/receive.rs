//! The receiving half of a window: putting segments in order, and acknowledging them.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::cmp::Reverse;
use core::ops::Range;

use super::receive_buffer::ReceiveBuffer;
use crate::context::Cx;
use crate::sabotage::flawed;
use crate::trace::{TraceId, trace};
use crate::wire::{Block, BodyWriter, Segment};
use crate::{Guard, Params, Seq, Span, Time};

const MAX_BLOCKS: usize = 32;
/// A segment that starts within the credit may end this far beyond it.
const MAX_OVERSHOOT: u64 = 1 << 16;

/// A segment that arrived ahead of a gap.
#[derive(Clone, Debug, Hash)]
struct OutOfOrder {
    payload: Box<[u8]>,
    arrived_at: Time,
}

/// The blocks of one acknowledgement.
pub(super) struct AckBlocks {
    blocks: [Block; MAX_BLOCKS],
    len: usize,
    /// How many segments they cover.
    covered: usize,
}

impl AckBlocks {
    pub(super) fn as_slice(&self) -> &[Block] {
        &self.blocks[..self.len]
    }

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

/// Owns the incoming bytes, in order or not, the credit given to the peer, and the timer of the
/// delayed acknowledgement. Only its [`Duplex`](super::Duplex) calls it.
#[derive(Clone, Debug, Hash)]
pub(super) struct ReceiveWindow {
    id: TraceId,
    buffer: ReceiveBuffer,
    /// The paper's `r`: every segment before it is in the buffer.
    next: u64,
    /// The segments from `next` on.
    out_of_order: VecDeque<Option<OutOfOrder>>,
    out_of_order_bytes: u64,
    /// Under the `block` guard: each segment to acknowledge, once, and when it arrived.
    pending_acks: VecDeque<(u64, Time)>,
    /// The stream offset up to which the peer may send, and the last such offset that it was told.
    credit: u64,
    advertised: u64,
    ack_deadline: Time,
    last_arrival: Time,
}

impl ReceiveWindow {
    pub(super) fn new(params: &Params, id: TraceId) -> Self {
        let credit = params.receive_buffer as u64;
        Self {
            id,
            buffer: ReceiveBuffer::default(),
            next: 0,
            out_of_order: VecDeque::new(),
            out_of_order_bytes: 0,
            pending_acks: VecDeque::new(),
            credit,
            // The peer assumes less, but the first acknowledgement will tell it.
            advertised: credit,
            ack_deadline: Time::NEVER,
            last_arrival: Time(0),
        }
    }

    pub(super) fn buffer_mut(&mut self) -> &mut ReceiveBuffer {
        &mut self.buffer
    }

    pub(super) fn shrink(&mut self) {
        self.out_of_order.shrink_to_fit();
        self.pending_acks.shrink_to_fit();
        self.buffer.shrink();
    }

    /// When an acknowledgement must be sent; [`Time::NEVER`] if none is owed.
    pub(super) fn ack_deadline(&self) -> Time {
        self.ack_deadline
    }

    pub(super) fn ack_by(&mut self, time: Time) {
        self.ack_deadline = self.ack_deadline.min(time);
    }

    /// Returns whether the segment was new.
    pub(super) fn on_segment(&mut self, cx: &mut Cx<'_>, segment: Segment<'_>) -> bool {
        let (modulus, window) = (cx.params.sequence_modulus, u64::from(cx.params.window));
        let ahead = modulus.past(self.next, segment.seq);
        let is_lone =
            self.ack_deadline == Time::NEVER && ahead == 0 && self.out_of_order.is_empty();
        // A lone segment's acknowledgement waits for the reply, with time in hand for the timer.
        self.ack_by(if is_lone { cx.now + cx.params.reply_time / 2 } else { cx.now });

        if ahead >= window {
            trace!("duplicate segment dropped", conn = self.id, seq = segment.seq.0);
            cx.counters.dropped_duplicate += 1;
            if let Some(index) = self.next.checked_sub(modulus.get() - ahead) {
                self.queue_block_ack(cx.params, index, cx.now);
            }
            return false;
        }
        if !self.has_room(cx.params, ahead) {
            trace!("segment dropped for lack of credit", conn = self.id, index = self.next + ahead);
            cx.counters.dropped_no_credit += 1;
            return false;
        }
        let len = segment.payload.len();
        trace!("segment received", conn = self.id, index = self.next + ahead, len = len);
        self.last_arrival = cx.now;
        if ahead > 0 {
            return self.buffer_out_of_order(cx, ahead as usize, segment.payload);
        }
        self.accept(cx.params, segment.payload, cx.now);
        while let Some(held) = self.out_of_order.front_mut().and_then(Option::take) {
            self.out_of_order_bytes -= held.payload.len() as u64;
            if is_stale(cx.params, cx.now - held.arrived_at) {
                break;
            }
            self.accept(cx.params, &held.payload, held.arrived_at);
        }
        true
    }

    fn has_room(&self, params: &Params, ahead: u64) -> bool {
        let credit = self.credit.saturating_sub(self.buffer.received());
        // Skipping a record that is too large gives credit for all of it, however long it claims
        // to be. What waits out of order is not skipped.
        let limit = params.receive_buffer.max(params.max_message) as u64;
        credit > 0 && (ahead == 0 || self.out_of_order_bytes < credit.min(limit) + MAX_OVERSHOOT)
    }

    fn buffer_out_of_order(&mut self, cx: &mut Cx<'_>, ahead: usize, payload: &[u8]) -> bool {
        if self.out_of_order.len() <= ahead {
            self.out_of_order.resize(ahead + 1, None);
        }
        if let Some(held) = &mut self.out_of_order[ahead] {
            cx.counters.dropped_duplicate += 1;
            held.arrived_at = cx.now;
            return false;
        }
        self.out_of_order[ahead] = Some(OutOfOrder { payload: payload.into(), arrived_at: cx.now });
        self.out_of_order_bytes += payload.len() as u64;
        true
    }

    fn accept(&mut self, params: &Params, payload: &[u8], arrived: Time) {
        self.buffer.append(payload);
        self.queue_block_ack(params, self.next, arrived);
        self.out_of_order.pop_front();
        self.next += 1;
    }

    fn queue_block_ack(&mut self, params: &Params, index: u64, arrived: Time) {
        if params.guard == Guard::Block && self.pending_acks.len() < params.window as usize {
            self.pending_acks.push_back((index, arrived));
        }
    }

    /// Gives credit for what the application has consumed, and tells the peer if that matters.
    pub(super) fn update_credit(&mut self, cx: &Cx<'_>) {
        self.credit = self.credit.max(self.buffer.credit(cx.params));
        let grown = self.credit - self.advertised;
        if grown > cx.params.receive_buffer as u64 / 4
            || (grown > 0 && self.buffer.needed_offset(cx.params) > self.advertised)
        {
            self.ack_by(cx.now);
        }
    }

    pub(super) fn ack_blocks(&mut self, cx: &Cx<'_>) -> AckBlocks {
        if cx.params.guard == Guard::Block {
            self.pending_acks.retain(|&(_, arrived)| !is_stale(cx.params, cx.now - arrived));
            return AckBlocks::of(cx.params, self.pending_acks.iter().map(|&(index, _)| index));
        }
        let held = (self.next..).zip(&self.out_of_order).filter(|(_, held)| held.is_some());
        let blocks = AckBlocks::of(cx.params, held.map(|(index, _)| index));
        if blocks.len < MAX_BLOCKS { blocks } else { self.newest_blocks(cx.params) }
    }

    /// When there are more runs than fit, acknowledges the runs that grew last. The sender has
    /// heard of the others already, and would declare these lost.
    #[cold]
    fn newest_blocks(&self, params: &Params) -> AckBlocks {
        let mut runs: Vec<(Time, Range<u64>)> = Vec::new();
        for (index, held) in (self.next..).zip(&self.out_of_order) {
            match (held, runs.last_mut()) {
                (Some(held), Some((arrived_at, run))) if run.end == index => {
                    (*arrived_at, run.end) = (held.arrived_at.max(*arrived_at), index + 1);
                }
                (Some(held), _) => runs.push((held.arrived_at, index..index + 1)),
                (None, _) => {}
            }
        }
        runs.sort_unstable_by_key(|(arrived_at, run)| (Reverse(*arrived_at), run.start));
        AckBlocks::of(params, runs.into_iter().flat_map(|(_, run)| run))
    }

    pub(super) fn write_ack(
        &mut self,
        cx: &Cx<'_>,
        blocks: &AckBlocks,
        out: &mut BodyWriter<'_, '_>,
    ) {
        let next =
            (cx.params.guard != Guard::Block).then(|| cx.params.sequence_modulus.seq(self.next));
        out.ack(next, self.credit, cx.now - self.last_arrival, blocks.as_slice());
        self.advertised = self.credit;
        self.pending_acks.drain(..blocks.covered.min(self.pending_acks.len()));
        self.ack_deadline = if self.pending_acks.is_empty() { Time::NEVER } else { cx.now };
    }
}

#[cfg(feature = "inspect")]
impl ReceiveWindow {
    pub(super) fn next_index(&self) -> u64 {
        self.next
    }

    pub(super) fn buffer(&self) -> &ReceiveBuffer {
        &self.buffer
    }

    /// The index and payload of each segment that is held ahead of a gap.
    pub(super) fn out_of_order(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let slots = (self.next..).zip(&self.out_of_order);
        slots.filter_map(|(index, held)| Some((index, &*held.as_ref()?.payload)))
    }

    /// Under the `block` guard, the segments that would be acknowledged now.
    pub(super) fn ackable(&self, params: &Params, now: Time) -> impl Iterator<Item = u64> {
        let fresh = self.pending_acks.iter().filter(move |(_, at)| !is_stale(params, now - *at));
        fresh.map(|&(index, _)| index)
    }
}

/// Schoone's rule: past the maximum reply time a segment is forgotten, since its sender will count
/// on there being no acknowledgement of it in transit.
fn is_stale(params: &Params, age: Span) -> bool {
    params.guard == Guard::Block && age > params.reply_time && !flawed!(params, AckLate)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Counters;
    use crate::context::Timers;

    fn with_window(params: &Params, test: impl FnOnce(&mut Cx<'_>, &mut ReceiveWindow)) {
        let (counters, timers) = (&mut Counters::default(), &mut Timers::new(Time(0)));
        test(
            &mut Cx { now: Time(0), params, counters, timers },
            &mut ReceiveWindow::new(params, TraceId::default()),
        );
    }

    #[test]
    fn a_record_of_absurd_length_does_not_make_room_for_early_segments() {
        let params = Params { receive_buffer: 1 << 20, max_message: 1 << 20, ..Params::default() };
        with_window(&params, |cx, window| {
            window.buffer.consume(1 << 60);
            window.update_credit(cx);
            let segment = |seq| Segment { seq: Seq(seq), payload: &[0; 1 << 15] };
            assert_eq!((1..100).filter(|&seq| window.on_segment(cx, segment(seq))).count(), 34);
        });
    }

    #[test]
    fn with_more_gaps_than_blocks_the_latest_arrival_is_still_acknowledged() {
        with_window(&Params::default(), |cx, window| {
            for seq in (1..200).step_by(2).chain([4]).map(Seq) {
                cx.now = cx.now + Span(1);
                window.on_segment(cx, Segment { seq, payload: b"x" });
                let AckBlocks { blocks, len, .. } = window.ack_blocks(cx);
                let covers =
                    |it: &Block| (it.first.0..it.first.0 + u32::from(it.count)).contains(&seq.0);
                assert!(blocks[..len].iter().any(covers), "{seq:?}");
            }
        });
    }
}
