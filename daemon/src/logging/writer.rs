//! The thread that writes log lines to standard error.
//!
//! A thread that logs only fills a lock-free queue, so a reader that has stopped holds up no shard.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;
use rustix::event::{PollFd, PollFlags, poll};

use crate::log_counters;

const MAX_QUEUED_LINES: usize = 1024;
/// How long the main thread waits for its lines, before it takes the reader to have stopped.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

/// Owns the queue of lines. Any thread may push, and only the thread that started it may flush.
pub(super) struct LogWriter {
    queue: ArrayQueue<String>,
    pushed: AtomicU64,
    /// How many lines have been written or lost.
    finished: AtomicU64,
    /// Set when a flush has timed out, until the queue is empty again.
    is_stuck: AtomicBool,
    writer_thread: OnceLock<Thread>,
    main_thread: Thread,
}

impl LogWriter {
    pub(super) fn start() -> io::Result<Arc<Self>> {
        let this = Arc::new(Self {
            queue: ArrayQueue::new(MAX_QUEUED_LINES),
            pushed: AtomicU64::new(0),
            finished: AtomicU64::new(0),
            is_stuck: AtomicBool::new(false),
            writer_thread: OnceLock::new(),
            main_thread: thread::current(),
        });
        let shared = this.clone();
        let handle = thread::Builder::new().name("amo-log".into()).spawn(move || shared.run())?;
        this.writer_thread.get_or_init(|| handle.thread().clone());
        Ok(this)
    }

    /// Queues a line, or counts it as lost if the queue is full.
    pub(super) fn push(&self, line: String) {
        // The line is counted first, so that `flush` never misses one that is in the queue.
        self.pushed.fetch_add(1, Relaxed);
        if self.queue.push(line).is_err() {
            log_counters::LOST.fetch_add(1, Relaxed);
            self.finished.fetch_add(1, Release);
        }
        self.writer_thread.wait().unpark();
    }

    /// On the main thread, waits until the lines pushed so far are written. Elsewhere does nothing.
    pub(super) fn flush(&self) {
        if thread::current().id() != self.main_thread.id() {
            return;
        }
        let (target, deadline) = (self.pushed.load(Relaxed), Instant::now() + FLUSH_TIMEOUT);
        while self.finished.load(Acquire) < target && !self.is_stuck.load(Relaxed) {
            match deadline.checked_duration_since(Instant::now()) {
                Some(left) => thread::park_timeout(left),
                None => self.is_stuck.store(true, Relaxed),
            }
        }
    }

    fn run(&self) {
        loop {
            while let Some(line) = self.queue.pop() {
                log_counters::LOST.fetch_add(u64::from(write(line.as_bytes()).is_err()), Relaxed);
                self.finished.fetch_add(1, Release);
                self.main_thread.unpark();
            }
            self.is_stuck.store(false, Relaxed);
            thread::park();
        }
    }
}

/// Writes without the standard library's lock, which a panic's report must be able to take.
fn write(mut bytes: &[u8]) -> io::Result<()> {
    let stderr = io::stderr();
    while !bytes.is_empty() {
        match rustix::io::write(&stderr, bytes) {
            Ok(len) => bytes = &bytes[len..],
            Err(rustix::io::Errno::INTR) => {}
            // Another process that shares standard error has made it non-blocking.
            Err(rustix::io::Errno::AGAIN) => {
                let _ = poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], None);
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
