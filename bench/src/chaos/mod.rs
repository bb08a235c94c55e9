//! `amo-bench chaos`: real daemons and clients under packet faults, kills and stops, judged by the
//! simulator's checker.
//!
//! A run has four phases: slight packet faults alone; the *storm*, in which processes are killed
//! and stopped and the network is cut; a calm, in which every message must be `Done`; and silence.
//! The *controller* is the process that starts the others and injects the faults.

mod cluster;
mod history;
mod judge;
mod listener;
mod message;
mod network;
mod outgoing;
mod runtime;
mod sender;
mod storm;
mod stream_rules;
mod tokio_sender;
mod writer;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use fastrand::Rng;

use cluster::Cluster;
use history::{Entry, HistoryWriter, PhaseFlag, Timing};
use judge::Judgement;
use network::Network;
use runtime::Python;

/// The length of the two phases in which messages flow and no failure is allowed.
const FAULT_FREE_TIME: Duration = Duration::from_millis(700);

/// Kills and stops real daemons and clients, and checks that the promise holds.
#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    subcommand: Option<Subcommand>,
    #[command(flatten)]
    plan: Plan,
}

#[derive(clap::Subcommand)]
enum Subcommand {
    /// Judge the history that an earlier run left in a directory
    Judge { directory: PathBuf },
    #[command(hide = true)]
    Send(sender::Arguments),
    #[command(hide = true)]
    Listen(listener::Arguments),
    #[command(hide = true)]
    Write(writer::Arguments),
}

#[derive(clap::Args)]
struct Plan {
    /// How many processes to kill
    #[arg(long, value_name = "N", default_value_t = 100)]
    #[arg(value_parser = clap::value_parser!(u32).range(..=100_000))]
    kills: u32,
    /// Picks the faults and the messages, though not how they interleave [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// The daemons' admission
    #[arg(long, default_value = "cached")]
    #[arg(value_parser = PossibleValuesParser::new(["cached", "handshake", "clock"]))]
    admission: String,
    /// The daemons' reuse guard; `block` is spared duplicates and replays
    #[arg(long, default_value = "rate")]
    #[arg(value_parser = PossibleValuesParser::new(["rate", "sent-and-acked", "acked", "block"]))]
    guard: String,
    /// The daemons' backend, or each host's, such as xdp,uring; xdp needs root, to make veth pairs
    #[arg(long, default_value = "auto", value_parser = parse_backends)]
    backend: String,
    /// Give the daemons a key, so that their links are encrypted
    #[arg(long)]
    key: bool,
    /// The daemons' `wait`, which also scales the outages and the calm
    #[arg(long, default_value = "1s", value_parser = parse_wait)]
    wait: Duration,
    /// Set any other key of the daemons' config; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Write the history and the logs to this new directory, and keep them even if all is well
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    /// A Python that has the amo package, for the asyncio clients [default: python3, if it has it]
    #[arg(long, value_name = "PROGRAM")]
    python: Option<PathBuf>,
    /// Have each blocking sender send its last message twice, to show that a run can fail
    #[arg(long)]
    plant_duplicate: bool,
}

fn parse_backends(text: &str) -> Result<String> {
    ensure!(
        text.split(',').count() <= cluster::HOSTS,
        "name one backend, or one for each of two hosts"
    );
    Ok(text.into())
}

fn parse_wait(text: &str) -> Result<Duration> {
    let wait = humantime::parse_duration(text)?;
    let range = Duration::from_millis(500)..=Duration::from_secs(10);
    ensure!(range.contains(&wait), "choose a time from 500ms to 10s");
    Ok(wait)
}

impl Arguments {
    pub(crate) fn run(&self) -> ExitCode {
        let result = match &self.subcommand {
            None => self.plan.run(),
            Some(Subcommand::Judge { directory }) => {
                Judgement::read(directory).and_then(|it| it.report())
            }
            Some(Subcommand::Send(sender)) => sender.run(),
            Some(Subcommand::Listen(listener)) => listener.run(),
            Some(Subcommand::Write(writer)) => writer.run(),
        };
        result.map_or_else(
            |error| {
                eprintln!("amo-bench chaos: {error:#}");
                ExitCode::FAILURE
            },
            |()| ExitCode::SUCCESS,
        )
    }
}

impl Plan {
    fn run(&self) -> Result<()> {
        let directory = match &self.keep {
            Some(path) => std::fs::create_dir(path)
                .and_then(|()| path.canonicalize())
                .with_context(|| format!("cannot make the new directory {path:?}"))?,
            None => tempfile::Builder::new().prefix("amo-chaos-").tempdir()?.keep(),
        };
        let seed = self.seed.unwrap_or_else(|| fastrand::u64(..1 << 32));
        let Self { admission, guard, backend, key, .. } = self;
        println!(
            "seed {seed}: {admission}, {guard}, {backend}, {}",
            if *key { "key" } else { "no key" }
        );
        let python = self.find_python(&directory)?;
        let ran = self.run_phases(&directory, python, Rng::with_seed(seed));
        // A run that was aborted is judged too, since its history may show the cause.
        let judged = Judgement::read(&directory).and_then(|judgement| judgement.report());
        ran.and(judged)
            .with_context(|| format!("the history and the logs are in {directory:?}"))?;
        if self.keep.is_none() {
            std::fs::remove_dir_all(directory)?;
        }
        Ok(())
    }

    /// Finds the Python for the asyncio clients. One named with `--python` must work. Otherwise the
    /// run may go without asyncio, and says so.
    fn find_python(&self, directory: &Path) -> Result<Option<Python>> {
        match &self.python {
            Some(interpreter) => Python::prepare(interpreter, directory).map(Some),
            None => Ok(Python::prepare("python3".as_ref(), directory)
                .inspect_err(|why| println!("skipped asyncio, which needs --python: {why:#}"))
                .ok()),
        }
    }

    fn run_phases(&self, directory: &Path, python: Option<Python>, mut rng: Rng) -> Result<()> {
        let (history, timing) = (HistoryWriter::create(directory, 0)?, Timing { wait: self.wait });
        history.append(Entry::Began(timing))?;
        let mut cluster = Cluster::start(self, directory, &history, python, rng.fork())?;
        let network = Network::start(cluster.addresses(), self.guard != "block")?;
        cluster.start_clients(network.addresses())?;
        sleep(FAULT_FREE_TIME);

        PhaseFlag::Storm.set(directory)?;
        storm::run(&mut cluster, &network, &history, timing, self.kills, rng)?;
        PhaseFlag::Storm.unset(directory)?;
        network.clear();
        cluster.await_listeners()?;
        history.append(Entry::Calm)?;
        sleep(timing.recovery_time() + FAULT_FREE_TIME);

        PhaseFlag::End.set(directory)?;
        // The run goes on without the senders that hang, so that the judge can show what they
        // waited for.
        let stuck = cluster.await_senders()?;
        sleep(timing.silence() + timing.wait);
        let residue = cluster.await_no_state()?;
        history.append_at(network.last_packet(), Entry::LastPacket)?;
        history.append(Entry::Counters(cluster.finish()?))?;
        history.append(Entry::Ended { pieces: residue })?;
        ensure!(stuck.is_empty(), "these processes were stuck: {stuck:?}");
        Ok(())
    }
}
