//! Round-robin scheduling of the connections that share a link.

use super::congestion::CongestionState;
use crate::Full;
use crate::collections::{IndexList, ListNodes};
use crate::context::Cx;
use crate::wire::{Direction, Writer};

/// What a connection has to send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sendable {
    /// An acknowledgement or a probe, which the congestion window does not hold back.
    pub(crate) urgent: bool,
    pub(crate) segments: bool,
}

/// The connections of an endpoint, from which its links pull chunks when they have room.
pub(crate) trait ChunkSource {
    /// Writes at most one chunk of a connection, and returns what that still has to send.
    fn write(
        &mut self,
        cx: &mut Cx<'_>,
        direction: Direction,
        connection: usize,
        congestion: &mut CongestionState,
        out: &mut Writer<'_>,
    ) -> Result<Sendable, Full>;
}

/// The list nodes of every [`Scheduler`] of one endpoint.
#[derive(Clone, Default)]
pub(super) struct SchedulerNodes {
    urgent: ListNodes,
    segments: ListNodes,
}

impl SchedulerNodes {
    pub(super) fn shrink(&mut self) {
        self.urgent.shrink();
        self.segments.shrink();
    }
}

/// The connections that wait for a turn on one link.
#[derive(Clone, Debug, Hash)]
pub(super) struct Scheduler {
    direction: Direction,
    urgent: IndexList,
    segments: IndexList,
}

impl Scheduler {
    pub(super) fn new(direction: Direction) -> Self {
        Self { direction, urgent: IndexList::default(), segments: IndexList::default() }
    }

    /// Outgoing and incoming connections are numbered separately but share the list nodes, so the
    /// first take the even keys and the second the odd ones.
    #[inline]
    fn key(&self, connection: usize) -> usize {
        connection * 2 + usize::from(self.direction == Direction::ToInitiator)
    }

    #[inline]
    pub(super) fn has_urgent(&self) -> bool {
        !self.urgent.is_empty()
    }

    #[inline]
    pub(super) fn has_segments(&self) -> bool {
        !self.segments.is_empty()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        !self.has_urgent() && !self.has_segments()
    }

    /// The connection whose turn it is. Urgent chunks go first.
    #[inline]
    pub(super) fn next(&self, may_send_segments: impl FnOnce() -> bool) -> Option<usize> {
        let key = self.urgent.front().or(self.segments.front().filter(|_| may_send_segments()));
        key.map(|key| key / 2)
    }

    /// Queues or unqueues a connection. If it is queued already, it keeps its place.
    #[inline]
    pub(super) fn update(&mut self, nodes: &mut SchedulerNodes, connection: usize, has: Sendable) {
        let key = self.key(connection);
        for (is_queued, nodes, list) in [
            (has.urgent, &mut nodes.urgent, &mut self.urgent),
            (has.segments, &mut nodes.segments, &mut self.segments),
        ] {
            if is_queued { nodes.push_back(list, key) } else { nodes.remove(list, key) }
        }
    }

    /// Moves a connection to the back, so that a small call does not wait behind a large one.
    #[inline]
    pub(super) fn end_turn(
        &mut self,
        nodes: &mut SchedulerNodes,
        connection: usize,
        has: Sendable,
    ) {
        let key = self.key(connection);
        nodes.segments.remove(&mut self.segments, key);
        self.update(nodes, connection, has);
    }
}
