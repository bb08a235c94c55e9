//! How other threads reach the `streams` thread.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use amo::host::CloseOnFork;
use amo_engine::grant::ClientChannel;
use amo_engine::stream_service::StreamService;
use amo_ring::Doorbell;
use amo_status::{Status, StreamsStatus};
use crossbeam_channel::Sender;
use crossbeam_queue::SegQueue;
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, eventfd};

use crate::presence;
use crate::report::Counters;

/// How long a caller waits for the thread to carry out a command, before it counts as stalled.
const COMMAND_TIMEOUT: Duration = Duration::from_millis(250);

/// A request to the thread. The queue has no bound of its own, since each kind is bounded where it
/// is made. The thread drops `done` once it has carried out the command.
pub(crate) enum Command {
    Attach(Box<ClientChannel>),
    /// Call [`Mailbox::publish`].
    Report {
        done: Sender<()>,
    },
    /// Stop all calls at once, and end when the listeners have settled or at `deadline`.
    Shutdown {
        deadline: Instant,
        done: Sender<()>,
    },
}

/// Owns the queue of commands to the `streams` thread, and the thread's last status. The node calls
/// it as its [`StreamService`], and the thread reads it in each turn.
pub struct Mailbox {
    state_dir: PathBuf,
    commands: SegQueue<Command>,
    wake_fd: OwnedFd,
    last_report: Mutex<(StreamsStatus, Counters)>,
    /// Whether a command has timed out, and the thread has not reported since.
    is_stalled: AtomicBool,
    retained_doorbells: Mutex<Vec<CloseOnFork<Doorbell>>>,
}

impl Mailbox {
    /// A mailbox for the streams in this state directory. It opens nothing there yet.
    pub fn new(state_dir: &Path) -> io::Result<Self> {
        Ok(Self {
            state_dir: std::path::absolute(state_dir)?,
            commands: SegQueue::new(),
            wake_fd: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
            last_report: Mutex::default(),
            is_stalled: AtomicBool::new(false),
            retained_doorbells: Mutex::default(),
        })
    }

    pub(crate) fn state_dir(&self) -> &Path {
        &self.state_dir
    }

    /// Makes the thread take a turn, in which it also sees any new policy.
    fn wake(&self) {
        let _ = rustix::io::write(&self.wake_fd, &1u64.to_ne_bytes());
    }

    /// Makes the descriptor unreadable until the next wake.
    pub(crate) fn clear_wake(&self) {
        let _ = rustix::io::read(&self.wake_fd, &mut [0; 8]);
    }

    /// Sends a command, and waits until it is carried out or [`COMMAND_TIMEOUT`] has passed.
    pub(crate) fn send_and_wait(&self, command: impl FnOnce(Sender<()>) -> Command) {
        let (done, completion) = crossbeam_channel::bounded(0);
        self.commands.push(command(done));
        self.wake();
        if completion.recv_timeout(COMMAND_TIMEOUT).is_err_and(|error| error.is_timeout()) {
            self.is_stalled.store(true, Relaxed);
        }
    }

    pub(crate) fn next_command(&self) -> Option<Command> {
        self.commands.pop()
    }

    /// Stores the thread's status. While the thread is stalled, the last one stored is reported.
    pub(crate) fn publish(&self, status: StreamsStatus, counters: Counters) {
        *self.last_report.lock() = (status, counters);
        self.is_stalled.store(false, Relaxed);
    }

    /// Keeps doorbells open after the thread has ended. A listener takes a closed doorbell for the
    /// daemon's death, and would detach from the shards while they still have messages for it.
    pub(crate) fn retain_doorbells(&self, doorbells: impl Iterator<Item = CloseOnFork<Doorbell>>) {
        self.retained_doorbells.lock().extend(doorbells);
    }
}

impl StreamService for Mailbox {
    fn attach(&self, channel: ClientChannel) {
        self.commands.push(Command::Attach(Box::new(channel)));
        self.wake();
    }

    fn presence_file(&self, uid: u32) -> io::Result<OwnedFd> {
        presence::open(&self.state_dir, uid)
    }

    fn policy_changed(&self) {
        self.wake();
    }

    fn report(&self, status: &mut Status) {
        if !self.is_stalled.load(Relaxed) || self.commands.is_empty() {
            self.send_and_wait(|done| Command::Report { done });
        }
        let (streams, counters) = self.last_report.lock().clone();
        status.count(counters.described());
        status.streams = Some(StreamsStatus { stalled: self.is_stalled.load(Relaxed), ..streams });
    }
}

impl AsFd for Mailbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wake_fd.as_fd()
    }
}
