//! `amo-bench restart`: how long calls pause while a daemon is restarted under load.

use std::collections::{BTreeSet, VecDeque};
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use amo::{Listener, Outcome, Sender};
use amo_rig::Daemon;
use anyhow::{Result, ensure};

/// How often the restarting thread checks that calls are completing.
const SAMPLE_PERIOD: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// How many times each daemon is restarted
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    restarts: u32,
    /// How many calls of 64 bytes are in flight
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u32).range(1..))]
    depth: u32,
    /// Do not encrypt
    #[arg(long)]
    plain: bool,
    /// Use kill -9 instead of SIGTERM, to compare
    #[arg(long)]
    kill: bool,
}

/// What the caller shares with the thread that restarts.
#[derive(Default)]
struct Progress {
    is_over: AtomicBool,
    done: AtomicU64,
    /// The longest time between two calls that were done, in microseconds, since it was last taken.
    longest_gap: AtomicU64,
}

#[derive(Default)]
struct Failures {
    not_delivered: u64,
    unknown: u64,
    reasons: BTreeSet<String>,
}

impl Arguments {
    /// Fails if a planned restart has cost a call.
    pub(crate) fn run(&self) -> Result<()> {
        println!(
            "| Restarted | Calls done | NotDelivered | Unknown | Median pause | Longest pause |"
        );
        println!("|---|--:|--:|--:|--:|--:|");
        let (mut lost, mut reasons) = (0, Vec::new());
        for (restarted, name) in ["The caller's daemon", "The listener's daemon"].iter().enumerate()
        {
            let (done, failures, mut pauses) = self.trial(restarted)?;
            let Failures { not_delivered, unknown, .. } = failures;
            pauses.sort_unstable();
            let [median, longest] = [pauses.len() / 2, pauses.len() - 1].map(|it| pauses[it]);
            println!(
                "| {name} | {done} | {not_delivered} | {unknown} | {median:.1?} | {longest:.1?} |"
            );
            lost += not_delivered + unknown;
            reasons.extend(failures.reasons);
        }
        ensure!(self.kill || lost == 0, "planned restarts cost {lost} calls: {reasons:?}");
        Ok(())
    }

    fn trial(&self, restarted: usize) -> Result<(u64, Failures, Vec<Duration>)> {
        let key = Daemon::key_file()?;
        let keyed = format!("--key-file={}", key.display());
        let mut arguments = vec!["--state-dir=state"];
        arguments.extend((!self.plain).then_some(&*keyed));
        let mut hosts = [start(&arguments)?, start(&arguments)?];
        let listener = hosts[1].options().listen("echo")?;
        let sender =
            hosts[0].options().connect()?.sender(&format!("{}/echo", hosts[1].address()))?;
        let (progress, has_caller) = (Progress::default(), AtomicBool::new(true));
        std::thread::scope(|scope| {
            scope.spawn(|| echo(&listener, &has_caller));
            let caller = scope.spawn(|| call(&sender, self.depth as usize, &progress));
            let pauses =
                (0..self.restarts).map(|_| self.measure_pause(&mut hosts[restarted], &progress));
            let pauses = pauses.collect::<Result<_>>();
            progress.is_over.store(true, Relaxed);
            let failures = caller.join().expect("it does not panic");
            has_caller.store(false, Relaxed);
            Ok((progress.done.load(Relaxed), failures, pauses?))
        })
    }

    fn measure_pause(&self, daemon: &mut Daemon, progress: &Progress) -> Result<Duration> {
        progress.await_calls()?;
        progress.longest_gap.store(0, Relaxed);
        if self.kill { daemon.restart() } else { daemon.restart_gracefully() }?;
        progress.await_calls()?;
        Ok(Duration::from_micros(progress.longest_gap.load(Relaxed)))
    }
}

impl Progress {
    /// Waits until calls have completed in two sample periods in a row, so that any pause is over.
    fn await_calls(&self) -> Result<()> {
        let (deadline, mut busy_periods) = (Instant::now() + Duration::from_secs(30), 0);
        while busy_periods < 2 {
            ensure!(Instant::now() < deadline, "calls did not resume within 30 s");
            let before = self.done.load(Relaxed);
            std::thread::sleep(SAMPLE_PERIOD);
            busy_periods = if self.done.load(Relaxed) > before { busy_periods + 1 } else { 0 };
        }
        Ok(())
    }
}

fn start(arguments: &[&str]) -> Result<Daemon> {
    let program = std::env::current_exe()?;
    let amod = move || {
        let mut command = Command::new(&program);
        command.arg("amod");
        command
    };
    Daemon::start(amod, arguments)
}

fn echo(listener: &Listener, has_caller: &AtomicBool) {
    while has_caller.load(Relaxed) {
        if let Ok(Some(incoming)) = listener.recv_timeout(SAMPLE_PERIOD) {
            let (bytes, receipt) = incoming.into_parts();
            receipt.reply(bytes);
        }
    }
}

fn call(sender: &Sender, depth: usize, progress: &Progress) -> Failures {
    let (mut pending, mut failures, mut last) =
        (VecDeque::new(), Failures::default(), Instant::now());
    loop {
        while pending.len() < depth && !progress.is_over.load(Relaxed) {
            pending.push_back(sender.start_call([7; 64]));
        }
        match pending.pop_front().map(amo::Pending::wait) {
            None => return failures,
            Some(Outcome::Done(_)) => {
                let now = Instant::now();
                let gap = now - std::mem::replace(&mut last, now);
                progress.longest_gap.fetch_max(gap.as_micros() as u64, Relaxed);
                progress.done.fetch_add(1, Relaxed);
            }
            Some(Outcome::NotDelivered(reason)) => {
                failures.not_delivered += 1;
                failures.reasons.insert(reason.to_string());
            }
            Some(Outcome::Unknown(reason)) => {
                failures.unknown += 1;
                failures.reasons.insert(reason.to_string());
            }
        }
    }
}
