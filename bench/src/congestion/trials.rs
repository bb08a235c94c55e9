//! What is measured, and the target of each ratio.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Row;
use super::bed::Transport::{Amo, Tcp};
use super::bed::{Bed, Meter, Path, Transport};
use super::line::Line;

const MEGABITS: u32 = 100;
/// The queue holds 20 ms of traffic: on the wide-area path, one round trip's worth.
const LOCAL: Path = Path { line: Line::NONE, bottleneck: Some((MEGABITS, 250_000)) };
const WIDE: Path = Path { line: Line::clean(20), ..LOCAL };
const JUMBLED: Path = Path { line: Line { reordering: 0.01, ..WIDE.line }, ..WIDE };
const LOSSY: Path = Path { line: Line { loss: 0.01, ..Line::clean(50) }, bottleneck: None };
/// With no bottleneck they do not compete, and their mean is steadier than one flow.
const LOSSY_FLOWS: usize = 16;
const OPEN: Path = Path { line: Line::NONE, bottleneck: None };
const CROWD: usize = 100;
/// Slow start is over by then.
const WARM_UP: Duration = Duration::from_secs(2);
const BETWEEN_CALLS: Duration = Duration::from_millis(5);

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
            [LOCAL, WIDE].into_iter().map(|path| trial(path, time)).collect()
        };
        match self {
            Self::Alone => on_both(alone),
            // Two flows take a while to find their shares.
            Self::Share => on_both(|path, time| share(path, time * 3)),
            Self::Loss => Ok(vec![loss(time * 2)?]),
            Self::Reorder => {
                Ok(vec![row("reorder", JUMBLED, totals(&in_turn(JUMBLED, time, 1)?), 0.8)])
            }
            Self::Crowd => crowd(time),
            Self::Incast => Ok(vec![incast(time)?]),
            Self::Call => on_both(call),
        }
    }
}

/// Each flow's goodput in Mbit/s, in groups that run side by side.
fn goodputs<const N: usize>(
    path: Path,
    time: Duration,
    groups: [(Transport, usize); N],
) -> Result<[Vec<f64>; N]> {
    let mut bed = Bed::new(path)?;
    let meters = groups.iter().map(|&(transport, count)| bed.bulk(transport, count));
    let meters = meters.collect::<Result<Vec<Vec<Meter>>>>()?;
    std::thread::sleep(WARM_UP);
    meters.iter().flatten().for_each(|meter| meter.store(0, Relaxed));
    let start = Instant::now();
    std::thread::sleep(time);
    let rate = |meter: &Meter| meter.load(Relaxed) as f64 * 8e-6 / start.elapsed().as_secs_f64();
    let rates = std::array::from_fn(|group| meters[group].iter().map(rate).collect());
    bed.finish().map(|()| rates)
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// amo's figure over TCP's, which must be at least `least`.
fn row(trial: &'static str, path: Path, [amo, tcp]: [f64; 2], least: f64) -> Row {
    let (round_trip, ratio) = (path.line.round_trip, amo / tcp);
    Row { trial, round_trip, unit: "Mbit/s", amo, tcp, ratio, of: "tcp", target: least..=f64::MAX }
}

/// The goodputs of amo's flows and then of TCP's, each kind with the path to itself.
fn in_turn(path: Path, time: Duration, flows: usize) -> Result<[Vec<f64>; 2]> {
    let [amo] = goodputs(path, time, [(Amo, flows)])?;
    let [tcp] = goodputs(path, time, [(Tcp, flows)])?;
    Ok([amo, tcp])
}

fn totals(rates: &[Vec<f64>; 2]) -> [f64; 2] {
    rates.each_ref().map(|rates| rates.iter().sum())
}

fn alone(path: Path, time: Duration) -> Result<Row> {
    let rates = totals(&in_turn(path, time, 1)?);
    let ratio = rates[0] / f64::from(MEGABITS);
    Ok(Row { ratio, of: "link", ..row("alone", path, rates, 0.85) })
}

fn share(path: Path, time: Duration) -> Result<Row> {
    let rates = goodputs(path, time, [(Amo, 1), (Tcp, 1)])?.map(|rates| rates[0]);
    Ok(Row { target: 0.5..=2.0, ..row("share", path, rates, 0.0) })
}

fn loss(time: Duration) -> Result<Row> {
    let rates = goodputs(LOSSY, time, [(Amo, LOSSY_FLOWS), (Tcp, LOSSY_FLOWS)])?;
    Ok(row("loss", LOSSY, rates.map(|rates| mean(&rates)), 0.8))
}

fn crowd(time: Duration) -> Result<Vec<Row>> {
    let rates = in_turn(WIDE, time, CROWD)?;
    // Jain's index: 1 if all get the same, and 1/n if one gets it all.
    let fairness = rates.each_ref().map(|rates| {
        mean(rates).powi(2) / mean(&rates.iter().map(|rate| rate * rate).collect::<Vec<_>>())
    });
    Ok(vec![
        row("crowd", WIDE, totals(&rates), 0.85),
        Row { unit: "Jain's index", ..row("crowd fairness", WIDE, fairness, 0.85) },
    ])
}

fn incast(time: Duration) -> Result<Row> {
    let [one] = goodputs(OPEN, time, [(Amo, 1)])?;
    let rates = totals(&in_turn(OPEN, time, CROWD)?);
    Ok(Row { ratio: rates[0] / one[0], of: "one sender", ..row("incast", OPEN, rates, 0.5) })
}

fn call(path: Path, time: Duration) -> Result<Row> {
    let medians = [median_call(path, time, Amo)?, median_call(path, time, Tcp)?];
    Ok(Row { unit: "ms, median", target: 0.0..=1.5, ..row("call", path, medians, 0.0) })
}

fn median_call(path: Path, time: Duration, transport: Transport) -> Result<f64> {
    let mut bed = Bed::new(path)?;
    bed.bulk(transport, 1)?;
    let mut call = bed.caller(transport)?;
    call()?;
    std::thread::sleep(WARM_UP);
    let (end, mut times) = (Instant::now() + time, Vec::new());
    while times.is_empty() || Instant::now() < end {
        let start = Instant::now();
        call()?;
        times.push(start.elapsed());
        std::thread::sleep(BETWEEN_CALLS);
    }
    times.sort();
    bed.finish().map(|()| times[times.len() / 2].as_secs_f64() * 1e3)
}
