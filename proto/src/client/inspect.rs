//! The client's part of [`crate::inspect`].

use core::hash::{Hash, Hasher};

use super::{Client, Phase};
use crate::Params;
use crate::inspect::{ClientPhase, ClientView};

impl Client {
    pub(crate) fn views<'a>(&'a self, params: &'a Params) -> impl Iterator<Item = ClientView<'a>> {
        self.senders.iter().filter_map(|(_, sender)| {
            let connection = sender.connection.as_ref()?;
            let phase = match connection.phase {
                Phase::Opening => ClientPhase::Opening,
                Phase::Proving(server) => ClientPhase::Proving(server),
                Phase::Open(server) => ClientPhase::Open(server),
                Phase::Ended { .. } => ClientPhase::Ended,
            };
            let windows = connection.duplex.view(params, &sender.outbox.stream);
            Some(ClientView { identity: connection.identity, phase, windows })
        })
    }

    pub(crate) fn fingerprint(&self, state: &mut impl Hasher) {
        (self.senders.len(), &self.pool).hash(state);
        self.senders.iter().for_each(|sender| sender.hash(state));
    }
}
