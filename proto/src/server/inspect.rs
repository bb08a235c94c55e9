//! The server's part of [`crate::inspect`].

use core::hash::{Hash, Hasher};

use super::Server;
use super::connection::Phase;
use crate::inspect::{ServerPhase, ServerView};
use crate::{Admission, Identity, Params, Time};

impl Server {
    pub(crate) fn views<'a>(&'a self, params: &'a Params) -> impl Iterator<Item = ServerView<'a>> {
        self.connections.iter().map(|(_, it)| ServerView {
            identity: Identity { client: it.client, number: it.number, stamp: it.stamp },
            server: it.server,
            phase: match it.phase {
                Phase::HalfOpen => ServerPhase::HalfOpen,
                Phase::Proved => ServerPhase::Proved,
                Phase::Admitted => ServerPhase::Admitted,
                Phase::Confirmed => ServerPhase::Confirmed,
            },
            low_and_high: (it.entry.filter(|_| params.admission == Admission::Clock))
                .map(|entry| (entry.low, self.high)),
            windows: it.duplex.view(params, &it.replies.stream),
        })
    }

    pub(crate) fn is_good(&self, params: &Params, now: Time, identity: Identity) -> bool {
        let Identity { client, number, stamp } = identity;
        match self.by_id.get(&client).map(|&index| &self.connections[index]) {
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
