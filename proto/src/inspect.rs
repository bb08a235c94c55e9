//! Read-only views of an endpoint's state, on which `amo-sim` checks the papers' invariants.

use core::hash::Hasher;

pub use crate::window::inspect::{SegmentView, Windows};
use crate::{Endpoint, Identity, ServerIncarnation, Stamp, Time};

/// Where a client incarnation stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientPhase {
    /// It has had no answer.
    Opening,
    /// It has had CRR, and nothing since.
    Proving(ServerIncarnation),
    /// It knows that its server is open.
    Open(ServerIncarnation),
    /// It was refused or reset.
    Ended,
}

/// Where a server incarnation stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerPhase {
    /// It waits for CRRACK.
    HalfOpen,
    /// It opened by the 3-way handshake.
    Proved,
    /// It opened by its first flight.
    Admitted,
    /// It opened by its first flight, and its client has answered.
    Confirmed,
}

/// An outgoing connection.
pub struct ClientView<'a> {
    /// Its incarnation.
    pub identity: Identity,
    /// Where it stands.
    pub phase: ClientPhase,
    /// Its windows.
    pub windows: Windows<'a>,
}

/// An incoming connection.
pub struct ServerView<'a> {
    /// Its client's incarnation.
    pub identity: Identity,
    /// Its own.
    pub server: ServerIncarnation,
    /// Where it stands.
    pub phase: ServerPhase,
    /// Lampson's bounds for its client, once it is open under `clock` admission.
    pub low_and_high: Option<(Stamp, Stamp)>,
    /// Its windows.
    pub windows: Windows<'a>,
}

/// An endpoint's outgoing connections.
pub fn clients(endpoint: &Endpoint) -> impl Iterator<Item = ClientView<'_>> {
    endpoint.sides.client.views(&endpoint.params)
}

/// An endpoint's incoming connections.
pub fn servers(endpoint: &Endpoint) -> impl Iterator<Item = ServerView<'_>> {
    endpoint.sides.server.views(&endpoint.params)
}

/// Whether an identity is in Lampson's good set: its first flight would open a connection now.
pub fn is_good(endpoint: &Endpoint, now: Time, identity: Identity) -> bool {
    endpoint.sides.server.is_good(&endpoint.params, now, identity)
}

/// Hashes all that decides what a polled endpoint will do. Its counters are left out, and so are
/// its timers, which follow from the rest.
pub fn fingerprint(endpoint: &Endpoint, state: &mut impl Hasher) {
    endpoint.sides.client.fingerprint(state);
    endpoint.sides.server.fingerprint(state);
    endpoint.links.fingerprint(state);
}
