//! The windows' part of [`crate::inspect`].

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use super::receive::is_stale;
use super::send::Fate;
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
    /// Its unbounded number.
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
        self.duplex.send.flight.first
    }

    /// The first segment that has not been sent.
    pub fn s(&self) -> u64 {
        self.duplex.send.flight.end()
    }

    /// The first segment that has not been received in order.
    pub fn r(&self) -> u64 {
        self.duplex.receive.next
    }

    /// How many bytes have been received in order.
    pub fn received(&self) -> u64 {
        self.duplex.receive.inbox.received()
    }

    /// The segments from `a` up to `s`.
    pub fn segments(&self) -> impl Iterator<Item = SegmentView> {
        (self.a()..).zip(&self.duplex.send.flight.segments).map(|(index, sent)| SegmentView {
            index,
            bytes: sent.offset..sent.offset + u64::from(sent.len),
            acked: sent.fate == Fate::Acked,
            order: sent.order,
        })
    }

    /// What one of them carries.
    pub fn bytes(&self, segment: &SegmentView) -> Vec<u8> {
        let mut bytes = vec![0; (segment.bytes.end - segment.bytes.start) as usize];
        self.stream.copy(segment.bytes.start, &mut bytes);
        bytes
    }

    /// The segments that arrived before their turn.
    pub fn early(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let held = (self.r()..).zip(&self.duplex.receive.early);
        held.filter_map(|(index, early)| Some((index, &*early.as_ref()?.payload)))
    }

    /// Under the `block` guard, the segments that would be acknowledged now, in turn.
    pub fn ackable(&self, now: Time) -> impl Iterator<Item = u64> {
        let owed = self.duplex.receive.owed.iter();
        owed.filter(move |(_, at)| !is_stale(self.params, now - *at)).map(|&(index, _)| index)
    }
}
