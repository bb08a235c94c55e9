//! A modulo-N sliding window each way, which turns two streams into segments and back.

mod guard;
mod inbox;
#[cfg(feature = "inspect")]
pub(crate) mod inspect;
mod receive;
mod recovery;
mod send;
mod stream;
mod trim;

use crate::context::Cx;
use crate::link::{CongestionState, Sendable};
use crate::wire::{Ack, Body, BodyWriter, Envelope, SEGMENT_OVERHEAD, Writer};
use crate::{Full, Params, Span, Time};
pub(crate) use inbox::{BufferedRecord, ReceiveBuffer};
use receive::ReceiveWindow;
use send::{Next, SendWindow};
pub(crate) use stream::SendBuffer;
pub(crate) use trim::BufferTrimmer;

/// A stream is not cut finer than this just to fill the end of a datagram.
const LEAST_CUT: usize = 128;

/// Both windows of one connection. The outgoing [`SendBuffer`] is its owner's.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Duplex {
    send: SendWindow,
    receive: ReceiveWindow,
    /// Its part of [`CongestionState::queued`].
    queued: u64,
}

/// One chunk to be written.
pub(crate) struct OutgoingChunk<'a> {
    pub(crate) envelope: Envelope<'a>,
    /// `None` while no data may go.
    pub(crate) stream: Option<&'a SendBuffer>,
    /// Whether it must go even with nothing to carry, and be answered.
    pub(crate) probe: bool,
}

impl Duplex {
    pub(crate) fn new(params: &Params) -> Self {
        Self { send: SendWindow::new(params), receive: ReceiveWindow::new(params), queued: 0 }
    }

    pub(crate) fn receive_buffer(&mut self) -> &mut ReceiveBuffer {
        &mut self.receive.inbox
    }

    /// The offset before which the outgoing stream has been transmitted.
    pub(crate) fn transmitted(&self) -> u64 {
        self.send.cut
    }

    /// The offset before which the outgoing stream has been received.
    pub(crate) fn acked(&self) -> u64 {
        self.send.acked()
    }

    /// Whether only news of credit can move a stream that ends at `end`.
    pub(crate) fn awaits_credit(&self, end: u64) -> bool {
        self.send.flight.segments.is_empty() && (self.send.credit..end).contains(&self.send.cut)
    }

    /// When to give up a segment that the path will not carry, though the peer answers.
    pub(crate) fn blocked_until(&self, patience: Span) -> Time {
        self.send.recovery.blocked_since().map_or(Time::NEVER, |since| since + patience)
    }

    /// Returns whether either stream moved.
    pub(crate) fn receive(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        body: &Body<'_>,
    ) -> bool {
        let acked = body.ack.is_some_and(|ack| self.send.receive(cx, congestion, &ack));
        let arrived = body.segment.is_some_and(|segment| self.receive.receive(cx, segment));
        if body.probe {
            self.receive.ack_by(cx.now);
        }
        acked || arrived
    }

    /// Acts on the time, and on what has been consumed from the inbox.
    pub(crate) fn advance(
        &mut self,
        cx: &Cx<'_>,
        congestion: &mut CongestionState,
        stream: &SendBuffer,
    ) {
        congestion.queued -= core::mem::replace(&mut self.queued, stream.len() as u64);
        congestion.queued += self.queued;
        self.send.recovery.advance(cx, congestion, &mut self.send.flight);
        self.receive.advance(cx);
    }

    pub(crate) fn sendable(&self, cx: &Cx<'_>, end: u64) -> Sendable {
        Sendable {
            urgent: self.receive.ack_at <= cx.now || self.send.recovery.probing,
            segments: self.send.next(cx, end).is_some(),
        }
    }

    /// When [`Duplex::advance`] or [`Duplex::wants`] may next have something new.
    pub(crate) fn deadline(&self, cx: &Cx<'_>, congestion: &CongestionState, end: u64) -> Time {
        // What is due already has its turn on the link.
        let ahead = |time: Time| if time > cx.now { time } else { Time::NEVER };
        let recovery = self.send.recovery.deadline(cx.params, congestion, &self.send.flight);
        recovery.min(ahead(self.receive.ack_at)).min(ahead(self.send.opens_at(cx.params, end)))
    }

    /// Writes one chunk, if there is anything to say.
    pub(crate) fn write(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        chunk: OutgoingChunk<'_>,
        out: &mut Writer<'_>,
    ) -> Result<(), Full> {
        let may_send = self.send.recovery.probing || congestion.opens_at() <= cx.now;
        let stream = chunk.stream.filter(|_| may_send);
        let next = stream.and_then(|stream| self.send.next(cx, stream.end()));
        let must_ack = chunk.probe || self.receive.ack_at <= cx.now;
        if next.is_none() && !must_ack {
            return Ok(());
        }

        let room = out.room().saturating_sub(chunk.envelope.size() + BodyWriter::OVERHEAD);
        let mut blocks =
            (must_ack || self.receive.ack_at != Time::NEVER).then(|| self.receive.blocks(cx));
        let mut ack_size = blocks.as_ref().map_or(0, |blocks| Ack::size(blocks.len));
        let needed = next.map_or(0, |next| match next {
            Next::Again { len, .. } => SEGMENT_OVERHEAD + len,
            Next::New { available } => SEGMENT_OVERHEAD + available.min(LEAST_CUT),
        });
        let mut segment = stream.zip(next);
        match (ack_size + needed <= room, must_ack) {
            (true, _) => {}
            (false, true) if ack_size <= room => segment = None,
            (false, false) if needed <= room => (blocks, ack_size) = (None, 0),
            (false, _) => return Err(Full),
        }

        chunk.envelope.write(out, |out| {
            let mut body = BodyWriter::new(out);
            if let Some(blocks) = &blocks {
                self.receive.write_ack(cx, blocks, &mut body);
            }
            let mut probe = chunk.probe;
            if let Some((stream, next)) = segment {
                let room = room - ack_size - SEGMENT_OVERHEAD;
                let (index, bytes) = self.send.send(cx, congestion, next, room);
                let seq = cx.params.sequence_modulus.seq(index);
                stream.copy(bytes.start, body.segment(seq, (bytes.end - bytes.start) as usize));
                // A sender that cannot go on without the acknowledgement asks for it at once.
                probe |= matches!(next, Next::Again { .. })
                    || congestion.is_full()
                    || (self.send.is_full(cx.params) && bytes.end < stream.end());
            }
            if probe {
                body.probe();
            }
        });
        Ok(())
    }

    pub(crate) fn shrink(&mut self) {
        self.send.flight.segments.shrink_to_fit();
        self.send.recovery.shrink();
        self.receive.early.shrink_to_fit();
        self.receive.owed.shrink_to_fit();
        self.receive.inbox.shrink();
    }

    /// Gives the link back this connection's share of the congestion window.
    pub(crate) fn abandon(&self, congestion: &mut CongestionState) {
        congestion.queued -= self.queued;
        self.send.abandon(congestion);
    }
}
