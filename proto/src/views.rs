//! The views of connections that [`crate::inspect`] returns.

use crate::window::inspect::Windows;
use crate::{Identity, ResponderIncarnation, Stamp};

/// The state of an outgoing connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InitiatorPhase {
    /// CR has had no answer.
    Opening,
    /// CRR has come, and nothing since.
    Handshaking(ResponderIncarnation),
    /// The responder is known to be open.
    Open(ResponderIncarnation),
    /// The responder has refused or reset the connection.
    Ended,
}

/// The state of an incoming connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResponderPhase {
    /// CRR has been sent, and CRRACK has not come.
    HalfOpen,
    /// Opened by the 3-way handshake.
    Verified,
    /// Opened by the first flight.
    Admitted,
    /// Opened by the first flight, and the initiator has shown that it got CRACK.
    Confirmed,
}

/// An outgoing connection.
pub struct InitiatorView<'a> {
    /// The initiator's incarnation.
    pub identity: Identity,
    /// The connection's state.
    pub phase: InitiatorPhase,
    /// The send and receive windows.
    pub windows: Windows<'a>,
}

/// An incoming connection.
pub struct ResponderView<'a> {
    /// The initiator's incarnation.
    pub identity: Identity,
    /// The responder's incarnation.
    pub responder: ResponderIncarnation,
    /// The connection's state.
    pub phase: ResponderPhase,
    /// Lampson's bounds for the initiator, once the connection is open under `clock` admission.
    pub low_and_high: Option<(Stamp, Stamp)>,
    /// The send and receive windows.
    pub windows: Windows<'a>,
}
