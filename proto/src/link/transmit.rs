//! Filling datagrams from a link's connections, in batches for segmentation offload.

use super::{Flow, LinkIx, Links, Path};
use crate::Full;
use crate::context::{Cx, Timer};
use crate::wire::{Direction, Header, Writer};

/// The kernel's limits on one send.
const MAX_DATAGRAMS: usize = 64;
const MAX_BATCH: usize = 65_507;
/// A datagram this near to full is padded, so that the batch can go on.
const MAX_PADDING: usize = 192;

/// Datagrams for one peer, end to end at the front of the caller's buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transmit {
    /// Where they go.
    pub path: Path,
    /// Their total length.
    pub len: usize,
    /// The length of each. The last may be shorter.
    pub stride: usize,
}

/// What a connection has to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Wants {
    /// An acknowledgement or a probe, which the congestion window does not hold back.
    pub(crate) urgent: bool,
    pub(crate) segments: bool,
}

/// The connections of an endpoint, as its links see them.
pub(crate) trait Talkers {
    /// Writes at most one chunk of a connection, and says what it has left.
    fn write(
        &mut self,
        cx: &mut Cx<'_>,
        direction: Direction,
        member: usize,
        flow: &mut Flow,
        out: &mut Writer<'_>,
    ) -> Result<Wants, Full>;
}

impl Links {
    pub(crate) fn poll_transmit(
        &mut self,
        cx: &mut Cx<'_>,
        talkers: &mut impl Talkers,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        while let Some(link) = self.ready.pop().map(LinkIx) {
            let stride = cx.params.datagram_size;
            let len = self.fill_batch(cx, link, talkers, buffer, stride);
            if self.may_send(cx, link) {
                self.ready.push(link.0);
            } else {
                self.ready.remove(link.0);
                if !self[link].sending.is_empty() {
                    cx.timers.wake_by(Timer::Link(link), self[link].flow.opens_at());
                }
            }
            if len > 0 {
                return Some(Transmit { path: self[link].path, len, stride });
            }
        }
        None
    }

    fn may_send(&self, cx: &Cx<'_>, link: LinkIx) -> bool {
        !self[link].answers.is_empty() || self.whose_turn(cx, link).is_some()
    }

    fn whose_turn(&self, cx: &Cx<'_>, link: LinkIx) -> Option<usize> {
        let link = &self[link];
        link.urgent.front().or(link.sending.front().filter(|_| link.flow.opens_at() <= cx.now))
    }

    fn fill_batch(
        &mut self,
        cx: &mut Cx<'_>,
        link: LinkIx,
        talkers: &mut impl Talkers,
        buffer: &mut [u8],
        stride: usize,
    ) -> usize {
        assert!(buffer.len() >= stride, "the buffer must hold a datagram");
        let count = (buffer.len().min(MAX_BATCH) / stride).min(MAX_DATAGRAMS);
        let mut total = 0;
        for (index, datagram) in buffer.chunks_exact_mut(stride).take(count).enumerate() {
            let mut out = Writer::new(datagram);
            self[link].header.write(&mut out);
            self.fill(cx, link, talkers, &mut out);
            if out.len() == Header::SIZE {
                break;
            }
            cx.counters.datagrams_sent += 1;
            let goes_on = index + 1 < count && out.room() <= MAX_PADDING && self.may_send(cx, link);
            if goes_on {
                out.reserve(out.room()).fill(0);
            }
            total += out.len();
            if !goes_on {
                break;
            }
        }
        total
    }

    fn fill(
        &mut self,
        cx: &mut Cx<'_>,
        ix: LinkIx,
        talkers: &mut impl Talkers,
        out: &mut Writer<'_>,
    ) {
        while let Some(answer) = self[ix].answers.front() {
            if answer.size() > out.room() {
                return;
            }
            answer.write(out, |_| ());
            self[ix].answers.pop_front();
        }
        while let Some(key) = self.whose_turn(cx, ix) {
            let link = &mut self.links[ix.0];
            let Ok(wants) = talkers.write(cx, link.header.direction, key / 2, &mut link.flow, out)
            else {
                return;
            };
            // To the back of the line, so that a small call does not wait behind a large one.
            self.sending.remove(&mut link.sending, key);
            self.schedule(ix, key / 2, wants);
        }
    }
}
