//! The same handles for [tokio](https://tokio.rs), with futures in place of blocking.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let listener = amo::tokio::listen("upper").await?;
//! tokio::spawn(async move {
//!     while let Ok(request) = listener.recv().await {
//!         let answer = request.to_ascii_uppercase();
//!         request.reply(answer);
//!     }
//! });
//!
//! let upper = amo::tokio::connect().await?.sender("/upper")?;
//! assert_eq!(upper.call("hello").await.into_result()?, b"HELLO");
//! # Ok(()) }
//! ```
//!
//! Each client, listener and stream has one task, which sleeps until the daemon wakes it. Nothing
//! spins, and any number of tasks may share a handle. The runtime needs its I/O driver. Once it has
//! shut down, its handles give [`Reason::RuntimeGone`](crate::Reason) or [`Error::RuntimeGone`].
//!
//! # Dropping a future
//!
//! It is always safe, and never blocks.
//!
//! | Dropped | The message |
//! |---|---|
//! | [`Sender::send`] or [`Sender::call`], never polled or still waiting for room | Is never sent |
//! | The same at any later time, or a [`Pending`] | Goes on, and is delivered at most once |
//! | [`Listener::recv`] | Stays for the next `recv` |
//!
//! The caller cannot tell the first row from the second, so a call that `select!` or
//! `tokio::time::timeout` cuts short counts as `Unknown`. [`Sender::with_timeout`] gives the true
//! outcome instead.

mod client;
mod listener;
#[cfg(feature = "tower")]
mod retry;
#[cfg(feature = "tower")]
mod service;
mod stream;
mod task;

use crate::{Error, Options};
pub use client::{Client, Pending, Sender};
pub use listener::Listener;
pub use stream::Stream;
#[cfg(feature = "tower")]
pub use {retry::RetryNotDelivered, service::CallService};

/// Attaches to this host's daemon, to send. See [`Options`] for where it looks.
pub async fn connect() -> Result<Client, Error> {
    Client::connect(&Options::new()).await
}

/// Attaches to this host's daemon, and listens on `service`.
pub async fn listen(service: &str) -> Result<Listener, Error> {
    Listener::listen(&Options::new(), service).await
}

/// Opens this user's durable stream `name`, which leads to `address`, or makes it.
pub async fn stream(name: &str, address: &str) -> Result<Stream, Error> {
    Stream::open(&Options::new(), name, address).await
}
