//! Durable streams: the thread that owns the store, and how other threads reach it.
//!
//! The thread drives `amo_proto::durable`. To the shards it is one more client and one more
//! listener, and nobody but its own clients ever waits for it, so a slow disk slows only streams.

mod carriage;
mod channel;
mod disk;
mod listening;
mod presence;
mod report;
mod worker;
mod writing;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use amo_ring::Doorbell;
use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, Sender};
use crossbeam_queue::SegQueue;
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, eventfd};

use crate::node::Node;
pub(crate) use channel::Channel;
pub(crate) use disk::is_guarded;
use report::Counters;
pub(crate) use report::{Incoming, Outgoing, StreamsStatus};
use worker::Worker;

/// The uid under which the thread attaches to the shards. The kernel gives it to no process.
pub(crate) const DAEMON: u32 = u32::MAX;

/// How long a question waits for the thread, before the last answer is given in its place.
const PATIENCE: Duration = Duration::from_millis(250);
/// How long the thread has for its last commit.
const LAST_COMMIT: Duration = Duration::from_secs(2);

/// Each is bounded where it is made. A `Sender` is dropped once its command has been obeyed.
enum Command {
    Attach(Box<Channel>),
    Report(Sender<()>),
    /// Stop carrying at once, and end when the listeners have settled or at this time.
    Leave(Instant, Sender<()>),
}

/// The way to the thread.
pub(crate) struct Post {
    /// The state directory.
    directory: PathBuf,
    commands: SegQueue<Command>,
    bell: OwnedFd,
    last: Mutex<(StreamsStatus, Counters)>,
    /// Whether it has failed to answer in time, and has not answered since.
    is_stalled: AtomicBool,
    /// The doorbells of a thread that has ended. A listener takes a closed one for the daemon's
    /// death, and would desert the shards while they still have messages for it.
    bequest: Mutex<Vec<Doorbell>>,
}

impl Post {
    pub(crate) fn new(directory: &Path) -> io::Result<Self> {
        Ok(Self {
            directory: std::path::absolute(directory)?,
            commands: SegQueue::new(),
            bell: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
            last: Mutex::default(),
            is_stalled: AtomicBool::new(false),
            bequest: Mutex::default(),
        })
    }

    /// Has it take a turn, in which it also sees any new policy.
    pub(crate) fn wake(&self) {
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
    }

    pub(crate) fn attach(&self, channel: Channel) {
        self.commands.push(Command::Attach(Box::new(channel)));
        self.wake();
    }

    /// The file in which a listener of this user shows that it lives.
    pub(crate) fn presence(&self, uid: u32) -> io::Result<OwnedFd> {
        presence::open(&self.directory, uid)
    }

    fn ask(&self, command: impl FnOnce(Sender<()>) -> Command) {
        let (done, obeyed) = crossbeam_channel::bounded(0);
        self.commands.push(command(done));
        self.wake();
        if obeyed.recv_timeout(PATIENCE).is_err_and(|error| error.is_timeout()) {
            self.is_stalled.store(true, Relaxed);
        }
    }

    pub(crate) fn status(&self) -> (StreamsStatus, Counters) {
        if !self.is_stalled.load(Relaxed) || self.commands.is_empty() {
            self.ask(Command::Report);
        }
        let (status, counters) = self.last.lock().clone();
        (StreamsStatus { stalled: self.is_stalled.load(Relaxed), ..status }, counters)
    }

    /// Starts a planned stop. Listeners have until `deadline` to settle what they hold.
    pub(crate) fn leave(&self, deadline: Instant) {
        self.ask(|done| Command::Leave(deadline, done));
    }
}

impl AsFd for Post {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}

/// The thread, which is stopped when this is dropped.
pub(crate) struct Thread {
    node: Arc<Node>,
    ended: Receiver<()>,
}

impl Thread {
    /// Starts it, if the node has a state directory. It opens the store by itself.
    pub(crate) fn start(node: &Arc<Node>) -> Result<Option<Self>> {
        if node.streams.is_none() {
            return Ok(None);
        }
        // A file that reaches `ulimit -f` is then a failed write, and not the daemon's end.
        signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::default())?;
        let (carriage, owner) = (carriage::Carriage::new(node)?, node.clone());
        let (bells, (running, ended)) =
            (worker::bells(node, &carriage)?, crossbeam_channel::bounded(0));
        let body = move || {
            Worker::new(&owner, carriage, bells).run();
            drop(running);
        };
        std::thread::Builder::new()
            .name("amo-streams".into())
            .spawn(body)
            .context("cannot start a thread")?;
        Ok(Some(Self { node: node.clone(), ended }))
    }

    /// Waits for the end of a planned stop.
    pub(crate) fn finish(&self, deadline: Instant, is_hurried: impl Fn() -> bool) {
        while Instant::now() < deadline && !is_hurried() && !self.wait(Duration::from_millis(10)) {}
    }

    /// Returns whether it has ended within `time`.
    fn wait(&self, time: Duration) -> bool {
        self.ended.recv_timeout(time).is_err_and(|error| error.is_disconnected())
    }
}

impl Drop for Thread {
    /// One that is stuck on its disk is left to die with the process, which is a crash like any.
    fn drop(&mut self) {
        if !self.wait(Duration::ZERO) {
            self.node.streams.iter().for_each(|post| post.leave(Instant::now()));
            self.wait(LAST_COMMIT);
        }
    }
}
