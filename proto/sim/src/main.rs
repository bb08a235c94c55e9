//! The command line of the simulator and the explorer.

use std::num::{NonZeroU64, NonZeroUsize};
use std::ops::Range;
use std::process::ExitCode;
use std::time::Instant;

use amo_sim::explore::{self, Search};
use amo_sim::seeded::{self, RunOptions};
use amo_sim::{compare, diagram, durable};
use clap::Parser;

/// Checks amo's protocol code against its promise. The exit status is 1 if a check fails.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Run a range of seeds, and print what they covered
    Run {
        /// The seeds, as FIRST..END
        #[arg(long, default_value = "0..10000", value_parser = parse_range)]
        seeds: Range<u64>,
        #[arg(long, default_value = "1")]
        threads: NonZeroUsize,
    },
    /// Run one seed, and print its settings and its sequence diagram
    Replay { seed: u64 },
    /// Visit every state of small worlds, for each admission and each guard
    Explore {
        /// Only the scopes whose names contain this
        #[arg(default_value = "")]
        only: String,
    },
    /// Take each rule out, and search for the damage (only in a build with debug assertions)
    #[cfg(debug_assertions)]
    Flaws {
        /// Only the flaws whose names contain this, each with its sequence diagram
        only: Option<String>,
    },
    /// Run durable streams through random faults, and through a crash at every step
    Durable {
        /// The seeds, as FIRST..END
        #[arg(long, default_value = "0..10000", value_parser = parse_range)]
        seeds: Range<u64>,
        /// Of this many seeds, one is run again with each kind of crash at each of its steps
        #[arg(long, default_value = "2000", value_name = "N")]
        stride: NonZeroU64,
    },
    /// Print the protocols side by side
    Compare,
}

fn parse_range(text: &str) -> Result<Range<u64>, &'static str> {
    let parse = |(first, end): (&str, &str)| Some(first.parse().ok()?..end.parse().ok()?);
    let range = text.split_once("..").and_then(parse).filter(|range| !range.is_empty());
    range.ok_or("write it as FIRST..END, with FIRST below END, such as 0..1000")
}

fn main() -> ExitCode {
    let passed = match Command::parse() {
        Command::Run { seeds, threads } => run(seeds, threads.get()),
        Command::Replay { seed } => replay(seed, usize::MAX),
        Command::Explore { only } => explore(&only),
        #[cfg(debug_assertions)]
        Command::Flaws { only } => flaws(only.as_deref()),
        Command::Durable { seeds, stride } => streams(seeds, stride.get()),
        Command::Compare => compare(),
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(seeds: Range<u64>, threads: usize) -> bool {
    let start = Instant::now();
    let sweep = seeded::sweep(seeds.clone(), threads, RunOptions::SOUND);
    let seconds = start.elapsed().as_secs_f64();
    for (name, count) in &sweep.tally.0 {
        println!("{count:>14}  {name}");
    }
    if let Some(&(seed, _)) = sweep.failures.first() {
        replay(seed, 80);
        println!("`amo-sim replay {seed}` prints all of it");
    }
    for (seed, failure) in sweep.failures.iter().take(20) {
        println!("seed {seed}: {failure}");
    }
    println!("seeds {seeds:?}: {} failed, in {seconds:.1} s", sweep.failures.len());
    sweep.failures.is_empty()
}

fn replay(seed: u64, lines: usize) -> bool {
    let report = seeded::run(seed, RunOptions { trace: true, ..RunOptions::SOUND });
    println!("{:?}\n{}", report.plan, diagram::draw(&report.trace, lines));
    match &report.failure {
        Some(failure) => println!("seed {seed}: {failure}"),
        None => println!("seed {seed}: passed"),
    }
    report.failure.is_none()
}

fn explore(only: &str) -> bool {
    let mut scopes = explore::scopes(true);
    scopes.retain(|scope| scope.name.contains(only));
    let mut passed = is_any(scopes.len(), only);
    for scope in scopes {
        let start = Instant::now();
        let found = explore::explore(&scope, Search::DepthFirst);
        let verdict = match &found.counterexample {
            Some((failure, trace)) => format!("{failure}\n{}", diagram::draw(trace, usize::MAX)),
            None if found.delivers_all => "passed".into(),
            None => "no run got every message through".into(),
        };
        let (name, seconds) = (&scope.name, start.elapsed().as_secs_f64());
        let (states, depth) = (found.states, found.depth);
        println!("{name:34}{states:>10} states, depth {depth:>2}, {seconds:>5.1} s: {verdict}");
        passed &= found.delivers_all && found.counterexample.is_none();
    }
    passed
}

#[cfg(debug_assertions)]
fn flaws(only: Option<&str>) -> bool {
    let mut all = amo_sim::flaws::planted();
    all.retain(|planted| planted.name.contains(only.unwrap_or_default()));
    let mut passed = is_any(all.len(), only.unwrap_or_default());
    for planted in all {
        let Some(detection) = planted.detect(false) else {
            println!("{:30}NOT CAUGHT", planted.name);
            passed = false;
            continue;
        };
        if only.is_some() {
            println!("{}", diagram::draw(&detection.trace, usize::MAX));
        }
        println!("{:30}{:14}{}", planted.name, detection.found_by, detection.failure);
    }
    passed
}

/// In a build with debug assertions, it also takes each of their rules out.
fn streams(seeds: Range<u64>, stride: u64) -> bool {
    let start = Instant::now();
    let sweep = durable::sweep(seeds.clone(), stride, &Default::default());
    match &sweep {
        Ok(tally) => {
            tally.iter().for_each(|(name, count)| println!("{count:>14}  {name}"));
            println!("seeds {seeds:?}: passed, in {:.1} s", start.elapsed().as_secs_f64());
        }
        Err(failure) => println!("{failure}"),
    }
    #[cfg(debug_assertions)]
    for &flaw in durable::Flaw::ALL.iter().filter(|_| sweep.is_ok()) {
        let detection = durable::hunt(flaw).map(|failure| failure.to_string());
        println!("{:22}{}", format!("{flaw:?}"), detection.as_deref().unwrap_or("NOT CAUGHT"));
        if detection.is_none() {
            return false;
        }
    }
    sweep.is_ok()
}

fn is_any(matches: usize, only: &str) -> bool {
    if matches == 0 {
        eprintln!("no name contains {only:?}; leave it out to run them all");
    }
    matches > 0
}

fn compare() -> bool {
    let tables = compare::admissions().and_then(|first| Ok((first, compare::guards()?)));
    match &tables {
        Ok((admissions, guards)) => println!(
            "One message from each sender, 10 ms round trip:\n\n{admissions}\n\
             Goodput in kB/s against loss, window 64, L = 50 ms, 10 ms round trip:\n\n{guards}"
        ),
        Err(failure) => println!("{failure}"),
    }
    tables.is_ok()
}
