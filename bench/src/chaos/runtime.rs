//! The ways in which a client process uses the library, and the threads and tasks that it runs.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

/// The interface of the library that a client process uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(super) enum Api {
    Blocking,
    Tokio,
    Asyncio,
}

impl Api {
    pub(super) fn name(self) -> &'static str {
        ["blocking", "tokio", "asyncio"][self as usize]
    }
}

/// Runs `work` on this many threads, each with its own random numbers.
pub(super) fn on_threads(
    count: usize,
    seed: u64,
    work: impl Fn(Rng) -> Result<()> + Sync,
) -> Result<()> {
    let (mut rng, work) = (Rng::with_seed(seed), &work);
    std::thread::scope(|scope| {
        let start = |rng| scope.spawn(move || work(rng));
        let threads: Vec<_> = (0..count).map(|_| rng.fork()).map(start).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a thread panicked"))
    })
}

/// Runs `work` in a tokio runtime that has only this thread.
pub(super) fn in_tokio(work: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

pub(super) async fn join_all(mut tasks: JoinSet<Result<()>>) -> Result<()> {
    while let Some(result) = tasks.join_next().await {
        result??;
    }
    Ok(())
}

/// A task that often keeps the runtime's others from running, as one that computes would. Several
/// of the daemon's wake-ups, or a wake-up and its death, then reach the library as one event.
///
/// Each busy period is short, since after a long one the library checks on its daemon anyway.
pub(super) async fn keep_busy(mut rng: Rng) {
    const MAX_BUSY_TIME: Duration = Duration::from_millis(18);
    loop {
        let busy_time = MAX_BUSY_TIME.mul_f64(rng.f64());
        if rng.u8(..8) == 0 {
            tokio::time::sleep(busy_time).await;
        } else {
            std::thread::sleep(busy_time);
            tokio::task::yield_now().await;
        }
    }
}

/// A Python that has the `amo` package, and the program of the asyncio clients.
pub(super) struct Python {
    interpreter: PathBuf,
    script: PathBuf,
}

impl Python {
    /// Writes the program to `directory`. It fails unless `interpreter` can run it.
    pub(super) fn prepare(interpreter: &Path, directory: &Path) -> Result<Self> {
        let this = Self { interpreter: interpreter.into(), script: directory.join("client.py") };
        std::fs::write(&this.script, include_str!("asyncio_client.py"))?;
        let output = this.command().arg("--help").stdin(Stdio::null()).output();
        let output = output.with_context(|| format!("cannot run {interpreter:?}"))?;
        let stderr = String::from_utf8_lossy(&output.stderr);
        let cause = stderr.lines().last().unwrap_or_default();
        ensure!(output.status.success(), "{interpreter:?} cannot use amo.aio: {cause:?}");
        Ok(this)
    }

    pub(super) fn command(&self) -> Command {
        let mut command = Command::new(&self.interpreter);
        command.arg(&self.script);
        command
    }
}
