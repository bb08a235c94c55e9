//! Runs one trial: sends the requests to its ends, and computes the figures from their answers.

use amo_bench_kit::{
    Absent, DaemonStats, Event, Job, Latencies, Load, Measurement, Pattern, Request, Usage,
};
use anyhow::{Context, Result, anyhow, bail, ensure};

use super::Testbed;
use super::launch::EndHandle;
use crate::plan::Metric;
use crate::row::Sample;

/// The error for an end that sent `event` instead of the expected answer.
fn unexpected(event: Event, end: &str) -> anyhow::Error {
    match event {
        Event::Absent(why) => Absent(why).into(),
        Event::Failed(why) => anyhow!("{end}: {why}"),
        _ => anyhow!("{end} is out of step"),
    }
}

/// Sends a request and waits for the answer. A failed send is ignored, because an end that has
/// exited has left its reason in the channel.
fn request(end: &mut EndHandle, message: &Request) -> Result<Event> {
    let _ = end.channel().send(message);
    end.channel().receive()
}

fn server_usage(server: &mut EndHandle) -> Result<Usage> {
    match request(server, &Request::ReportUsage).context("the server")? {
        Event::Usage(usage) => Ok(usage),
        event => Err(unexpected(event, "the server")),
    }
}

pub(super) fn run(testbed: &mut dyn Testbed, job: &Job, loss: f64) -> Result<Sample> {
    let [mut client, mut server] = testbed.start(job, loss)?;
    let contact = match server.channel().receive().context("the server")? {
        Event::Ready(contact) => contact,
        event => return Err(unexpected(event, "the server")),
    };
    // The server's errors are checked first, since they would cause the client's.
    let mut step = |message| -> Result<_> {
        let (event, usage) = (request(&mut client, &message), server_usage(&mut server)?);
        ensure!(usage.tally.damaged == 0, "{} messages arrived damaged", usage.tally.damaged);
        Ok((event.context("the client")?, usage))
    };
    let before = match step(Request::Connect(contact))? {
        (Event::WarmedUp, usage) => usage,
        (event, _) => return Err(unexpected(event, "the client")),
    };
    match step(Request::Measure)? {
        (Event::Measured(measurement), after) => sample(job.load, &measurement, [before, after]),
        (event, _) => Err(unexpected(event, "the client")),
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
    if let [Some(client), Some(server)] = ends
        .map(|[before, after]| Some(StatsChange { before: before.gauges?, after: after.gauges? }))
    {
        let system_calls =
            [client, server].map(|it| it.after.system_calls as f64 - it.before.system_calls as f64);
        figures.push((Metric::SystemCalls, (system_calls[0] + system_calls[1]) / messages));
        figures.extend(memory_figure(load, [client, server])?);
    }
    Ok(Sample { latencies, figures })
}

/// A daemon's statistics at the start and at the end of the measurement.
#[derive(Clone, Copy)]
struct StatsChange {
    before: DaemonStats,
    after: DaemonStats,
}

/// The memory figure of the daemon that used more. It is an error if the daemons do not hold the
/// connections or cache entries that the load should leave.
fn memory_figure(load: Load, ends: [StatsChange; 2]) -> Result<Option<(Metric, f64)>> {
    let [client, server] = ends.map(|it| it.after.resident as f64 - it.before.resident as f64);
    let ([sending, receiving], senders) = (ends.map(|it| it.after), load.senders as u64);
    let open = sending.connections.min(receiving.connections);
    Ok(Some(match load.pattern {
        Pattern::Hold if open < senders => bail!("only {open} of {senders} connections were open"),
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

    use amo_bench_kit::Tally;

    use super::*;

    fn usage(count: u64, millis: u64, resident: u64, connections: u64) -> Usage {
        Usage {
            cpu: Duration::from_millis(millis),
            tally: Tally { count, sum: count, damaged: 0 },
            gauges: Some(DaemonStats {
                system_calls: millis * 10,
                resident,
                connections,
                entries: 0,
            }),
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
