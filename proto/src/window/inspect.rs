//! The windows' part of [`crate::inspect`].

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use super::flight::SegmentState;
use super::{Duplex, SendBuffer};
use crate::{Params, Time};

/// Both windows of one connection, in Shankar and Lam's terms and with unbounded numbers.
pub struct Windows<'a> {
    params: &'a Params,
    duplex: &'a Duplex,
    stream: &'a SendBuffer,
}

/// A segment in the send window.
#[derive(Clone, Debug)]
pub struct SegmentView {
    /// The segment's unbounded number.
    pub index: u64,
    /// Its part of the stream.
    pub bytes: Range<u64>,
    /// Whether it is acknowledged.
    pub acked: bool,
    /// The place of its latest transmission among all of this window's, from 1.
    pub order: u64,
}

impl Duplex {
    pub(crate) fn view<'a>(&'a self, params: &'a Params, stream: &'a SendBuffer) -> Windows<'a> {
        Windows { params, duplex: self, stream }
    }
}

impl Windows<'_> {
    /// The first segment that is not acknowledged.
    pub fn a(&self) -> u64 {
        self.duplex.send.flight().first_index()
    }

    /// The first segment that has not been sent.
    pub fn s(&self) -> u64 {
        self.duplex.send.flight().end_index()
    }

    /// The first segment that has not been received in order.
    pub fn r(&self) -> u64 {
        self.duplex.receive.next_index()
    }

    /// How many bytes have been received in order.
    pub fn received(&self) -> u64 {
        self.duplex.receive.buffer().received()
    }

    /// The segments from `a` up to `s`.
    pub fn segments(&self) -> impl Iterator<Item = SegmentView> {
        (self.a()..).zip(self.duplex.send.flight().iter()).map(|(index, sent)| SegmentView {
            index,
            bytes: sent.bytes(),
            acked: sent.state == SegmentState::Acked,
            order: sent.order,
        })
    }

    /// The payload of a segment.
    pub fn bytes(&self, segment: &SegmentView) -> Vec<u8> {
        let mut bytes = vec![0; (segment.bytes.end - segment.bytes.start) as usize];
        self.stream.copy(segment.bytes.start, &mut bytes);
        bytes
    }

    /// The segments that arrived ahead of a gap.
    pub fn early(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.duplex.receive.out_of_order()
    }

    /// Under the `block` guard, the segments that would be acknowledged now, in turn.
    pub fn ackable(&self, now: Time) -> impl Iterator<Item = u64> {
        self.duplex.receive.ackable(self.params, now)
    }
}
