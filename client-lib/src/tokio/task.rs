//! The task that drives one attachment, and wakes those who wait on it.

use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Duration;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::Notify;

use crate::driven::Driver;
use crate::{Error, Listener};

/// How often a task whose handle has been dropped checks whether the last receipts have gone too.
const CLOSING_POLL_PERIOD: Duration = Duration::from_millis(100);

/// Runs `work` on tokio's pool of blocking threads.
pub(super) async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(_) => Err(Error::RuntimeGone),
    })
}

/// What the task shares with its handles.
#[derive(Debug, Default)]
struct TaskShared {
    /// Notified after every turn of the driver.
    turned: Notify,
    /// Indexed by a message's key. No waker is woken or dropped under this lock, since that may run
    /// any code.
    wakers: Mutex<Vec<Option<Waker>>>,
    /// A listener that its owner has dropped. It is kept until the daemon has its settlements.
    closing_listener: Mutex<Option<Arc<Listener>>>,
    is_closing: AtomicBool,
    is_runtime_gone: AtomicBool,
}

impl TaskShared {
    fn wakers(&self) -> MutexGuard<'_, Vec<Option<Waker>>> {
        self.wakers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn set_closing_listener(&self, listener: Option<Arc<Listener>>) {
        *self.closing_listener.lock().unwrap_or_else(PoisonError::into_inner) = listener;
    }

    fn take_waker(&self, key: usize) -> Option<Waker> {
        self.wakers().get_mut(key)?.take()
    }
}

/// The spawned task's state. A runtime that shuts down drops it, which ends every wait.
struct TaskBody(Arc<TaskShared>);

impl TaskBody {
    async fn run(self, descriptor: AsyncFd<OwnedFd>, driver: Driver) {
        let mut keys = Vec::new();
        while let Ok(mut readiness) = descriptor.readable().await {
            readiness.clear_ready();
            driver.turn(&mut keys);
            keys.drain(..).filter_map(|key| self.0.take_waker(key)).for_each(Waker::wake);
            self.0.turned.notify_waiters();
            if self.0.is_closing.load(SeqCst) {
                if driver.flush(Duration::ZERO) {
                    self.0.set_closing_listener(None);
                    // A receipt may have been settled just before it went.
                    if driver.is_last_reference() && driver.flush(Duration::ZERO) {
                        return;
                    }
                }
                driver.set_timer(CLOSING_POLL_PERIOD);
            }
        }
    }
}

impl Drop for TaskBody {
    fn drop(&mut self) {
        self.0.is_runtime_gone.store(true, SeqCst);
        let wakers = std::mem::take(&mut *self.0.wakers());
        wakers.into_iter().flatten().for_each(Waker::wake);
        self.0.turned.notify_waiters();
    }
}

/// The handles' reference to the task that runs their [`Driver`]. Once this is dropped, the task
/// hands the daemon what is left, and ends.
#[derive(Debug)]
pub(super) struct DriverTask {
    driver: Driver,
    shared: Arc<TaskShared>,
}

impl DriverTask {
    pub(super) fn spawn(driver: Driver) -> Result<Self, Error> {
        let descriptor = driver.poll_fd()?.try_clone_to_owned()?;
        // SAFETY: an `OwnedFd` keeps one descriptor open for as long as it lasts.
        let descriptor = unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) };
        let descriptor = descriptor.map_err(std::io::Error::from)?;
        let shared = Arc::<TaskShared>::default();
        tokio::spawn(TaskBody(shared.clone()).run(descriptor, driver.clone()));
        Ok(Self { driver, shared })
    }

    /// Keeps a listener that is being dropped, if the daemon is yet to get its settlements.
    pub(super) fn keep_until_flushed(&self, listener: &Arc<Listener>) {
        if !self.driver.flush(Duration::ZERO) {
            self.shared.set_closing_listener(Some(listener.clone()));
        }
    }

    /// Whether the runtime has shut down.
    pub(super) fn is_runtime_gone(&self) -> bool {
        self.shared.is_runtime_gone.load(SeqCst)
    }

    /// Wakes `waker` when the driver next reports the message with this key.
    pub(super) fn register_waker(&self, key: usize, waker: &Waker) {
        let waker = waker.clone();
        let mut wakers = self.shared.wakers();
        if wakers.len() <= key {
            wakers.resize(key + 1, None);
        }
        let old = wakers[key].replace(waker);
        drop(wakers);
        drop(old);
    }

    /// Call this before the message gives up its key, which another message may then get.
    pub(super) fn remove_waker(&self, key: usize) {
        self.shared.take_waker(key);
    }

    /// Tries `attempt` now and after each turn, until it gives something. The future may be
    /// dropped at any time: what an attempt gives is returned by the same poll.
    pub(super) async fn until<T>(
        &self,
        mut attempt: impl FnMut() -> Result<Option<T>, Error>,
    ) -> Result<T, Error> {
        // A loop that always finds something must still let the other tasks run.
        tokio::task::coop::consume_budget().await;
        loop {
            let turned = self.shared.turned.notified();
            if self.is_runtime_gone() {
                return Err(Error::RuntimeGone);
            }
            if let Some(result) = attempt()? {
                return Ok(result);
            }
            turned.await;
        }
    }

    /// Waits until the daemon has all that was left for this task to write.
    pub(super) async fn flush(&self) -> Result<(), Error> {
        self.until(|| Ok(self.driver.flush(Duration::ZERO).then_some(()))).await
    }
}

impl Drop for DriverTask {
    fn drop(&mut self) {
        self.shared.is_closing.store(true, SeqCst);
        self.driver.set_timer(Duration::ZERO);
    }
}
