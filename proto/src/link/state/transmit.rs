//! Filling datagrams from a link's connections, in batches for segmentation offload.

use alloc::boxed::Box;
use alloc::vec;

use super::Link;
use crate::context::Cx;
use crate::link::IdCounter;
use crate::link::fragments::Fragmenter;
use crate::link::scheduler::{ChunkSource, SchedulerNodes};
use crate::wire::{Frame, Head, Writer};
use crate::{Full, Span, Time, Transmit};

/// The kernel's limits on one send.
const MAX_DATAGRAMS: usize = 64;
const MAX_BATCH: usize = 65_507;
/// A datagram this near to full is padded, so that the batch can go on.
const MAX_PADDING: usize = 192;
/// At least as many answers as fit one datagram of the default size.
const ANSWERS_PER_DATAGRAM: usize = 256;

/// What a link borrows from its endpoint to fill a batch.
pub(in crate::link) struct BatchContext<'a, S> {
    pub(in crate::link) source: &'a mut S,
    pub(in crate::link) nodes: &'a mut SchedulerNodes,
    pub(in crate::link) ids: &'a mut IdCounter,
    /// How long this run of the node has lasted.
    pub(in crate::link) uptime: Span,
}

impl Link {
    /// Writes as many datagrams as one send can take. All but the last are of the full size.
    #[inline]
    pub(in crate::link) fn poll_batch(
        &mut self,
        cx: &mut Cx<'_>,
        batch: &mut BatchContext<'_, impl ChunkSource>,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        let stride = self.mtu.datagram_size();
        let count = (buffer.len().min(MAX_BATCH) / stride).min(MAX_DATAGRAMS);
        let mut total = 0;
        for (index, datagram) in buffer.chunks_exact_mut(stride).take(count).enumerate() {
            let Some(mut out) = self.begin_datagram(datagram) else { break };
            let (header_len, resent_before) = (out.len(), cx.counters.segments_resent);
            self.fill_datagram(cx, batch, &mut out);
            let must_confirm = self.security.as_mut().is_some_and(|it| it.take_must_confirm());
            if !must_confirm && out.len() == header_len {
                break;
            }
            let has_more = self.has_urgent() || self.next_connection(cx.now).is_some();
            if has_more && index == 0 {
                self.mtu.on_full_datagram(cx);
            }
            let continues = has_more && index + 1 < count && out.room() <= MAX_PADDING;
            if continues {
                out.reserve(out.room()).fill(0);
            }
            let len = out.len();
            let len = self.finish_datagram(cx, datagram, len);
            total += len;
            if cx.counters.segments_resent != resent_before {
                self.mtu.on_retransmit(cx, len, self.congestion.rtt());
            }
            if !continues {
                break;
            }
        }
        (total > 0).then(|| Transmit { stride, ..Transmit::single(self.path, total) })
    }

    /// Writes frames, then answers, then the chunks of the connections in turn.
    fn fill_datagram(
        &mut self,
        cx: &mut Cx<'_>,
        batch: &mut BatchContext<'_, impl ChunkSource>,
        out: &mut Writer<'_>,
    ) {
        let header_len = out.len();
        self.pending_frames.write(out);
        self.fragmenter.take_if(|fragmenter| fragmenter.write(out));
        if self.fragmenter.is_some() {
            return;
        }
        if self.answers_need_uptime(batch.uptime) {
            if out.room() < Frame::UPTIME_SIZE {
                return;
            }
            Frame::Uptime(batch.uptime).write(out);
        }
        while let Some(answer) = self.answers.front() {
            if answer.size() > out.room() {
                return;
            }
            answer.write(out, |_| ());
            self.answers.pop_front();
        }
        while out.room() > 0
            && let Some(connection) = self.next_connection(cx.now)
        {
            match self.write_chunk(cx, batch, connection, out) {
                Ok(()) => {}
                Err(Full) if out.len() == header_len => {
                    return self.write_in_fragments(cx, batch, connection, out);
                }
                Err(Full) => return,
            }
        }
    }

    /// Whether one of the next answers has a quiet time that does not reach back to the start of
    /// this run. Its initiator needs the uptime to tell a restart from a dropped connection.
    #[inline]
    fn answers_need_uptime(&self, uptime: Span) -> bool {
        self.answers.iter().take(ANSWERS_PER_DATAGRAM).any(|answer| match answer.head {
            Head::Crr { quiet, .. } | Head::Rej { quiet, .. } | Head::Reset { quiet, .. } => {
                quiet.time < uptime
            }
            _ => false,
        })
    }

    #[inline]
    fn next_connection(&self, now: Time) -> Option<usize> {
        self.scheduler.next(|| self.congestion.next_send_time() <= now)
    }

    #[inline]
    fn write_chunk(
        &mut self,
        cx: &mut Cx<'_>,
        batch: &mut BatchContext<'_, impl ChunkSource>,
        connection: usize,
        out: &mut Writer<'_>,
    ) -> Result<(), Full> {
        let direction = self.header.direction;
        let remaining = batch.source.write(cx, direction, connection, &mut self.congestion, out)?;
        self.scheduler.end_turn(batch.nodes, connection, remaining);
        Ok(())
    }

    /// Starts sending a chunk that does not fit an empty datagram.
    #[cold]
    fn write_in_fragments(
        &mut self,
        cx: &mut Cx<'_>,
        batch: &mut BatchContext<'_, impl ChunkSource>,
        connection: usize,
        out: &mut Writer<'_>,
    ) {
        let mut chunk = vec![0; cx.params.datagram_size];
        let mut whole = Writer::new(&mut chunk);
        let written = self.write_chunk(cx, batch, connection, &mut whole);
        written.expect("every segment is cut to fit the largest datagram");
        let len = whole.len();
        chunk.truncate(len);
        cx.counters.segments_split += 1;
        let mut fragmenter = Fragmenter::new(batch.ids.allocate(), chunk, out.room());
        self.fragmenter = (!fragmenter.write(out)).then(|| Box::new(fragmenter));
    }
}
