//! The endpoint's part of [`crate::inspect`].

use core::hash::Hasher;

use super::Endpoint;
use crate::views::{InitiatorView, ResponderView};
use crate::{Identity, Time};

/// An endpoint's outgoing connections.
pub fn initiators(endpoint: &Endpoint) -> impl Iterator<Item = InitiatorView<'_>> {
    endpoint.sides.initiator.views(&endpoint.params)
}

/// An endpoint's incoming connections.
pub fn responders(endpoint: &Endpoint) -> impl Iterator<Item = ResponderView<'_>> {
    endpoint.sides.responder.views(&endpoint.params)
}

/// Whether an identity is in Lampson's good set: its first flight would open a connection now.
pub fn is_good(endpoint: &Endpoint, now: Time, identity: Identity) -> bool {
    endpoint.sides.responder.is_good(&endpoint.params, now, identity)
}

/// Hashes all that decides what a polled endpoint will do. Its counters are left out, and so are
/// its timers, which follow from the rest.
pub fn fingerprint(endpoint: &Endpoint, state: &mut impl Hasher) {
    endpoint.sides.initiator.fingerprint(state);
    endpoint.sides.responder.fingerprint(state);
    endpoint.links.fingerprint(state);
}
