//! One direction of one connection: Shankar and Lam's A0 to A10, and Schoone's 6′ to 10.

use amo_proto::inspect::{SegmentView, Windows};
use amo_proto::{Guard, Time};

use super::{CheckContext, InvariantViolation};
use crate::payload::digest;

/// The history of one segment.
#[derive(Clone, Debug)]
struct Produced {
    /// The stream offset at which it ends.
    end: u64,
    digest: u64,
    last_sent: Time,
    received: bool,
    consumed: Option<Time>,
    /// Under the `block` guard: when it was last acknowledged, if that was since it was last sent.
    ack_sent: Option<Time>,
}

/// The history variables of one sliding window. The short names are the papers': the sender has had
/// `a` segments acknowledged, and the receiver has consumed `r`.
#[derive(Clone, Debug, Default)]
pub(super) struct WindowHistory {
    /// Every segment so far. The length is the paper's `s`.
    produced: Vec<Produced>,
    a: u64,
    r: u64,
    /// The latest transmission seen.
    order: u64,
    /// What the receiver would have acknowledged when last seen.
    ackable: Vec<u64>,
    wraps: u64,
}

impl WindowHistory {
    pub(super) fn wraps(&self) -> u64 {
        self.wraps
    }

    pub(super) fn sender(
        &mut self,
        context: &CheckContext<'_>,
        view: &Windows<'_>,
    ) -> Result<(), InvariantViolation> {
        let (n, w) = (context.params.sequence_modulus.get(), u64::from(context.params.window));
        let (a, s) = (view.a(), view.s());
        context.require(self.a <= a && a <= self.r, "Shankar–Lam A4, A9, Schoone 6′ (a ≤ r)")?;
        context.require(s - a <= w.min(n - w), "Shankar–Lam A8, Schoone 6′ (s − a ≤ N − RW)")?;
        for index in self.a..a {
            self.acked(context, index)?;
        }
        self.a = a;
        let seen = self.order;
        for segment in view.segments() {
            if segment.order > seen {
                self.order = self.order.max(segment.order);
                self.sent(context, &segment, digest(&view.bytes(&segment)))?;
            }
            if segment.acked {
                self.acked(context, segment.index)?;
            }
        }
        context.require(self.produced.len() as u64 == s, "Shankar–Lam A3 (|produced| = s)")
    }

    fn acked(&self, context: &CheckContext<'_>, index: u64) -> Result<(), InvariantViolation> {
        let segment = &self.produced[index as usize];
        context.require(segment.received, "Schoone 7 (what is acknowledged was received)")?;
        context.require(
            context.params.guard != Guard::Block || (index < self.r && segment.ack_sent.is_some()),
            "Schoone 8′, 9 (no copy of an acknowledged segment is in transit)",
        )
    }

    fn sent(
        &mut self,
        context: &CheckContext<'_>,
        segment: &SegmentView,
        digest: u64,
    ) -> Result<(), InvariantViolation> {
        let (n, index, now) =
            (context.params.sequence_modulus.get(), segment.index, context.observation.now);
        let is_block = context.params.guard == Guard::Block;
        if let Some(old) = self.produced.get_mut(index as usize) {
            let same = (old.end, old.digest) == (segment.bytes.end, digest);
            context.require(same, "Shankar–Lam A1, A5 (a segment is resent as it was produced)")?;
            let in_transit = [Some(old.last_sent), old.ack_sent.take()];
            context.require(
                !is_block
                    || !in_transit
                        .into_iter()
                        .flatten()
                        .any(|sent| context.may_be_in_transit(sent)),
                "Schoone 10 (nothing of a segment is in transit when it times out)",
            )?;
            old.last_sent = now;
            return Ok(());
        }
        let follows = self.produced.last().map_or(0, |last| last.end) == segment.bytes.start;
        context.require(follows, "Shankar–Lam A5 (segments follow one another)")?;
        let end = segment.bytes.end;
        let (received, consumed, ack_sent) = (false, None, None);
        self.produced.push(Produced { end, digest, last_sent: now, received, consumed, ack_sent });
        self.wraps += u64::from(index > 0 && index % n == 0);
        // Until this segment was consumed, the receiver could send an acknowledgement below s − N +
        // 1.
        let Some(lapped) = (index + 1).checked_sub(n).filter(|_| !is_block) else { return Ok(()) };
        context.require(
            self.produced[lapped as usize]
                .consumed
                .is_some_and(|at| !context.may_be_in_transit(at)),
            "Shankar–Lam A10 (an acknowledgement in transit has n ≥ s − N + 1)",
        )
    }

    pub(super) fn receiver(
        &mut self,
        context: &CheckContext<'_>,
        view: &Windows<'_>,
    ) -> Result<(), InvariantViolation> {
        let (n, w) = (context.params.sequence_modulus.get(), u64::from(context.params.window));
        let (r, s) = (view.r(), self.produced.len() as u64);
        context.require(self.r <= r && r <= s, "Shankar–Lam A4, Schoone 6′ (r ≤ s)")?;
        for index in std::mem::replace(&mut self.r, r)..r {
            let segment = &mut self.produced[index as usize];
            (segment.received, segment.consumed) = (true, Some(context.observation.now));
            let lapped =
                (index + w).checked_sub(n).filter(|_| context.params.guard != Guard::Block);
            context.require(
                lapped.is_none_or(|old| {
                    !context.may_be_in_transit(self.produced[old as usize].last_sent)
                }),
                "Shankar–Lam A7 (a segment in transit has n ≥ r − N + RW)",
            )?;
        }
        let end = r.checked_sub(1).map_or(0, |last| self.produced[last as usize].end);
        context.require(view.received() == end, "Shankar–Lam A0, A3 (consumed is r segments)")?;
        for (index, bytes) in view.early() {
            let segment = self.produced.get_mut(index as usize);
            let same = segment.filter(|it| it.digest == digest(bytes)).map(|it| it.received = true);
            context.require(same.is_some(), "Shankar–Lam A6 (recbuff(i) = produced(r + i))")?;
        }
        self.block_acks(context, view)
    }

    /// What was due to be acknowledged before a transmission, and is not after it, went in it.
    fn block_acks(
        &mut self,
        context: &CheckContext<'_>,
        view: &Windows<'_>,
    ) -> Result<(), InvariantViolation> {
        let before =
            std::mem::replace(&mut self.ackable, view.ackable(context.observation.local).collect());
        let gone = before.len().saturating_sub(self.ackable.len());
        for &index in before.iter().take(if context.observation.transmitted { gone } else { 0 }) {
            let sole = (self.a..self.r).contains(&index)
                && self.produced[index as usize]
                    .ack_sent
                    .replace(context.observation.now)
                    .is_none();
            context
                .require(sole, "Schoone 8′, 9 (one acknowledgement for each copy, na ≤ m < nr)")?;
        }
        Ok(())
    }
}
