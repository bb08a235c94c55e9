//! Drives the real library and a real daemon through seeded schedules, with a fault at each step
//! in turn, and gives what the threads saw to the simulator's checker.
//!
//! `AMO_TEST_SEEDS=N` runs N seeds of each workload in place of three.

mod application;
mod faults;
mod history;
mod threads;
mod workload;

use std::io::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use application::Application;
use faults::{Fault, Host};
use workload::{Step, Workload};

/// How long outcomes may take once the fault is over. Only a failing run waits this long.
const HANG_TIMEOUT: Duration = Duration::from_secs(60);
/// The same, when a flaw has been planted and a hang is what is looked for.
const PLANTED_HANG_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a planted flaw may stay hidden.
const SEARCH_TIME: Duration = Duration::from_secs(300);
/// The most steps that a fault lasts.
const MAX_FAULT_STEPS: usize = 4;

/// A fault, the step before which it begins, and the step before which it ends.
#[derive(Clone, Copy, Debug)]
struct Injection {
    fault: Fault,
    from: usize,
    until: usize,
}

fn planted_flaw() -> Option<String> {
    std::env::var("AMO_FLAW").ok()
}

/// Runs one schedule, and panics if a promise is broken.
fn run(host: &mut Host, steps: &[Step], injection: Option<Injection>, seed: u64) {
    let mut application = Application::start(host, steps);
    for (index, &step) in steps.iter().enumerate() {
        match injection {
            Some(Injection { fault, from, .. }) if from == index => {
                application.history().fault();
                host.begin(fault);
            }
            Some(Injection { until, .. }) if until == index => host.recover(),
            _ => {}
        }
        application.perform(step);
        threads::wait_until_idle(host.pid(), &application.thread_ids());
    }
    // A runtime that was kept busy comes back to find the fault as it is.
    application.perform(Step::FreeRuntime);
    threads::wait_until_idle(host.pid(), &application.thread_ids());
    host.recover();
    let timeout = planted_flaw().map_or(HANG_TIMEOUT, |_| PLANTED_HANG_TIMEOUT);
    let problems = application.finish(timeout);
    assert!(problems.is_empty(), "{problems:#?}\nseed {seed}, {injection:?}\n{steps:?}");
}

/// Runs a seed's steps once with no fault, and then with each fault at each step.
fn sweep(workload: &Workload, faults: &[Fault]) {
    if faults.contains(&Fault::DenyWhileShardStalls) && !faults::can_stall_a_thread() {
        let why = "a stalled shard, since ptrace is not allowed here";
        assert!(std::env::var_os("AMO_TEST_STRICT").is_none(), "cannot test {why}");
        // The harness hides what `eprintln!` prints.
        return drop(writeln!(std::io::stderr(), "SKIPPED {why}"));
    }
    let wanted = std::env::var("AMO_TEST_SEEDS").map_or(3, |count| count.parse().unwrap());
    let (mut host, start) = (Host::start(), Instant::now());
    let goes_on = |&seed: &u64| match planted_flaw() {
        Some(_) => start.elapsed() < SEARCH_TIME,
        None => seed < wanted,
    };
    for seed in (0..).take_while(goes_on) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let steps = workload.steps(&mut rng);
        run(&mut host, &steps, None, seed);
        for &fault in faults {
            for from in 0..steps.len() {
                let until = from + rng.usize(1..=MAX_FAULT_STEPS);
                run(&mut host, &steps, Some(Injection { fault, from, until }), seed);
            }
        }
    }
}

const CRASHES: [Fault; 4] = [Fault::Kill, Fault::Pause, Fault::PauseThenKill, Fault::Terminate];

#[test]
fn threads_share_a_client() {
    sweep(&workload::THREADS, &CRASHES);
}

#[test]
fn tasks_share_a_client_on_a_busy_runtime() {
    sweep(&workload::TASKS, &CRASHES);
}

#[test]
fn threads_and_tasks_share_streams_that_are_often_full() {
    sweep(&workload::STREAMS, &[Fault::Kill, Fault::Pause, Fault::PauseThenKill]);
}

#[test]
fn a_batch_is_read_while_another_thread_settles() {
    sweep(&workload::BATCHES, &[Fault::DenyWhileShardStalls, Fault::Kill, Fault::Terminate]);
}

/// Runs one of the tests above in a process whose library has `flaw`.
fn assert_found(flaw: &str, test: &str, violation: &str) {
    // A release build has no flaws, and the test itself reports a missing ptrace.
    if !cfg!(debug_assertions) || !faults::can_stall_a_thread() {
        return drop(writeln!(
            std::io::stderr(),
            "SKIPPED {flaw}: it needs a debug build and ptrace"
        ));
    }
    let mut command = Command::new(std::env::current_exe().unwrap());
    let output = command.args(["--exact", test]).env("AMO_FLAW", flaw).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(
        !output.status.success() && report.contains(violation),
        "{flaw} was not found: {report}"
    );
}

#[test]
fn a_replay_in_place_of_a_resume_is_found() {
    assert_found(
        "ReplayAfterRefusal",
        "threads_and_tasks_share_streams_that_are_often_full",
        "FalseDone",
    );
}

#[test]
fn a_hangup_that_is_missed_is_found() {
    assert_found("MissHangupBehindRing", "tasks_share_a_client_on_a_busy_runtime", "NoOutcome");
}

#[test]
fn a_reader_that_outlasts_its_doorbells_is_found() {
    assert_found(
        "ReadWithoutDoorbells",
        "a_batch_is_read_while_another_thread_settles",
        "FalseNotDelivered",
    );
}
