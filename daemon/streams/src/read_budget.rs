//! The bound on how much one turn reads from a client's ring.

use amo_ring::{Corrupt, Frame, RingPair};

/// Counts what one turn reads from a channel. No record is released before the turn's commit, so a
/// client that keeps to the rules cannot have written more than fits its ring.
pub(crate) struct ReadBudget {
    ring_size: usize,
    left: usize,
}

impl ReadBudget {
    pub(crate) fn new(rings: &RingPair) -> Self {
        let ring_size = rings.geometry().ring_size as usize;
        Self { ring_size, left: 2 * ring_size }
    }

    /// Counts a record. The record that passes the ring's end may be of any size, so each counts
    /// for at most one ring, and the budget is two.
    #[inline]
    pub(crate) fn spend<R>(&mut self, frame: &Frame<R>) -> Result<(), Corrupt> {
        let left = self.left.checked_sub(frame.size().min(self.ring_size));
        self.left = left.ok_or(Corrupt("it wrote over records that were not released"))?;
        Ok(())
    }
}
