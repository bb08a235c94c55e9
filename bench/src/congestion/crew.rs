//! Threads that work until they are told to stop.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, anyhow};

/// The longest that a step may block.
pub(super) const PATIENCE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct Crew {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<Result<()>>>,
}

impl Crew {
    /// Starts a thread that takes this step over and over.
    pub(super) fn repeat(&mut self, mut step: impl FnMut() -> Result<()> + Send + 'static) {
        let stop = self.stop.clone();
        self.threads.push(std::thread::spawn(move || {
            while !stop.load(Relaxed) {
                // Once some have stopped, the others may fail for want of them.
                step().or_else(|error| if stop.load(Relaxed) { Ok(()) } else { Err(error) })?;
            }
            Ok(())
        }));
    }

    /// Stops them all. Fails if any step did.
    pub(super) fn finish(&mut self) -> Result<()> {
        self.stop.store(true, Relaxed);
        let ends = self.threads.drain(..).map(|thread| thread.join());
        ends.map(|end| end.map_err(|_| anyhow!("a thread panicked"))?).fold(Ok(()), Result::and)
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        let _ = self.finish();
    }
}
