//! Tokio on one thread, with deadlines finer than its millisecond.

use std::io::ErrorKind;
use std::time::Instant;

use anyhow::Result;
use rustix::time::{self, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags};
use tokio::net::unix::pipe::Receiver;
use tokio::runtime::{Builder, Runtime};

pub struct Reactor {
    /// A timerfd, which becomes readable as a pipe does.
    timer: Receiver,
    runtime: Runtime,
}

impl Reactor {
    pub fn new() -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let timer = time::timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK)?;
        let timer = runtime.block_on(async { Receiver::from_owned_fd_unchecked(timer) })?;
        Ok(Self { timer, runtime })
    }

    pub fn run<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    /// Runs `work`, or returns `None` if `until` comes first. The other tasks get a turn even if
    /// `until` has passed.
    pub fn run_until<T>(
        &self,
        until: Option<Instant>,
        work: impl Future<Output = T>,
    ) -> Result<Option<T>> {
        let Some(until) = until else { return Ok(Some(self.run(work))) };
        self.run(async {
            tokio::select! {
                biased;
                done = work => Ok(Some(done)),
                woken = self.sleep(until) => woken.map(|()| None),
            }
        })
    }

    async fn sleep(&self, until: Instant) -> Result<()> {
        let left = until.saturating_duration_since(Instant::now());
        if left.is_zero() {
            tokio::task::yield_now().await;
            return Ok(());
        }
        // Clears the readiness that an earlier expiry of the timer has left.
        let _ = self.timer.try_io(|| Err::<(), _>(ErrorKind::WouldBlock.into()));
        let setting = Itimerspec { it_interval: Default::default(), it_value: left.try_into()? };
        time::timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &setting)?;
        Ok(self.timer.readable().await?)
    }
}
