//! What is measured, and the target of each ratio.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Row;
use super::delay_line::DelayLine;
use super::testbed::Transport::{Amo, Tcp};
use super::testbed::{Bottleneck, ByteCounter, Path, Testbed, Transport};

const MEGABITS: u32 = 100;
/// The queue holds 20 ms of traffic: on the wide-area path, one round trip's worth.
const LOCAL: Path = Path {
    line: DelayLine::NONE,
    bottleneck: Some(Bottleneck { megabits_per_second: MEGABITS, queue_bytes: 250_000 }),
};
const WIDE_AREA: Path = Path { line: DelayLine::clean(20), ..LOCAL };
const REORDERING: Path =
    Path { line: DelayLine { reordering: 0.01, ..WIDE_AREA.line }, ..WIDE_AREA };
const LOSSY: Path =
    Path { line: DelayLine { loss: 0.01, ..DelayLine::clean(50) }, bottleneck: None };
/// With no bottleneck the flows do not compete, and their mean is steadier than a single flow.
const LOSSY_FLOWS: usize = 16;
const UNLIMITED: Path = Path { line: DelayLine::NONE, bottleneck: None };
const CROWD_FLOWS: usize = 100;
/// Long enough for slow start to end.
const WARM_UP: Duration = Duration::from_secs(2);
const CALL_INTERVAL: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Trial {
    /// One flow through a 100 Mbit/s bottleneck
    Alone,
    /// One flow beside a TCP flow, through the same
    Share,
    /// 50 ms of round trip and 1% loss
    Loss,
    /// 1% of packets overtaken, through the bottleneck
    Reorder,
    /// 100 daemons into one, through the bottleneck
    Crowd,
    /// 100 daemons into one, with nothing to slow them but the receiver
    Incast,
    /// A small call beside a bulk transfer, through the bottleneck
    Call,
}

impl Trial {
    pub(super) fn run(self, time: Duration) -> Result<Vec<Row>> {
        let on_both = |trial: fn(Path, Duration) -> Result<Row>| {
            [LOCAL, WIDE_AREA].into_iter().map(|path| trial(path, time)).collect()
        };
        match self {
            Self::Alone => on_both(alone),
            // Two flows take a while to find their shares.
            Self::Share => on_both(|path, time| share(path, time * 3)),
            Self::Loss => Ok(vec![loss(time * 2)?]),
            Self::Reorder => {
                Ok(vec![row("reorder", REORDERING, totals(&in_turn(REORDERING, time, 1)?), 0.8)])
            }
            Self::Crowd => crowd(time),
            Self::Incast => Ok(vec![incast(time)?]),
            Self::Call => on_both(call),
        }
    }
}

/// Some bulk flows of one transport.
struct FlowGroup {
    transport: Transport,
    count: usize,
}

fn flows(transport: Transport, count: usize) -> FlowGroup {
    FlowGroup { transport, count }
}

/// Each flow's goodput in Mbit/s, in groups that run side by side.
fn goodputs<const N: usize>(
    path: Path,
    time: Duration,
    groups: [FlowGroup; N],
) -> Result<[Vec<f64>; N]> {
    let mut testbed = Testbed::new(path)?;
    let counters = groups.iter().map(|group| testbed.bulk(group.transport, group.count));
    let counters = counters.collect::<Result<Vec<Vec<ByteCounter>>>>()?;
    std::thread::sleep(WARM_UP);
    counters.iter().flatten().for_each(|counter| counter.store(0, Relaxed));
    let start = Instant::now();
    std::thread::sleep(time);
    let rate =
        |counter: &ByteCounter| counter.load(Relaxed) as f64 * 8e-6 / start.elapsed().as_secs_f64();
    let rates = std::array::from_fn(|group| counters[group].iter().map(rate).collect());
    testbed.finish().map(|()| rates)
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// amo's figure over TCP's, which must be at least `min`.
fn row(trial: &'static str, path: Path, [amo, tcp]: [f64; 2], min: f64) -> Row {
    let (rtt, ratio) = (path.line.rtt, amo / tcp);
    Row { trial, rtt, unit: "Mbit/s", amo, tcp, ratio, baseline: "tcp", target: min..=f64::MAX }
}

/// The goodputs of amo's flows and then of TCP's, each kind with the path to itself.
fn in_turn(path: Path, time: Duration, count: usize) -> Result<[Vec<f64>; 2]> {
    let [amo] = goodputs(path, time, [flows(Amo, count)])?;
    let [tcp] = goodputs(path, time, [flows(Tcp, count)])?;
    Ok([amo, tcp])
}

fn totals(rates: &[Vec<f64>; 2]) -> [f64; 2] {
    rates.each_ref().map(|rates| rates.iter().sum())
}

fn alone(path: Path, time: Duration) -> Result<Row> {
    let rates = totals(&in_turn(path, time, 1)?);
    let ratio = rates[0] / f64::from(MEGABITS);
    Ok(Row { ratio, baseline: "link", ..row("alone", path, rates, 0.85) })
}

fn share(path: Path, time: Duration) -> Result<Row> {
    let rates = goodputs(path, time, [flows(Amo, 1), flows(Tcp, 1)])?.map(|rates| rates[0]);
    Ok(Row { target: 0.5..=2.0, ..row("share", path, rates, 0.0) })
}

fn loss(time: Duration) -> Result<Row> {
    let rates = goodputs(LOSSY, time, [flows(Amo, LOSSY_FLOWS), flows(Tcp, LOSSY_FLOWS)])?;
    Ok(row("loss", LOSSY, rates.map(|rates| mean(&rates)), 0.8))
}

fn crowd(time: Duration) -> Result<Vec<Row>> {
    let rates = in_turn(WIDE_AREA, time, CROWD_FLOWS)?;
    // Jain's index: 1 if all get the same, and 1/n if one gets it all.
    let fairness = rates.each_ref().map(|rates| {
        mean(rates).powi(2) / mean(&rates.iter().map(|rate| rate * rate).collect::<Vec<_>>())
    });
    Ok(vec![
        row("crowd", WIDE_AREA, totals(&rates), 0.85),
        Row { unit: "Jain's index", ..row("crowd fairness", WIDE_AREA, fairness, 0.85) },
    ])
}

fn incast(time: Duration) -> Result<Row> {
    let [one] = goodputs(UNLIMITED, time, [flows(Amo, 1)])?;
    let rates = totals(&in_turn(UNLIMITED, time, CROWD_FLOWS)?);
    Ok(Row {
        ratio: rates[0] / one[0],
        baseline: "one sender",
        ..row("incast", UNLIMITED, rates, 0.5)
    })
}

fn call(path: Path, time: Duration) -> Result<Row> {
    let medians = [median_call(path, time, Amo)?, median_call(path, time, Tcp)?];
    Ok(Row { unit: "ms, median", target: 0.0..=1.5, ..row("call", path, medians, 0.0) })
}

fn median_call(path: Path, time: Duration, transport: Transport) -> Result<f64> {
    let mut testbed = Testbed::new(path)?;
    testbed.bulk(transport, 1)?;
    let mut call = testbed.caller(transport)?;
    call()?;
    std::thread::sleep(WARM_UP);
    let (end, mut times) = (Instant::now() + time, Vec::new());
    while times.is_empty() || Instant::now() < end {
        let start = Instant::now();
        call()?;
        times.push(start.elapsed());
        std::thread::sleep(CALL_INTERVAL);
    }
    times.sort();
    testbed.finish().map(|()| times[times.len() / 2].as_secs_f64() * 1e3)
}
