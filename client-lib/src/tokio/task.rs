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

/// How often a task whose handle is gone looks whether its last receipts have gone too.
const LINGER: Duration = Duration::from_millis(100);

/// Runs something that may block on a thread that may.
pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(_) => Err(Error::RuntimeGone),
    })
}

#[derive(Debug, Default)]
struct Signals {
    /// Told of every turn.
    news: Notify,
    /// By a flight's key. No waker is woken or dropped under this lock, since that may run any code.
    wakers: Mutex<Vec<Option<Waker>>>,
    /// One that its owner has dropped, which lasts until the daemon has its settlements.
    parting: Mutex<Option<Arc<Listener>>>,
    is_closing: AtomicBool,
    is_gone: AtomicBool,
}

impl Signals {
    fn wakers(&self) -> MutexGuard<'_, Vec<Option<Waker>>> {
        self.wakers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn set_parting(&self, listener: Option<Arc<Listener>>) {
        *self.parting.lock().unwrap_or_else(PoisonError::into_inner) = listener;
    }

    fn take_waker(&self, key: usize) -> Option<Waker> {
        self.wakers().get_mut(key)?.take()
    }
}

/// The task's own end. A runtime that shuts down drops it, and so ends every wait.
struct Running(Arc<Signals>);

impl Running {
    async fn run(self, descriptor: AsyncFd<OwnedFd>, driver: Driver) {
        let mut keys = Vec::new();
        while let Ok(mut readiness) = descriptor.readable().await {
            readiness.clear_ready();
            driver.turn(&mut keys);
            keys.drain(..).filter_map(|key| self.0.take_waker(key)).for_each(Waker::wake);
            self.0.news.notify_waiters();
            if self.0.is_closing.load(SeqCst) {
                if driver.flush(Duration::ZERO) {
                    self.0.set_parting(None);
                    // A receipt may have been settled just before it went.
                    if driver.is_alone() && driver.flush(Duration::ZERO) {
                        return;
                    }
                }
                driver.remind(LINGER);
            }
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.is_gone.store(true, SeqCst);
        let wakers = std::mem::take(&mut *self.0.wakers());
        wakers.into_iter().flatten().for_each(Waker::wake);
        self.0.news.notify_waiters();
    }
}

/// The handles' end. Once it is dropped, the task hands the daemon what is left, and ends.
#[derive(Debug)]
pub(super) struct Task {
    pub(super) driver: Driver,
    signals: Arc<Signals>,
}

impl Task {
    pub(super) fn spawn(driver: Driver) -> Result<Self, Error> {
        let descriptor = driver.poll_fd()?.try_clone_to_owned()?;
        // SAFETY: an `OwnedFd` keeps one descriptor open for as long as it lasts.
        let descriptor = unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) };
        let descriptor = descriptor.map_err(std::io::Error::from)?;
        let signals = Arc::<Signals>::default();
        tokio::spawn(Running(signals.clone()).run(descriptor, driver.clone()));
        Ok(Self { driver, signals })
    }

    /// Keeps a listener that is being dropped, if the daemon is yet to get its settlements.
    pub(super) fn see_off(&self, listener: &Arc<Listener>) {
        if !self.driver.flush(Duration::ZERO) {
            self.signals.set_parting(Some(listener.clone()));
        }
    }

    /// Whether the runtime has shut down.
    pub(super) fn is_gone(&self) -> bool {
        self.signals.is_gone.load(SeqCst)
    }

    /// Wakes `waker` when the flight with this key is next reported.
    pub(super) fn enlist(&self, key: usize, waker: &Waker) {
        let waker = waker.clone();
        let mut wakers = self.signals.wakers();
        if wakers.len() <= key {
            wakers.resize(key + 1, None);
        }
        let old = wakers[key].replace(waker);
        drop(wakers);
        drop(old);
    }

    /// This must come before the flight gives up its key, which another may then get.
    pub(super) fn delist(&self, key: usize) {
        self.signals.take_waker(key);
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
            let news = self.signals.news.notified();
            if self.is_gone() {
                return Err(Error::RuntimeGone);
            }
            if let Some(result) = attempt()? {
                return Ok(result);
            }
            news.await;
        }
    }

    /// Waits until the daemon has all that was left for this task to write.
    pub(super) async fn flush(&self) -> Result<(), Error> {
        self.until(|| Ok(self.driver.flush(Duration::ZERO).then_some(()))).await
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.signals.is_closing.store(true, SeqCst);
        self.driver.remind(Duration::ZERO);
    }
}
