//! The responder's part of [`crate::inspect`].

use core::hash::{Hash, Hasher};

use super::Responder;
use super::connection::Phase;
use crate::views::{ResponderPhase, ResponderView};
use crate::{Admission, Identity, Params, Time};

impl Responder {
    pub(crate) fn views<'a>(
        &'a self,
        params: &'a Params,
    ) -> impl Iterator<Item = ResponderView<'a>> {
        self.connections.iter().map(|(_, it)| ResponderView {
            identity: it.identity(),
            responder: it.responder(),
            phase: match it.phase() {
                Phase::HalfOpen => ResponderPhase::HalfOpen,
                Phase::Verified => ResponderPhase::Verified,
                Phase::Admitted => ResponderPhase::Admitted,
                Phase::Confirmed => ResponderPhase::Confirmed,
            },
            low_and_high: (it.entry().filter(|_| params.admission == Admission::Clock))
                .map(|entry| (entry.low(), self.high)),
            windows: it.windows(params),
        })
    }

    pub(crate) fn is_good(&self, params: &Params, now: Time, identity: Identity) -> bool {
        let Identity { initiator, number, stamp } = identity;
        match self.by_id.get(&initiator).map(|&index| &self.connections[index]) {
            Some(live) if !live.is_superseded_by(params, number, stamp) => false,
            Some(live) if live.entry().is_some() => params.admission != Admission::Handshake,
            _ => self.cache.is_new(params, now, identity),
        }
    }

    pub(crate) fn fingerprint(&self, state: &mut impl Hasher) {
        (self.node, self.incarnation, self.grace_ends, self.high, self.connections.len())
            .hash(state);
        self.connections.iter().for_each(|connection| connection.hash(state));
        self.cache.fingerprint(state);
        self.listeners.fingerprint(state);
    }
}
