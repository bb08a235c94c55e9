//! The engine of amo's daemon: shards, network backends and attaching, which is all that an
//! embedded node needs. Use it through `amo-daemon`: this crate is internal, and may change in any
//! release.
//!
//! The modules are listed from the bottom up, and none uses one from a later group. To follow a
//! message, start at [`shard`]. A "rule" with a number is one of those in
//! `docs/internals/protocol.md`.

// The host.
pub mod clock;
pub mod counters;
pub mod cpus;
pub mod doorbells;
pub mod files;
pub mod memory;
pub mod random;

// The network, and the node's identity, rules and quotas.
pub mod backend;
pub mod credentials;
mod identity;
mod ids;
pub mod owners;
pub mod policy;
pub mod usage;

// What threads hand to each other.
pub mod grant;
mod mailbox;
pub mod poller;
mod report;
pub mod response;
pub mod stream_service;

// The state that the threads share.
pub mod node;

// The threads' work.
pub mod attach;
pub mod shard;
pub mod shutdown;
pub mod status;

// Starting and stopping the threads.
pub mod runtime;
