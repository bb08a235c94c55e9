//! Threads that work until they are told to stop.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, anyhow};

/// The longest that a step may block, so that a thread soon notices that it should stop.
pub(super) const MAX_STEP_TIME: Duration = Duration::from_millis(200);

/// Owns the threads of a testbed or a delay line. Dropping it stops and joins them.
#[derive(Default)]
pub(super) struct Workers {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<Result<()>>>,
}

impl Workers {
    /// Starts a thread that calls `step` in a loop.
    pub(super) fn repeat(&mut self, mut step: impl FnMut() -> Result<()> + Send + 'static) {
        let stop = self.stop.clone();
        self.threads.push(std::thread::spawn(move || {
            while !stop.load(Relaxed) {
                // Once some threads have stopped, their peers may fail, which is no error.
                step().or_else(|error| if stop.load(Relaxed) { Ok(()) } else { Err(error) })?;
            }
            Ok(())
        }));
    }

    /// Stops all the threads. Fails if any step did.
    pub(super) fn finish(&mut self) -> Result<()> {
        self.stop.store(true, Relaxed);
        let results = self.threads.drain(..).map(|thread| thread.join());
        results
            .map(|result| result.map_err(|_| anyhow!("a thread panicked"))?)
            .fold(Ok(()), Result::and)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        let _ = self.finish();
    }
}
