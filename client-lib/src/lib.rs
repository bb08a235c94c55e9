//! Messages and calls between programs on Linux hosts: never twice, in order, and with an
//! [`Outcome`] that says what became of each.
//!
//! This library talks to the host's daemon, `amod`, through shared memory. It starts no threads,
//! and every handle may be used from many.
//!
//! # A call
//!
//! ```no_run
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let orders = amo::connect()?.sender("db1/orders")?;
//! match orders.call(b"buy 3") {
//!     amo::Outcome::Done(reply) => println!("{}", reply.escape_ascii()),
//!     amo::Outcome::NotDelivered(why) => println!("it did not run, so retry freely: {why}"),
//!     amo::Outcome::Unknown(why) => println!("it may have run: {why}"),
//! }
//! # Ok(()) }
//! ```
//!
//! # A server
//!
//! ```no_run
//! # fn main() -> Result<(), amo::Error> {
//! let listener = amo::listen("orders")?;
//! loop {
//!     let order = listener.recv()?;
//!     let answer = format!("got {} bytes", order.len());
//!     order.reply(answer);
//! }
//! # }
//! ```
//!
//! # Which form
//!
//! | | Sending | Receiving |
//! |---|---|---|
//! | Blocking | [`Sender::send`], [`Sender::call`] | [`Listener::recv`] |
//! | Pipelined | [`Sender::start_send`], [`Sender::start_call`] | keep each [`Incoming`], settle in any order |
//! | Never blocking | [`Sender::try_send`], [`Pending::try_wait`] | [`Listener::try_recv`] |
//! | Batched | [`Sender::start_batch`] | [`Listener::recv_batch`] |
//! | With a deadline | [`Sender::with_timeout`] | [`Listener::recv_timeout`] |
//! | With no copy | [`Sender::start_send_with`] | [`Listener::recv_ref`], [`Receipt::reply_with`] |
//! | In an event loop | [`Client::poll_fd`] | [`Listener::poll_fd`] |
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `tokio` | The module `amo::tokio`: futures for sending, and a `Stream` of messages |
//! | `tower` | Calls as a `tower::Service`, and a policy that retries only what was not delivered |
//! | `serde` | Typed calls: `Sender::call_json`, `Incoming::json` and `Incoming::reply_json` |
//!
//! # Exactly once
//!
//! A durable [`Stream`] keeps its messages on disk until they are delivered, whatever crashes.
//!
//! # When the daemon restarts
//!
//! Handles attach to the new daemon by themselves. A message that the old one had taken ends
//! `Unknown`; one that it had not is sent through the new one, in order.
//!
//! # After a fork
//!
//! Handles stay with the parent. In the child they give [`Error::Forked`] or [`Reason::Forked`],
//! settle nothing and may be dropped; the child makes its own. Bytes that are lent from shared
//! memory are not mapped in the child, so copy them before a fork.

mod attach;
mod client;
#[doc(hidden)]
pub mod driven;
mod durable;
mod embedded_host;
mod error;
mod fork;
#[doc(hidden)]
pub mod host;
#[cfg(feature = "serde")]
mod json;
mod listener;
mod options;
mod outcome;
mod sabotage;
mod session;
#[cfg(feature = "tokio")]
pub mod tokio;

pub use amo_ring::{AddressError, Reason};
pub use client::{Batch, Client, Pending, Sender, WouldBlock};
pub use durable::{Durable, Stream};
pub use error::Error;
#[cfg(feature = "serde")]
pub use json::JsonError;
pub use listener::{Incoming, Listener, Receipt};
pub use options::Options;
pub use outcome::{Failure, Outcome, Outcomes};

/// Attaches to this host's daemon, to send. See [`Options`] for where it looks.
pub fn connect() -> Result<Client, Error> {
    Options::new().connect()
}

/// Opens this user's durable stream `name`, which leads to `address`, or makes it.
pub fn stream(name: &str, address: &str) -> Result<Stream, Error> {
    Options::new().stream(name, address)
}

/// Attaches to this host's daemon, and listens on `service`.
pub fn listen(service: &str) -> Result<Listener, Error> {
    Options::new().listen(service)
}
