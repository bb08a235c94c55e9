//! The responder's part of [`crate::inspect`].

use core::hash::{Hash, Hasher};

use super::Responder;
use super::connection::Phase;
use crate::inspect::{ResponderPhase, ResponderView};
use crate::{Admission, Identity, Params, Time};

impl Responder {
    pub(crate) fn views<'a>(
        &'a self,
        params: &'a Params,
    ) -> impl Iterator<Item = ResponderView<'a>> {
        self.connections.iter().map(|(_, it)| ResponderView {
            identity: Identity { initiator: it.initiator, number: it.number, stamp: it.stamp },
            responder: it.responder,
            phase: match it.phase {
                Phase::HalfOpen => ResponderPhase::HalfOpen,
                Phase::Verified => ResponderPhase::Verified,
                Phase::Admitted => ResponderPhase::Admitted,
                Phase::Confirmed => ResponderPhase::Confirmed,
            },
            low_and_high: (it.entry.filter(|_| params.admission == Admission::Clock))
                .map(|entry| (entry.low, self.high)),
            windows: it.duplex.view(params, &it.replies.stream),
        })
    }

    pub(crate) fn is_good(&self, params: &Params, now: Time, identity: Identity) -> bool {
        let Identity { initiator, number, stamp } = identity;
        match self.by_id.get(&initiator).map(|&index| &self.connections[index]) {
            Some(live) if !live.yields_to(params, number, stamp) => false,
            Some(live) if live.entry.is_some() => params.admission != Admission::Handshake,
            _ => self.cache.is_new(params, now, identity),
        }
    }

    pub(crate) fn fingerprint(&self, state: &mut impl Hasher) {
        (self.node, self.incarnation, self.grace_ends, self.high, self.cache.floor).hash(state);
        (self.connections.len(), self.cache.entries.len(), self.listeners.table.len()).hash(state);
        self.connections.iter().for_each(|connection| connection.hash(state));
        self.cache.entries.iter().for_each(|entry| entry.hash(state));
        self.listeners.table.iter().for_each(|listener| listener.hash(state));
    }
}
