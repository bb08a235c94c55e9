//! The command line of the simulator and the explorer.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::process::ExitCode;
use std::time::Instant;

use amo_sim::diagram;
use amo_sim::seeded::{self, Rig};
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
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(seeds: Range<u64>, threads: usize) -> bool {
    let start = Instant::now();
    let sweep = seeded::sweep(seeds.clone(), threads, Rig::SOUND);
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
    let report = seeded::run(seed, Rig { trace: true, ..Rig::SOUND });
    println!("{:?}\n{}", report.plan, diagram::draw(&report.trace, lines));
    match &report.failure {
        Some(failure) => println!("seed {seed}: {failure}"),
        None => println!("seed {seed}: passed"),
    }
    report.failure.is_none()
}
