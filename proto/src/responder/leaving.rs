//! How a responder that is stopping ends its connections (rules 15 and 18).

use super::Responder;
use super::connection::Phase;
use crate::context::Cx;
use crate::link::{LinkIndex, Links};
use crate::{InitiatorId, IsLocalId, ListenerId, ShutdownStage, Time};

/// A connection's part in a planned stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Standing {
    Served,
    /// It takes no more segments, since then. What has arrived is still handed over.
    Frozen(Time),
    /// The `Leaving` record was written then, and nothing more is handed over.
    Dismissed(Time),
}

impl Responder {
    /// Whether this node is stopping, and has no more to offer that initiator.
    pub(super) fn turns_away(
        &self,
        cx: &Cx<'_>,
        links: &Links,
        link: LinkIndex,
        initiator: InitiatorId,
    ) -> bool {
        self.leaving.as_ref().is_some_and(|is_own| !is_own(initiator))
            && (self.is_closing || !links.is_finishing(cx.now, link))
    }

    /// Whether to put off dismissing: the stop has only just begun, and another node is busy here.
    pub(crate) fn lingers(&mut self, cx: &Cx<'_>, is_own: &IsLocalId) -> bool {
        let is_recent = |time: Time| cx.now < time + cx.params.shutdown_linger();
        is_recent(*self.stop_began.get_or_insert(cx.now))
            && self.connections.iter().any(|(_, it)| is_recent(it.heard) && !is_own(it.initiator))
    }

    /// Returns whether every initiator has all that it is owed, or seems to be dead.
    pub(crate) fn dismiss(
        &mut self,
        cx: &Cx<'_>,
        links: &Links,
        stage: ShutdownStage,
        is_own: &IsLocalId,
    ) -> bool {
        self.leaving = Some(is_own.clone());
        self.is_closing = stage == ShutdownStage::Closing;
        let may_serve = !self.is_closing;
        let mut is_done = !(may_serve && links.has_finishing_initiator(cx.now));
        for (index, connection) in &mut self.connections {
            let courtesy =
                cx.params.go_away_timeout(links[connection.link].congestion().rtt().srtt());
            // An initiator with anything unsettled is heard in each `retry_cap`.
            let may_be_busy = cx.now < connection.heard + cx.params.retry_cap() * 2;
            let is_awaited = |told: Time| may_be_busy || cx.now < told + courtesy;
            let is_finishing = may_serve && links.is_finishing(cx.now, connection.link);
            if connection.standing == Standing::Served
                && !is_finishing
                && !is_own(connection.initiator)
            {
                connection.standing = Standing::Frozen(cx.now);
            }
            is_done &= match connection.standing {
                Standing::Served => true,
                // Its initiator may be answering CRR, with data.
                Standing::Frozen(since) if connection.phase == Phase::HalfOpen => {
                    !is_awaited(since)
                }
                Standing::Frozen(_) => {
                    if stage == ShutdownStage::Closing || connection.is_drained(cx.params) {
                        connection.dismiss(cx.now);
                        self.dirty.push(index);
                    }
                    false
                }
                Standing::Dismissed(at) => connection.replies.stream.len() == 0 || !is_awaited(at),
            };
        }
        is_done
    }

    pub(crate) fn is_awaited(&self, listener: ListenerId) -> bool {
        !self.listeners.table[listener.0].held.is_empty()
    }
}
