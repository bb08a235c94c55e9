//! The amo protocol, with no I/O: time, randomness and buffers come in as arguments.
//!
//! An [`Endpoint`] is one shard's share of a node. It has three layers:
//!
//! - a *link* frames datagrams and owns what belongs to a path: round-trip time and congestion
//!   window;
//! - a *connection* is a pair of incarnations, after Shankar, "Modulo-N Incarnation Numbers for
//!   Cache-based Transport Protocols";
//! - a *window* each way carries a stream of records, after Shankar and Lam, "A Stepwise
//!   Refinement Heuristic for Protocol Construction".
//!
//! "Rule N" in a comment is the numbered rule in `docs/internals/protocol.md`.
//!
//! With the `trace` feature, each layer emits `tracing` events by which one connection can be
//! followed. Without it they generate no code.
//!
//! This crate serves `amo-daemon` and `amo-sim`. Applications link `amo`.

#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]

extern crate alloc;

mod apps;
mod boot;
mod bounds;
mod collections;
mod context;
mod counters;
pub mod durable;
mod endpoint;
mod ids;
mod initiator;
#[cfg(feature = "inspect")]
pub mod inspect;
mod link;
mod modular;
mod outcome;
mod params;
mod path;
mod responder;
mod sabotage;
mod shutdown;
mod time;
mod trace;
#[cfg(feature = "inspect")]
mod views;
mod window;
pub mod wire;

pub use apps::{
    Apps, Delivery, DeliveryBatch, Full, MESSAGE_OVERHEAD, Message, Route, Settlement, SubmitError,
};
pub use boot::Boot;
pub use bounds::Violation;
pub use counters::Counters;
pub use endpoint::{Endpoint, Submitter, TableSizes};
pub use ids::{Identity, InitiatorId, LinkId, ListenerId, NodeId, ResponderIncarnation, SenderId};
pub use link::{Key, Keyring, PeerReport};
pub use modular::{Incarnation, Modulus, Seq};
pub use outcome::{Reason, Verdict};
pub use params::{Admission, Guard, Params};
pub use path::{Arrival, Path, Transmit};
#[cfg(all(feature = "sabotage", debug_assertions))]
pub use sabotage::Flaw;
pub use shutdown::{IsLocalId, ShutdownStage};
pub use time::{Span, Stamp, Time};
