//! Kills the daemons of a durable stream, while its writer and its listener keep running.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use amo::{Listener, Outcome, Stream};
use amo_rig::{Daemon, Faults, Relay};
use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;

/// How long the run waits for progress before it fails.
const PROGRESS_TIMEOUT: Duration = Duration::from_secs(60);
/// The most messages for which the writer awaits an outcome.
const MAX_IN_FLIGHT: u64 = 2000;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// How many daemons to kill
    #[arg(long, value_name = "N", default_value_t = 500)]
    kills: u32,
    /// The percentage of datagrams that is lost, and that is duplicated, and that is reordered
    #[arg(long, value_name = "PERCENT", default_value_t = 5)]
    #[arg(value_parser = clap::value_parser!(u8).range(..=30))]
    faults: u8,
    /// Picks the kills, though not what they interrupt [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Give the daemons a key, so that their link is encrypted
    #[arg(long)]
    key: bool,
    /// Have the writer send one message's bytes twice, to show that a run can fail
    #[arg(long)]
    plant_duplicate: bool,
}

#[derive(Default)]
struct Shared {
    /// How many messages the listener has been shown.
    shown: AtomicU64,
    kills_done: AtomicBool,
    is_over: AtomicBool,
}

/// A message is a call if its number is odd. Its reply is its first bytes.
fn message(sequence: u64) -> Vec<u8> {
    let mut random = Rng::with_seed(sequence);
    let mut bytes = vec![0; if random.u16(..2000) == 0 { 100_000 } else { random.usize(8..500) }];
    random.fill(&mut bytes);
    bytes
}

impl Arguments {
    pub(super) fn run(&self) -> Result<()> {
        let (seed, key, start) =
            (self.seed.unwrap_or_else(|| fastrand::u64(..)), Daemon::key_file()?, Instant::now());
        let key =
            ["--key-file", key.to_str().context("the temporary directory's name is not text")?];
        let arguments = if self.key { &key[..] } else { &[] };
        let mut daemons = [super::daemon(arguments)?, super::daemon(arguments)?];
        let relay =
            Relay::start(daemons[1].address(), Faults::all(f64::from(self.faults) / 100.0))?;
        let options =
            daemons.each_ref().map(|daemon| daemon.options().wait_for_restart(PROGRESS_TIMEOUT));
        let stream = options[0].stream("kills", &format!("{}/kills", relay.address()))?;
        let (listener, shared) = (options[1].listen("kills")?, &Shared::default());
        println!("seed {seed}");
        let (kills, written) = scope(|scope| {
            let end = move || shared.is_over.store(true, Relaxed);
            let listening = scope.spawn(move || listen(&listener, shared).inspect_err(|_| end()));
            let writing = scope.spawn(move || (self.write(&stream, shared), end()).0);
            let kills = self
                .kill_repeatedly(&mut daemons, &mut Rng::with_seed(seed), shared)
                .inspect_err(|_| end());
            shared.kills_done.store(true, Relaxed);
            listening.join().expect("it does not panic")?;
            anyhow::Ok((kills?, writing.join().expect("it does not panic")?))
        })?;
        let (shown, seconds) = (shared.shown.load(Relaxed), start.elapsed().as_secs_f64());
        ensure!(shown == written, "{written} messages are Done, and {shown} were shown");
        println!(
            "{written} messages, all Done, once and in order, through {} kills of the sender and {} of the receiver, in {seconds:.0} s",
            kills[0], kills[1]
        );
        Ok(())
    }

    /// Half of the kills wait until messages flow again, and the others may interrupt a recovery.
    /// Returns how often each daemon was killed.
    fn kill_repeatedly(
        &self,
        daemons: &mut [Daemon; 2],
        random: &mut Rng,
        shared: &Shared,
    ) -> Result<[u32; 2]> {
        let mut kills = [0; 2];
        for _ in (0..self.kills).take_while(|_| !shared.is_over.load(Relaxed)) {
            let (before, deadline, waits) =
                (shared.shown.load(Relaxed), Instant::now() + PROGRESS_TIMEOUT, random.bool());
            while waits && shared.shown.load(Relaxed) == before && !shared.is_over.load(Relaxed) {
                ensure!(Instant::now() < deadline, "the stream has stopped after message {before}");
                sleep(Duration::from_millis(1));
            }
            sleep(Duration::from_micros(random.u64(..40_000)));
            let victim = random.usize(..2);
            daemons[victim].restart()?;
            kills[victim] += 1;
        }
        Ok(kills)
    }

    /// Writes until the kills are done, and returns the number of messages.
    fn write(&self, stream: &Stream, shared: &Shared) -> Result<u64> {
        let (mut written, mut collected, mut progress) = (0u64, 0, Instant::now());
        while !shared.is_over.load(Relaxed) {
            while written < collected + MAX_IN_FLIGHT
                && (written == 0 || !shared.kills_done.load(Relaxed))
            {
                written += 1;
                let bytes = message(written - u64::from(self.plant_duplicate && written == 2));
                let sequence = if written % 2 == 1 {
                    stream.start_call(bytes)
                } else {
                    stream.start_send(bytes)
                }?;
                ensure!(sequence == written, "message {written} got number {sequence}");
            }
            if collected == written {
                break;
            }
            let next = collected + 1;
            let reply = message(next)[..8 * (next % 2) as usize].to_vec();
            match stream.outcome_timeout(next, Duration::from_millis(100))? {
                Some(outcome) if outcome == Outcome::Done(reply) => {
                    (collected, progress) = (next, Instant::now())
                }
                Some(outcome) => bail!("message {next} ended as {outcome:?}"),
                None => {
                    ensure!(progress.elapsed() < PROGRESS_TIMEOUT, "message {next} has no outcome")
                }
            }
            stream.forget(collected - collected % 100);
        }
        Ok(written)
    }
}

/// Receives and checks the messages. It holds some for a while, so that they are settled out of
/// order and across restarts.
fn listen(listener: &Listener, shared: &Shared) -> Result<()> {
    let mut held = Vec::new();
    while !shared.is_over.load(Relaxed) {
        let taken = listener.recv_timeout(Duration::from_millis(5))?;
        let is_kept = taken.is_some() && fastrand::u8(..4) > 0;
        if let Some(taken) = taken {
            let expected = shared.shown.fetch_add(1, Relaxed) + 1;
            let position = taken.durable().map(|it| (it.sequence(), it.is_redelivery()));
            ensure!(
                position == Some((expected, false)),
                "where message {expected} was due, {position:?} was shown"
            );
            ensure!(*taken == message(expected), "message {expected} has another's bytes");
            held.push(taken.into_parts());
        }
        while !is_kept && let Some((bytes, receipt)) = held.pop() {
            receipt.reply(&bytes[..8]);
        }
    }
    Ok(())
}
