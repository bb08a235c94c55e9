//! Read-only views of an endpoint's state, on which `amo-sim` checks the papers' invariants.

use core::hash::Hasher;

pub use crate::window::inspect::{SegmentView, Windows};
use crate::{Endpoint, Identity, ResponderIncarnation, Stamp, Time};

/// Where an initiator incarnation stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InitiatorPhase {
    /// It has had no answer.
    Opening,
    /// It has had CRR, and nothing since.
    Handshaking(ResponderIncarnation),
    /// It knows that its responder is open.
    Open(ResponderIncarnation),
    /// It was refused or reset.
    Ended,
}

/// Where a responder incarnation stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResponderPhase {
    /// It waits for CRRACK.
    HalfOpen,
    /// It opened by the 3-way handshake.
    Verified,
    /// It opened by its first flight.
    Admitted,
    /// It opened by its first flight, and its initiator has answered.
    Confirmed,
}

/// An outgoing connection.
pub struct InitiatorView<'a> {
    /// Its incarnation.
    pub identity: Identity,
    /// Where it stands.
    pub phase: InitiatorPhase,
    /// Its windows.
    pub windows: Windows<'a>,
}

/// An incoming connection.
pub struct ResponderView<'a> {
    /// Its initiator's incarnation.
    pub identity: Identity,
    /// Its own.
    pub responder: ResponderIncarnation,
    /// Where it stands.
    pub phase: ResponderPhase,
    /// Lampson's bounds for its initiator, once it is open under `clock` admission.
    pub low_and_high: Option<(Stamp, Stamp)>,
    /// Its windows.
    pub windows: Windows<'a>,
}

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
