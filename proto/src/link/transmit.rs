//! Filling datagrams from a link's connections, in batches for segmentation offload.

use alloc::boxed::Box;
use alloc::vec;

use super::fragments::Splitting;
use super::{CongestionState, LinkIndex, Links, Path};
use crate::context::{Cx, Timer};
use crate::wire::{Direction, Frame, Writer};
use crate::{Full, Time};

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
    /// The peer has stopped answering on `path`, so the host should choose its source address
    /// afresh, and send this from a temporary port that the peer has not seen yet.
    pub from_new_port: bool,
}

impl Transmit {
    pub(super) fn single(path: Path, len: usize) -> Self {
        Self { path, len, stride: len, from_new_port: false }
    }
}

/// What a connection has to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sendable {
    /// An acknowledgement or a probe, which the congestion window does not hold back.
    pub(crate) urgent: bool,
    pub(crate) segments: bool,
}

/// The connections of an endpoint, as its links see them.
pub(crate) trait ChunkSource {
    /// Writes at most one chunk of a connection, and says what it has left.
    fn write(
        &mut self,
        cx: &mut Cx<'_>,
        direction: Direction,
        member: usize,
        congestion: &mut CongestionState,
        out: &mut Writer<'_>,
    ) -> Result<Sendable, Full>;
}

impl Links {
    pub(crate) fn poll_transmit(
        &mut self,
        cx: &mut Cx<'_>,
        talkers: &mut impl ChunkSource,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        if self.gate.has_answers() {
            return self.gate.poll_transmit(cx, buffer);
        }
        while let Some(ix) = self.ready.pop().map(LinkIndex) {
            assert!(buffer.len() >= cx.params.datagram_size, "the buffer must hold a datagram");
            if let Some(errand) = self.links[ix.0].errand(cx, self.keys.as_ref(), buffer) {
                self.ready.push(ix.0);
                return Some(errand);
            }
            let stride = self[ix].size.bytes;
            let len = self.fill_batch(cx, ix, talkers, buffer, stride);
            let next = self[ix].next_send();
            if next <= cx.now {
                self.ready.push(ix.0);
            } else {
                self.ready.remove(ix.0);
                if next != Time::NEVER {
                    cx.timers.wake_by(Timer::Link(ix), next);
                }
            }
            if len > 0 {
                return Some(Transmit { stride, ..Transmit::single(self[ix].path, len) });
            }
        }
        None
    }

    fn fill_batch(
        &mut self,
        cx: &mut Cx<'_>,
        ix: LinkIndex,
        talkers: &mut impl ChunkSource,
        buffer: &mut [u8],
        stride: usize,
    ) -> usize {
        let count = (buffer.len().min(MAX_BATCH) / stride).min(MAX_DATAGRAMS);
        let mut total = 0;
        for (index, datagram) in buffer.chunks_exact_mut(stride).take(count).enumerate() {
            let Some(mut out) = self[ix].begin(datagram) else { break };
            let (empty, resent) = (out.len(), cx.counters.segments_resent);
            self.fill(cx, ix, talkers, &mut out);
            let link = &mut self[ix];
            if !link.take_confirm() && out.len() == empty {
                break;
            }
            let has_more = link.may_send(cx.now);
            if has_more && index == 0 {
                link.size.filled(cx);
            }
            let goes_on = has_more && index + 1 < count && out.room() <= MAX_PADDING;
            if goes_on {
                out.reserve(out.room()).fill(0);
            }
            let len = out.len();
            let len = link.finish(cx, datagram, len);
            total += len;
            if cx.counters.segments_resent != resent {
                link.size.resent(cx, len, &link.congestion.rtt);
            }
            if !goes_on {
                break;
            }
        }
        total
    }

    fn fill(
        &mut self,
        cx: &mut Cx<'_>,
        ix: LinkIndex,
        talkers: &mut impl ChunkSource,
        out: &mut Writer<'_>,
    ) {
        let uptime = cx.now - self.started;
        let (link, empty) = (&mut self[ix], out.len());
        link.signals.write(out);
        link.splitting.take_if(|splitting| splitting.write(out));
        if link.splitting.is_some() {
            return;
        }
        if link.answers_need(uptime) {
            if out.room() < Frame::UPTIME_SIZE {
                return;
            }
            Frame::Uptime(uptime).write(out);
        }
        while let Some(answer) = link.answers.front() {
            if answer.size() > out.room() {
                return;
            }
            answer.write(out, |_| ());
            link.answers.pop_front();
        }
        while out.room() > 0
            && let Some(key) = self[ix].whose_turn(cx.now)
        {
            match self.take_turn(cx, (ix, key), talkers, out) {
                Ok(()) => {}
                Err(Full) if out.len() == empty => return self.split(cx, (ix, key), talkers, out),
                Err(Full) => return,
            }
        }
    }

    #[inline]
    fn take_turn(
        &mut self,
        cx: &mut Cx<'_>,
        (ix, key): (LinkIndex, usize),
        talkers: &mut impl ChunkSource,
        out: &mut Writer<'_>,
    ) -> Result<(), Full> {
        let link = &mut self.links[ix.0];
        let sendable =
            talkers.write(cx, link.header.direction, key / 2, &mut link.congestion, out)?;
        // To the back of the line, so that a small call does not wait behind a large one.
        self.sending.remove(&mut link.sending, key);
        self.schedule(ix, key / 2, sendable);
        Ok(())
    }

    /// Sends in parts a chunk that does not fit an empty datagram.
    #[cold]
    fn split(
        &mut self,
        cx: &mut Cx<'_>,
        (ix, key): (LinkIndex, usize),
        talkers: &mut impl ChunkSource,
        out: &mut Writer<'_>,
    ) {
        let mut chunk = vec![0; cx.params.datagram_size];
        let mut whole = Writer::new(&mut chunk);
        self.take_turn(cx, (ix, key), talkers, &mut whole).expect("it was cut to fit this size");
        let len = whole.len();
        chunk.truncate(len);
        cx.counters.segments_split += 1;
        let mut splitting = Splitting::new(self.fresh_id().0, chunk, out.room());
        self[ix].splitting = (!splitting.write(out)).then(|| Box::new(splitting));
    }
}
