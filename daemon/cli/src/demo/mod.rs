//! `amo demo`: two real daemons, a lossy network and a crash, counted at both ends.

mod daemon;
mod relay;

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::time::{Duration, Instant};

use amo::{Listener, Outcome, Sender};
use anyhow::{Result, ensure};
use hdrhistogram::Histogram;

use super::Exit;
use daemon::Daemon;
use relay::Relay;

const IN_FLIGHT: usize = 256;
const TIMED_CALLS: usize = 5000;

#[derive(clap::Args, Debug)]
pub(super) struct Arguments {
    /// How many messages to stream
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    messages: u32,
    /// The percentage of datagrams to lose, and also to duplicate and to delay
    #[arg(long, value_name = "PERCENT", default_value_t = 5, value_parser = clap::value_parser!(u8).range(..=30))]
    loss: u8,
}

/// What the receiving application has seen.
struct Deliveries {
    times: Vec<AtomicU8>,
    disordered: AtomicBool,
}

pub(super) fn run(arguments: &Arguments) -> Result<Exit> {
    let Arguments { messages, loss } = *arguments;
    let mut out = io::stdout();
    let mut key = tempfile::Builder::new().prefix("amo-").suffix(".key").tempfile()?;
    key.write_all(amo_config::key_file::generate().as_bytes())?;
    let start = || Daemon::start(key.path());
    let (sending, mut receiving) = (start()?, start()?);
    let relay = Relay::start(receiving.address(), f64::from(loss) / 100.0)?;
    writeln!(
        out,
        "Started two daemons with one key, on {} and {}.",
        sending.address(),
        receiving.address()
    )?;
    writeln!(
        out,
        "Streaming {messages} messages through a relay that loses, duplicates and delays {loss}% each."
    )?;

    let (client, listener) = (sending.options().connect()?, receiving.options().listen("demo")?);
    let seen = Deliveries {
        times: (0..messages).map(|_| AtomicU8::new(0)).collect(),
        disordered: AtomicBool::new(false),
    };
    let is_over = AtomicBool::new(false);
    let (outcomes, latency) = std::thread::scope(|scope| {
        let receiver = scope.spawn(|| receive(&listener, &seen, &is_over));
        let mut drive = || {
            let outcomes =
                stream(&client.sender(&format!("{}/demo", relay.address()))?, messages, || {
                    writeln!(out, "Halfway: kill -9 of the receiving daemon, and a restart.")?;
                    receiving.restart()
                })?;
            anyhow::Ok((
                outcomes,
                time_calls(&client.sender(&format!("{}/demo", receiving.address()))?)?,
            ))
        };
        let driven = drive();
        is_over.store(true, Relaxed);
        receiver.join().expect("it does not panic")?;
        driven
    })?;

    tally(&mut out, &outcomes, &seen)?;
    let at = |quantile| Duration::from_nanos(latency.value_at_quantile(quantile));
    writeln!(
        out,
        "Latency of a 64-byte call, with no relay: p50 {:.1?}, p99 {:.1?}.",
        at(0.5),
        at(0.99)
    )?;
    Ok(Exit::Done)
}

fn receive(listener: &Listener, seen: &Deliveries, is_over: &AtomicBool) -> Result<()> {
    let mut last = None;
    while !is_over.load(Relaxed) {
        let Some(message) = listener.recv_timeout(Duration::from_millis(20))? else { continue };
        let (bytes, receipt) = message.into_parts();
        if let Some(&number) = bytes.first_chunk().filter(|_| !receipt.is_call()) {
            let number = u32::from_le_bytes(number);
            seen.times[number as usize].fetch_add(1, Relaxed);
            seen.disordered.fetch_or(last.replace(number) > Some(number), Relaxed);
        }
        receipt.reply(bytes);
    }
    Ok(())
}

fn stream(
    sender: &Sender,
    messages: u32,
    mut halfway: impl FnMut() -> Result<()>,
) -> Result<Vec<Outcome>> {
    let (mut pending, mut outcomes) = (VecDeque::new(), Vec::new());
    for number in 0..messages {
        let mut message = [0; 64];
        message[..4].copy_from_slice(&number.to_le_bytes());
        pending.push_back(sender.start_send(message));
        if number == messages / 2 {
            halfway()?;
        }
        if pending.len() == IN_FLIGHT {
            outcomes.extend(pending.pop_front().map(amo::Pending::wait));
        }
    }
    outcomes.extend(pending.into_iter().map(amo::Pending::wait));
    Ok(outcomes)
}

fn time_calls(sender: &Sender) -> Result<Histogram<u64>> {
    let mut latency = Histogram::new(3)?;
    for _ in 0..TIMED_CALLS {
        let start = Instant::now();
        sender.call([0; 64]).into_result()?;
        latency.record(start.elapsed().as_nanos() as u64)?;
    }
    Ok(latency)
}

fn tally(out: &mut impl Write, outcomes: &[Outcome], seen: &Deliveries) -> Result<()> {
    let mut counts = [[0; 3]; 3];
    for (outcome, times) in outcomes.iter().zip(&seen.times) {
        let row = match outcome {
            Outcome::Done(()) => 0,
            Outcome::NotDelivered(_) => 1,
            Outcome::Unknown(_) => 2,
        };
        counts[row][usize::from(times.load(Relaxed)).min(2)] += 1;
    }
    writeln!(out, "\nThe sender was told          The receiver saw it:  once    never    twice")?;
    for (name, [never, once, twice]) in ["Done", "NotDelivered", "Unknown"].into_iter().zip(counts)
    {
        writeln!(out, "  {name:<12} {:>8} {once:>31} {never:>8} {twice:>8}", never + once + twice)?;
    }
    let [done, not_delivered, _] = counts;
    ensure!(counts.iter().all(|row| row[2] == 0), "a message was delivered twice");
    ensure!(done[0] == 0 && not_delivered[1] == 0, "an outcome was wrong");
    ensure!(!seen.disordered.load(Relaxed), "messages arrived out of order");
    Ok(writeln!(out, "\nNo duplicate, nothing out of order, and no wrong outcome.")?)
}
