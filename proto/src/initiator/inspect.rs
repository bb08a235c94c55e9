//! The initiator's part of [`crate::inspect`].

use core::hash::{Hash, Hasher};

use super::Initiator;
use super::connection::Phase;
use crate::Params;
use crate::views::{InitiatorPhase, InitiatorView};

impl Initiator {
    pub(crate) fn views<'a>(
        &'a self,
        params: &'a Params,
    ) -> impl Iterator<Item = InitiatorView<'a>> {
        self.senders.iter().filter_map(|(_, sender)| {
            let connection = sender.connection()?;
            let phase = match connection.phase() {
                Phase::Opening => InitiatorPhase::Opening,
                Phase::Handshaking(responder) => InitiatorPhase::Handshaking(responder),
                Phase::Open(responder) => InitiatorPhase::Open(responder),
                Phase::Ended { .. } => InitiatorPhase::Ended,
            };
            let windows = connection.duplex().view(params, sender.outbox().stream());
            Some(InitiatorView { identity: connection.identity(), phase, windows })
        })
    }

    pub(crate) fn fingerprint(&self, state: &mut impl Hasher) {
        (self.senders.len(), &self.pool).hash(state);
        self.senders.iter().for_each(|sender| sender.hash(state));
    }
}
