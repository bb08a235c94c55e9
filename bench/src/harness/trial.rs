//! One trial: what is said to its ends, and the figures that follow from their answers.

use amo_bench_kit::{Absent, Event, Job, Latencies, Load, Measurement, Order, Pattern, Usage};
use anyhow::{Context, Result, anyhow, bail, ensure};

use super::launch::Link;
use super::{Bed, Metric};

pub(super) struct Sample {
    pub(super) latencies: Latencies,
    pub(super) figures: Vec<(Metric, f64)>,
}

/// Why an end did not say what it should have.
fn trouble(event: Event, end: &str) -> anyhow::Error {
    match event {
        Event::Absent(why) => Absent(why).into(),
        Event::Failed(why) => anyhow!("{end}: {why}"),
        _ => anyhow!("{end} is out of step"),
    }
}

/// An end that has failed cannot be told anything, but has left its reason.
fn ask(link: &mut Link, order: &Order) -> Result<Event> {
    let _ = link.channel.say(order);
    link.channel.hear()
}

fn account(server: &mut Link) -> Result<Usage> {
    match ask(server, &Order::Account).context("the server")? {
        Event::Usage(usage) => Ok(usage),
        event => Err(trouble(event, "the server")),
    }
}

pub(super) fn run(bed: &mut dyn Bed, job: &Job, loss: f64) -> Result<Sample> {
    let [mut client, mut server] = bed.start(job, loss)?;
    let contact = match server.channel.hear().context("the server")? {
        Event::Ready(contact) => contact,
        event => return Err(trouble(event, "the server")),
    };
    // The server is heard before the client is blamed, since its failure would be the cause.
    let mut step = |order| -> Result<_> {
        let (event, usage) = (ask(&mut client, &order), account(&mut server)?);
        ensure!(usage.tally.damaged == 0, "{} messages arrived damaged", usage.tally.damaged);
        Ok((event.context("the client")?, usage))
    };
    let before = match step(Order::Connect(contact))? {
        (Event::Warm, usage) => usage,
        (event, _) => return Err(trouble(event, "the client")),
    };
    match step(Order::Measure)? {
        (Event::Measured(measurement), after) => sample(job.load, &measurement, [before, after]),
        (event, _) => Err(trouble(event, "the client")),
    }
}

fn sample(load: Load, client: &Measurement, server: [Usage; 2]) -> Result<Sample> {
    let (sent, received) = (client.usage[1].tally, server[1].tally);
    ensure!(
        sent == received,
        "{} messages were sent, and {} others came",
        sent.count,
        received.count
    );
    let messages = sent.count.saturating_sub(client.usage[0].tally.count) as f64;
    let mut latencies = Latencies::default();
    latencies.add(&client.latencies);

    let ends = [client.usage, server];
    let cpu = ends.iter().map(|[before, after]| after.cpu.saturating_sub(before.cpu).as_secs_f64());
    let mut figures = vec![
        (Metric::P50, latencies.micros(0.5)),
        (Metric::P99, latencies.micros(0.99)),
        (Metric::P999, latencies.micros(0.999)),
        (Metric::Rate, messages / client.elapsed.as_secs_f64()),
        (Metric::Cpu, cpu.sum::<f64>() * 1e6 / messages),
    ];
    if let [Some(client), Some(server)] =
        ends.map(|[before, after]| before.gauges.zip(after.gauges))
    {
        let calls =
            [client, server].map(|(it, then)| then.system_calls as f64 - it.system_calls as f64);
        figures.push((Metric::SystemCalls, (calls[0] + calls[1]) / messages));
        figures.extend(memory(load, [client, server])?);
    }
    Ok(Sample { latencies, figures })
}

type Change = (amo_bench_kit::Gauges, amo_bench_kit::Gauges);

/// Each figure is that of the daemon that used more. It stands only if they hold what they should.
fn memory(load: Load, ends: [Change; 2]) -> Result<Option<(Metric, f64)>> {
    let [client, server] =
        ends.map(|(before, after)| after.resident as f64 - before.resident as f64);
    let ([(_, sending), (_, receiving)], senders) = (ends, load.senders as u64);
    let held = sending.connections.min(receiving.connections);
    Ok(Some(match load.pattern {
        Pattern::Hold if held < senders => bail!("only {held} of {senders} connections were open"),
        Pattern::Hold if senders == 1 => {
            (Metric::Resident, sending.resident.max(receiving.resident) as f64)
        }
        Pattern::Hold => (Metric::PerConnection, client.max(server) / senders as f64),
        // The last senders may still be closing.
        Pattern::Visit(total) if receiving.entries + senders < total => {
            bail!("the cache held only {} of {total} entries", receiving.entries)
        }
        Pattern::Visit(_) => (Metric::PerEntry, server / receiving.entries as f64),
        _ => return Ok(None),
    }))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use amo_bench_kit::{Gauges, Tally};

    use super::*;

    fn usage(count: u64, millis: u64, resident: u64, connections: u64) -> Usage {
        Usage {
            cpu: Duration::from_millis(millis),
            tally: Tally { count, sum: count, damaged: 0 },
            gauges: Some(Gauges { system_calls: millis * 10, resident, connections, entries: 0 }),
        }
    }

    fn figures(server: Usage) -> Result<Vec<(Metric, f64)>> {
        let client = Measurement {
            latencies: vec![(1000, 980), (2000, 20)],
            elapsed: Duration::from_secs(2),
            usage: [usage(500, 100, 5000, 0), usage(1500, 350, 105_000, 1000)],
        };
        let load = Load { pattern: Pattern::Hold, size: 64, senders: 1000 };
        Ok(sample(load, &client, [usage(500, 50, 9000, 0), server])?.figures)
    }

    #[test]
    fn figures_leave_out_the_warm_up_and_count_both_hosts() {
        use Metric::*;
        assert_eq!(
            figures(usage(1500, 550, 309_000, 1000)).unwrap(),
            [
                (P50, 1.0),
                (P99, 2.0),
                (P999, 2.0),
                (Rate, 500.0),
                (Cpu, 750.0),
                (SystemCalls, 7.5),
                (PerConnection, 300.0)
            ]
        );
    }

    #[test]
    fn a_lost_message_or_connection_fails_the_trial() {
        assert!(figures(usage(1499, 550, 309_000, 1000)).unwrap_err().to_string().contains("1499"));
        assert!(
            figures(usage(1500, 550, 309_000, 999)).unwrap_err().to_string().contains("999 of")
        );
    }
}
