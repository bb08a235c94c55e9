//! A modulo-N sliding window each way, which turns two streams into segments and back.

mod flight;
mod guard;
#[cfg(feature = "inspect")]
pub(crate) mod inspect;
mod receive;
mod receive_buffer;
mod recovery;
mod send;
mod send_buffer;
mod trim;

use crate::context::Cx;
use crate::link::{CongestionState, Sendable};
use crate::trace::TraceId;
use crate::wire::{Ack, Body, BodyWriter, Envelope, SEGMENT_OVERHEAD, Writer};
use crate::{Full, Params, Span, Time};
use receive::ReceiveWindow;
pub(crate) use receive_buffer::{BufferedRecord, ReceiveBuffer};
use send::{NextSegment, SendWindow};
pub(crate) use send_buffer::SendBuffer;
pub(crate) use trim::BufferTrimmer;

/// No segment is cut shorter than this just to fill the end of a datagram.
const MIN_SEGMENT_LEN: usize = 128;

/// The send window and the receive window of one connection, at either end.
///
/// It owns the incoming bytes, and the records of the segments sent. The connection owns the
/// outgoing bytes (a [`SendBuffer`]) and its link owns the [`CongestionState`]; both are lent to
/// it.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Duplex {
    send: SendWindow,
    receive: ReceiveWindow,
    /// The bytes that this connection has last reported to its link as queued.
    queued: u64,
}

/// One chunk to be written.
pub(crate) struct OutgoingChunk<'a> {
    pub(crate) envelope: Envelope<'a>,
    /// `None` while no data may go.
    pub(crate) stream: Option<&'a SendBuffer>,
    /// Whether the chunk must go even with nothing to carry, and be answered.
    pub(crate) probe: bool,
}

impl Duplex {
    pub(crate) fn new(params: &Params, id: TraceId) -> Self {
        let (send, receive) = (SendWindow::new(params, id), ReceiveWindow::new(params, id));
        Self { send, receive, queued: 0 }
    }

    pub(crate) fn receive_buffer(&mut self) -> &mut ReceiveBuffer {
        self.receive.buffer_mut()
    }

    /// The offset before which the outgoing stream has been transmitted.
    pub(crate) fn transmitted(&self) -> u64 {
        self.send.transmitted()
    }

    /// The offset before which the outgoing stream has been received.
    pub(crate) fn acked(&self) -> u64 {
        self.send.acked()
    }

    /// Whether only more credit from the peer can move an outgoing stream that ends at `end`.
    pub(crate) fn awaits_credit(&self, end: u64) -> bool {
        self.send.awaits_credit(end)
    }

    /// When to give up on a segment that the path will not carry, though the peer answers.
    pub(crate) fn blocked_until(&self, timeout: Span) -> Time {
        self.send.black_holed_since().map_or(Time::NEVER, |since| since + timeout)
    }

    /// Takes the body of a chunk. Returns whether either stream made progress.
    pub(crate) fn receive(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        body: &Body<'_>,
    ) -> bool {
        let acked = body.ack.is_some_and(|ack| self.send.on_ack(cx, congestion, &ack));
        let arrived = body.segment.is_some_and(|segment| self.receive.on_segment(cx, segment));
        if body.probe {
            self.receive.ack_by(cx.now);
        }
        acked || arrived
    }

    /// Detects losses, and gives credit for what has been consumed from the receive buffer.
    pub(crate) fn advance(
        &mut self,
        cx: &Cx<'_>,
        congestion: &mut CongestionState,
        stream: &SendBuffer,
    ) {
        let queued = stream.len() as u64;
        congestion.update_queued(core::mem::replace(&mut self.queued, queued), queued);
        self.send.detect_losses(cx, congestion);
        self.receive.update_credit(cx);
    }

    /// What there is to send now, given an outgoing stream that ends at `end`.
    pub(crate) fn sendable(&self, cx: &Cx<'_>, end: u64) -> Sendable {
        Sendable {
            urgent: self.receive.ack_deadline() <= cx.now || self.send.is_probe_due(),
            segments: self.send.next_segment(cx, end).is_some(),
        }
    }

    /// When [`Duplex::advance`] or [`Duplex::sendable`] may next have something new.
    pub(crate) fn deadline(&self, cx: &Cx<'_>, congestion: &CongestionState, end: u64) -> Time {
        // What is due already is queued on the link, and needs no timer.
        let if_future = |time: Time| if time > cx.now { time } else { Time::NEVER };
        let ack = if_future(self.receive.ack_deadline());
        let send = if_future(self.send.next_send_time(cx.params, end));
        self.send.loss_deadline(cx.params, congestion).min(ack).min(send)
    }

    /// Writes one chunk, if there is a segment or an acknowledgement to send.
    pub(crate) fn write(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        chunk: OutgoingChunk<'_>,
        out: &mut Writer<'_>,
    ) -> Result<(), Full> {
        let may_send = self.send.is_probe_due() || congestion.next_send_time() <= cx.now;
        let stream = chunk.stream.filter(|_| may_send);
        let next = stream.and_then(|stream| self.send.next_segment(cx, stream.end()));
        let must_ack = chunk.probe || self.receive.ack_deadline() <= cx.now;
        if next.is_none() && !must_ack {
            return Ok(());
        }

        let room = out.room().saturating_sub(chunk.envelope.size() + BodyWriter::OVERHEAD);
        let has_ack = must_ack || self.receive.ack_deadline() != Time::NEVER;
        let mut blocks = has_ack.then(|| self.receive.ack_blocks(cx));
        let mut ack_size = blocks.as_ref().map_or(0, |blocks| Ack::size(blocks.as_slice().len()));
        let segment_size = next.map_or(0, |next| match next {
            NextSegment::Retransmit { len, .. } => SEGMENT_OVERHEAD + len,
            NextSegment::New { available } => SEGMENT_OVERHEAD + available.min(MIN_SEGMENT_LEN),
        });
        // If only one of the two fits, an acknowledgement that is due wins.
        let mut segment = stream.zip(next);
        match (ack_size + segment_size <= room, must_ack) {
            (true, _) => {}
            (false, true) if ack_size <= room => segment = None,
            (false, false) if segment_size <= room => (blocks, ack_size) = (None, 0),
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
                probe |= matches!(next, NextSegment::Retransmit { .. })
                    || congestion.is_cwnd_full()
                    || (self.send.is_full(cx.params) && bytes.end < stream.end());
            }
            if probe {
                body.probe();
            }
        });
        Ok(())
    }

    pub(crate) fn shrink(&mut self) {
        self.send.shrink();
        self.receive.shrink();
    }

    /// Gives the link back this connection's share of the congestion window.
    pub(crate) fn abandon(&self, congestion: &mut CongestionState) {
        congestion.update_queued(self.queued, 0);
        self.send.abandon(congestion);
    }
}
