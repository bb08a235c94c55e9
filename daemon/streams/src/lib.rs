//! Durable streams: the thread that owns the store, and how other threads reach it.
//!
//! The thread drives `amo_proto::durable`. To the shards it is one more client and one more
//! listener, and nobody but its own clients ever waits for it, so a slow disk slows only streams.
//!
//! This crate is internal to amo, and may change in any release.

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

use amo::host::CloseOnFork;
use amo_engine::grant::ClientChannel;
use amo_engine::stream_service::StreamService;
use amo_ring::Doorbell;
use amo_status::{Status, StreamsStatus};
use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, Sender};
use crossbeam_queue::SegQueue;
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, eventfd};

use amo_engine::node::Node;
use channel::Channel;
pub use disk::is_guarded;
use report::Counters;
use worker::Worker;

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
pub struct Post {
    /// The state directory.
    directory: PathBuf,
    commands: SegQueue<Command>,
    bell: OwnedFd,
    last: Mutex<(StreamsStatus, Counters)>,
    /// Whether it has failed to answer in time, and has not answered since.
    is_stalled: AtomicBool,
    /// The doorbells of a thread that has ended. A listener takes a closed one for the daemon's
    /// death, and would desert the shards while they still have messages for it.
    bequest: Mutex<Vec<CloseOnFork<Doorbell>>>,
}

impl Post {
    /// For the streams in this state directory. It opens nothing there yet.
    pub fn new(directory: &Path) -> io::Result<Self> {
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
    fn wake(&self) {
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
    }

    fn ask(&self, command: impl FnOnce(Sender<()>) -> Command) {
        let (done, obeyed) = crossbeam_channel::bounded(0);
        self.commands.push(command(done));
        self.wake();
        if obeyed.recv_timeout(PATIENCE).is_err_and(|error| error.is_timeout()) {
            self.is_stalled.store(true, Relaxed);
        }
    }
}

impl StreamService for Post {
    fn attach(&self, channel: ClientChannel) {
        self.commands.push(Command::Attach(Box::new(Channel::new(channel))));
        self.wake();
    }

    fn presence_file(&self, uid: u32) -> io::Result<OwnedFd> {
        presence::open(&self.directory, uid)
    }

    fn policy_changed(&self) {
        self.wake();
    }

    fn report(&self, status: &mut Status) {
        if !self.is_stalled.load(Relaxed) || self.commands.is_empty() {
            self.ask(Command::Report);
        }
        let (streams, counters) = self.last.lock().clone();
        status.count(counters.described());
        status.streams = Some(StreamsStatus { stalled: self.is_stalled.load(Relaxed), ..streams });
    }
}

impl AsFd for Post {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}

/// The thread, which is stopped when this is dropped.
pub struct Thread {
    post: Arc<Post>,
    ended: Receiver<()>,
}

impl Thread {
    /// Starts it for a node that has `post` as its stream service. It opens the store by itself.
    pub fn start(node: &Arc<Node>, post: Arc<Post>) -> Result<Self> {
        // A file that reaches `ulimit -f` is then a failed write, and not the daemon's end.
        signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::default())?;
        let (carriage, owner, own_post) =
            (carriage::Carriage::new(node)?, node.clone(), post.clone());
        let (bells, (running, ended)) =
            (worker::bells(&post, &carriage)?, crossbeam_channel::bounded(0));
        let body = move || {
            Worker::new(&owner, &own_post, carriage, bells).run();
            drop(running);
        };
        std::thread::Builder::new()
            .name("amo-streams".into())
            .spawn(body)
            .context("cannot start a thread")?;
        Ok(Self { post, ended })
    }

    /// Starts a planned stop. Listeners have until `deadline` to settle what they hold.
    pub fn leave(&self, deadline: Instant) {
        self.post.ask(|done| Command::Leave(deadline, done));
    }

    /// Waits for the end of a planned stop.
    pub fn finish(&self, deadline: Instant, is_hurried: impl Fn() -> bool) {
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
            self.leave(Instant::now());
            self.wait(LAST_COMMIT);
        }
    }
}
