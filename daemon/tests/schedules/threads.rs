//! Threads that do as they are told, and a way to see that nothing more will happen by itself.

use std::fs;
use std::sync::mpsc::{self, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// The longest that one step is waited for. A schedule stays valid if the next starts early.
const MAX_STEP: Duration = Duration::from_millis(200);

type Job<S> = Box<dyn FnOnce(&mut S) + Send>;

/// A thread with some state of its own, which runs jobs in order.
pub(crate) struct Worker<S> {
    jobs: Sender<Job<S>>,
    thread: JoinHandle<()>,
    thread_id: i32,
}

pub(crate) fn this_thread() -> i32 {
    rustix::thread::gettid().as_raw_nonzero().get()
}

impl<S: Send + 'static> Worker<S> {
    pub(crate) fn spawn(mut state: S) -> Self {
        let ((jobs, queue), (report, started)) = (mpsc::channel::<Job<S>>(), mpsc::channel());
        let thread = std::thread::spawn(move || {
            report.send(this_thread()).unwrap();
            queue.into_iter().for_each(|job| job(&mut state));
        });
        Self { jobs, thread, thread_id: started.recv().unwrap() }
    }

    pub(crate) fn thread_id(&self) -> i32 {
        self.thread_id
    }

    pub(crate) fn run(&self, job: impl FnOnce(&mut S) + Send + 'static) {
        // A thread that has panicked is reported when it is joined.
        let _ = self.jobs.send(Box::new(job));
    }

    /// Gives it a last job, after which it ends.
    pub(crate) fn finish(self, job: impl FnOnce(&mut S) + Send + 'static) -> JoinHandle<()> {
        self.run(job);
        self.thread
    }
}

/// The ids of a process's threads.
pub(crate) fn threads_of(pid: u32) -> Vec<i32> {
    let entries = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

/// Whether a thread runs, is ready to, or waits for the disk.
fn is_active(thread: i32) -> bool {
    let stat = fs::read_to_string(format!("/proc/{thread}/task/{thread}/stat")).unwrap_or_default();
    stat.rsplit_once(") ").is_some_and(|(_, fields)| fields.starts_with(['R', 'D']))
}

/// Waits until the daemon's threads and these all sleep, so that the order of the steps is the
/// order of their effects however busy the machine is.
pub(crate) fn wait_until_idle(daemon: u32, own: &[i32]) {
    let (threads, start) = ([&threads_of(daemon), own].concat(), Instant::now());
    // One pass could miss a thread that is woken by another which then sleeps.
    while (0..2).any(|_| threads.iter().copied().any(is_active)) && start.elapsed() < MAX_STEP {
        std::thread::sleep(Duration::from_micros(100));
    }
}
