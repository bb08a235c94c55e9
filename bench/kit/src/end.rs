//! The main function of the process at either end of a trial.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::os::fd::AsFd;
use std::process::{self, ExitCode};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use rustix::thread::{CpuSet, sched_setaffinity, set_current_timer_slack};
use serde::{Deserialize, Serialize};

use crate::load::LoadGenerator;
use crate::usage::UsageMeter;
use crate::{
    Channel, Client, Contact, DaemonStats, Event, Job, Load, Measurement, Request, Responder,
};

/// The role of an end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    /// The end that sends and measures.
    Client,
    /// The end that receives and answers.
    Server,
}

/// What an end is told on its command line, by the harness on its own machine.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    /// The trial.
    pub job: Job,
    /// This end's role.
    pub side: Side,
    /// The address of this end's host.
    pub local: IpAddr,
    /// The address of the other end's host.
    pub remote: IpAddr,
    /// The processor to which this end, and every process that it starts, is pinned.
    pub cpu: Option<usize>,
    /// Further settings for amo's daemon, as `KEY=VALUE`.
    pub settings: Vec<String>,
}

/// The entry points of a system's server and client.
#[derive(Clone, Copy)]
pub struct Ends {
    /// Calls [`End::ready`], and answers until the process ends.
    pub serve: fn(End) -> Result<()>,
    /// Connects to the server.
    pub connect: fn(&mut End, Contact) -> Result<Box<dyn Client>>,
}

/// The process at one end of a trial. It owns the control channel and the usage meter, and is
/// passed to the system's [`Ends`]. When the trial is over, the harness kills the process and
/// removes its temporary directory.
pub struct End {
    /// The settings from the command line.
    pub setup: Setup,
    meter: UsageMeter,
    channel: Channel,
}

fn channel() -> Result<Channel> {
    Channel::new(io::stdin().as_fd().try_clone_to_owned()?, None)
}

impl End {
    /// Runs one end of a trial. `setup` is JSON, and standard input is the socket to the harness.
    pub fn main(setup: &str, find: impl FnOnce(&str) -> Option<Ends>) -> ExitCode {
        let Err(error) = Self::run(setup, find) else { return ExitCode::SUCCESS };
        let event = Event::from(error);
        if channel().and_then(|mut channel| channel.send(&event)).is_err() {
            eprintln!("amo-bench: {event:?}");
        }
        ExitCode::FAILURE
    }

    fn run(setup: &str, find: impl FnOnce(&str) -> Option<Ends>) -> Result<()> {
        let setup: Setup = serde_json::from_str(setup)
            .context("the harness is of another release; run bench/peers/install again")?;
        let ends = find(&setup.job.system).context("this build has no such system")?;
        if let Some(cpu) = setup.cpu {
            let mut set = CpuSet::new();
            set.set(cpu);
            sched_setaffinity(None, &set).with_context(|| format!("cannot use processor {cpu}"))?;
        }
        let end = Self { setup, meter: UsageMeter::default(), channel: channel()? };
        match end.setup.side {
            Side::Server => (ends.serve)(end),
            Side::Client => end.measure(ends),
        }
    }

    /// The trial's traffic.
    pub fn load(&self) -> Load {
        self.setup.job.load
    }

    /// An address on this host.
    pub fn here(&self, port: u16) -> SocketAddr {
        (self.setup.local, port).into()
    }

    /// An address on the other host.
    pub fn there(&self, port: u16) -> SocketAddr {
        (self.setup.remote, port).into()
    }

    /// Counts the processor time of a daemon, a driver or a broker as this end's.
    pub fn charge(&mut self, process: u32) {
        self.meter.add_helper(process);
    }

    /// Sets the function that reads the statistics of this end's amo daemon.
    pub fn set_stats_reader(&mut self, read: impl Fn() -> Result<DaemonStats> + Send + 'static) {
        self.meter.set_stats_reader(Box::new(read));
    }

    /// Says that the server is ready. The process ends when the harness hangs up.
    pub fn ready(mut self, contact: Contact) -> Result<Responder> {
        let responder = Responder::new(self.load().size);
        let tally = responder.shared_tally().clone();
        self.channel.send(&Event::Ready(contact))?;
        std::thread::spawn(move || {
            while let Ok(Request::ReportUsage) = self.channel.receive() {
                let usage = self.meter.read(tally.get());
                if self.channel.send(&usage.map_or_else(Event::from, Event::Usage)).is_err() {
                    break;
                }
            }
            process::exit(0)
        });
        Ok(responder)
    }

    fn measure(mut self, ends: Ends) -> Result<()> {
        let Request::Connect(contact) = self.channel.receive()? else {
            bail!("no server was named")
        };
        let mut client = (ends.connect)(&mut self, contact)?;
        // With the default timer slack, the kernel would wake an open loop up to 50 µs late.
        set_current_timer_slack(NonZero::new(1))?;
        let (load, duration) = (self.load(), self.setup.job.duration);
        let mut generator = LoadGenerator::new(&mut *client, load);
        if !load.measures_memory() {
            generator.run(duration / 4)?;
        }
        self.channel.send(&Event::WarmedUp)?;

        let Request::Measure = self.channel.receive()? else { bail!("the harness is out of step") };
        let (before, start) = (self.meter.read(generator.sent())?, Instant::now());
        let latencies = generator.run(duration)?;
        let (elapsed, after) = (start.elapsed(), self.meter.read(generator.sent())?);
        let measurement =
            Measurement { latencies: latencies.to_counts(), elapsed, usage: [before, after] };
        self.channel.send(&Event::Measured(Box::new(measurement)))?;
        // The harness has yet to read the server's usage, so the senders must stay open.
        let _ = self.channel.receive::<Request>();
        Ok(())
    }
}
