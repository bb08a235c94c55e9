//! What `amo-bench` asks of every system that it measures.
//!
//! A trial has two processes, its *ends*. A system supplies a server, which hands each message to
//! a [`Responder`], and a [`Client`]. The messages, the loops that send them and the clocks are
//! here, so that they are the same for all.

mod channel;
mod end;
mod frames;
mod job;
mod load;
mod payload;
mod usage;

pub use channel::{Absent, Channel, Contact, Event, Measurement, Order};
pub use end::{End, Ends, Setup, Side};
pub use frames::Frames;
pub use job::{Job, Load, Pattern};
pub use load::{Client, Latencies, Take};
pub use payload::{Responder, STAMP, Tally};
pub use usage::{Gauges, Usage};
