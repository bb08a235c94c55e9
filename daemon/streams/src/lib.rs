//! Durable streams: the thread that owns the store, and how other threads reach it.
//!
//! The thread drives `amo_proto::durable`. To the shards it is one more client and one more
//! listener, and nobody but its own clients ever waits for it, so a slow disk slows only streams.
//!
//! This crate is internal to amo, and may change in any release.

mod channel;
mod channels;
mod disk;
mod listener;
mod mailbox;
mod output;
mod presence;
mod read_budget;
mod report;
mod transport;
mod worker;
mod writer;

use std::sync::Arc;
use std::time::{Duration, Instant};

use amo_engine::node::Node;
use anyhow::{Context, Result};
use crossbeam_channel::Receiver;

pub use disk::is_catching_panics;
use mailbox::Command;
pub use mailbox::Mailbox;
use transport::StreamTransport;
use worker::Worker;

/// How long a dropped [`Thread`] is given for its last commit.
const LAST_COMMIT_TIMEOUT: Duration = Duration::from_secs(2);

/// The protocol's state, on the real files.
type Streams = amo_proto::durable::Streams<disk::Files>;

/// The daemon's handle on the `streams` thread. Dropping it shuts the thread down.
pub struct Thread {
    mailbox: Arc<Mailbox>,
    /// Disconnects when the thread ends.
    ended: Receiver<()>,
}

impl Thread {
    /// Starts the thread for a node that has `mailbox` as its stream service. The thread then opens
    /// the store, so this does not wait for the disk.
    pub fn start(node: &Arc<Node>, mailbox: Arc<Mailbox>) -> Result<Self> {
        // A file that reaches `ulimit -f` then causes a failed write, and does not end the daemon.
        signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::default())?;
        let transport = StreamTransport::new(node)?;
        let doorbells = worker::create_doorbells(&mailbox, &transport)?;
        let (running, ended) = crossbeam_channel::bounded(0);
        let (node, thread_mailbox) = (node.clone(), mailbox.clone());
        let body = move || {
            Worker::new(&node, &thread_mailbox, transport, doorbells).run();
            drop(running);
        };
        std::thread::Builder::new()
            .name("amo-streams".into())
            .spawn(body)
            .context("cannot start a thread")?;
        Ok(Self { mailbox, ended })
    }

    /// Starts a shutdown. Listeners have until `deadline` to settle the messages that they hold.
    pub fn start_shutdown(&self, deadline: Instant) {
        self.mailbox.send_and_wait(|done| Command::Shutdown { deadline, done });
    }

    /// Waits until the thread has ended, `deadline` has passed, or `is_hurried` gives true.
    pub fn wait_for_shutdown(&self, deadline: Instant, is_hurried: impl Fn() -> bool) {
        while Instant::now() < deadline && !is_hurried() && !self.wait(Duration::from_millis(10)) {}
    }

    /// Returns whether the thread has ended within `timeout`.
    fn wait(&self, timeout: Duration) -> bool {
        self.ended.recv_timeout(timeout).is_err_and(|error| error.is_disconnected())
    }
}

impl Drop for Thread {
    /// A thread that is stuck on its disk is left to die with the process. To the store that is a
    /// crash like any other.
    fn drop(&mut self) {
        if !self.wait(Duration::ZERO) {
            self.start_shutdown(Instant::now());
            self.wait(LAST_COMMIT_TIMEOUT);
        }
    }
}
