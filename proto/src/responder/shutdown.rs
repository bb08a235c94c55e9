//! How a responder that is shutting down ends its connections (rules 15 and 18).

use super::Responder;
use super::connection::{DrainState, Phase};
use crate::context::Cx;
use crate::link::{LinkIndex, Links};
use crate::{InitiatorId, IsLocalId, ListenerId, ShutdownStage, Time};

impl Responder {
    /// Whether this node is shutting down, and accepts no more data from `initiator`.
    pub(super) fn is_draining_for(
        &self,
        cx: &Cx<'_>,
        links: &Links,
        link: LinkIndex,
        initiator: InitiatorId,
    ) -> bool {
        self.draining.as_ref().is_some_and(|is_local| !is_local(initiator))
            && (self.is_closing || !links.is_finishing(cx.now, link))
    }

    /// Whether to delay draining: the shutdown has only just begun, and another node is busy here.
    pub(crate) fn should_linger(&mut self, cx: &Cx<'_>, is_local: &IsLocalId) -> bool {
        let is_recent = |time: Time| cx.now < time + cx.params.shutdown_linger();
        is_recent(*self.shutdown_started_at.get_or_insert(cx.now))
            && self
                .connections
                .iter()
                .any(|(_, it)| is_recent(it.last_received()) && !is_local(it.identity().initiator))
    }

    /// Takes each connection one step towards its go-away. Returns whether every initiator has
    /// received all its settlements and its go-away, or seems to be dead.
    pub(crate) fn drain(
        &mut self,
        cx: &Cx<'_>,
        links: &Links,
        stage: ShutdownStage,
        is_local: &IsLocalId,
    ) -> bool {
        self.draining = Some(is_local.clone());
        self.is_closing = stage == ShutdownStage::Closing;
        let may_serve = !self.is_closing;
        let mut is_done = !(may_serve && links.has_finishing_initiator(cx.now));
        for (index, connection) in &mut self.connections {
            let go_away_timeout =
                cx.params.go_away_timeout(links[connection.link()].congestion().rtt().srtt());
            // An initiator with anything unsettled sends at least once in each `retry_cap`.
            let may_be_busy = cx.now < connection.last_received() + cx.params.retry_cap() * 2;
            let is_awaited = |sent_at: Time| may_be_busy || cx.now < sent_at + go_away_timeout;
            let is_finishing = may_serve && links.is_finishing(cx.now, connection.link());
            if connection.drain_state() == DrainState::Serving
                && !is_finishing
                && !is_local(connection.identity().initiator)
            {
                connection.start_draining(cx.now);
            }
            is_done &= match connection.drain_state() {
                DrainState::Serving => true,
                // The initiator may be answering CRR, with data.
                DrainState::Draining(since) if connection.phase() == Phase::HalfOpen => {
                    !is_awaited(since)
                }
                DrainState::Draining(_) => {
                    if stage == ShutdownStage::Closing || connection.is_drained(cx.params) {
                        connection.send_go_away(cx.now);
                        self.dirty.push(index);
                    }
                    false
                }
                DrainState::GoAwaySent(at) => !connection.has_unacknowledged() || !is_awaited(at),
            };
        }
        is_done
    }

    pub(crate) fn has_unsettled_deliveries(&self, listener: ListenerId) -> bool {
        self.listeners.has_unsettled(listener)
    }
}
