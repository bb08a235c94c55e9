//! What `amo-bench` asks of every system that it measures.
//!
//! A trial has two processes, called its *ends*. Each system supplies a server, which hands every
//! message to a [`Responder`], and a [`Client`]. This crate has the messages, the loops that send
//! them and the timing, so that these are the same for all systems.

mod channel;
mod end;
mod frames;
mod job;
mod load;
mod payload;
mod usage;

pub use channel::{Absent, Channel, Contact, Event, Measurement, Request};
pub use end::{End, Ends, Setup, Side};
pub use frames::Frames;
pub use job::{Job, Load, Pattern};
pub use load::{Client, Latencies, Take};
pub use payload::{Responder, STAMP_LEN, Tally};
pub use usage::{DaemonStats, Usage};
