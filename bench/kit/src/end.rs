//! The life of the process at either end of a trial.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::os::fd::AsFd;
use std::process::{self, ExitCode};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use rustix::thread::{CpuSet, sched_setaffinity, set_current_timer_slack};
use serde::{Deserialize, Serialize};

use crate::load::Loader;
use crate::usage::Meter;
use crate::{Channel, Client, Contact, Event, Gauges, Job, Load, Measurement, Order, Responder};

/// Which end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    /// It sends, and measures.
    Client,
    /// It receives, and answers.
    Server,
}

/// What an end is told on its command line, by the harness on its own machine.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    /// The trial.
    pub job: Job,
    /// Which end it is.
    pub side: Side,
    /// Its host's address.
    pub local: IpAddr,
    /// The other end's.
    pub remote: IpAddr,
    /// The one processor for it and all that it starts.
    pub cpu: Option<usize>,
    /// Further settings for amo's daemon, as `KEY=VALUE`.
    pub settings: Vec<String>,
}

/// A system's two halves.
#[derive(Clone, Copy)]
pub struct Ends {
    /// Calls [`End::ready`], and answers until the process ends.
    pub serve: fn(End) -> Result<()>,
    /// Reaches the server.
    pub connect: fn(&mut End, Contact) -> Result<Box<dyn Client>>,
}

/// This process, as a system sees it. The harness kills it when the trial is over, and removes
/// its temporary directory.
pub struct End {
    /// What it was told.
    pub setup: Setup,
    meter: Meter,
    channel: Channel,
}

fn channel() -> Result<Channel> {
    Channel::new(io::stdin().as_fd().try_clone_to_owned()?, None)
}

impl End {
    /// Is one end of a trial. `setup` is JSON, and standard input is the socket to the harness.
    pub fn main(setup: &str, find: impl FnOnce(&str) -> Option<Ends>) -> ExitCode {
        let Err(error) = Self::run(setup, find) else { return ExitCode::SUCCESS };
        let event = Event::from(error);
        if channel().and_then(|mut channel| channel.say(&event)).is_err() {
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
        let end = Self { setup, meter: Meter::default(), channel: channel()? };
        match end.setup.side {
            Side::Server => (ends.serve)(end),
            Side::Client => end.measure(ends),
        }
    }

    /// The traffic.
    pub fn load(&self) -> Load {
        self.setup.job.load
    }

    /// An address on this host.
    pub fn here(&self, port: u16) -> SocketAddr {
        (self.setup.local, port).into()
    }

    /// An address on the other.
    pub fn there(&self, port: u16) -> SocketAddr {
        (self.setup.remote, port).into()
    }

    /// Counts the processor time of a daemon, a driver or a broker as this end's.
    pub fn charge(&mut self, process: u32) {
        self.meter.helpers.push(process);
    }

    /// Names where an amo daemon's figures are read.
    pub fn gauge(&mut self, gauge: impl Fn() -> Result<Gauges> + Send + 'static) {
        self.meter.gauge = Some(Box::new(gauge));
    }

    /// Says that the server is ready. The process ends when the harness hangs up.
    pub fn ready(mut self, contact: Contact) -> Result<Responder> {
        let responder = Responder::new(self.load().size);
        let tally = responder.shared.clone();
        self.channel.say(&Event::Ready(contact))?;
        std::thread::spawn(move || {
            while let Ok(Order::Account) = self.channel.hear() {
                let usage = self.meter.read(tally.get());
                if self.channel.say(&usage.map_or_else(Event::from, Event::Usage)).is_err() {
                    break;
                }
            }
            process::exit(0)
        });
        Ok(responder)
    }

    fn measure(mut self, ends: Ends) -> Result<()> {
        let Order::Connect(contact) = self.channel.hear()? else { bail!("no server was named") };
        let mut client = (ends.connect)(&mut self, contact)?;
        // Or the kernel would wake an open loop up to 50 µs late.
        set_current_timer_slack(NonZero::new(1))?;
        let (load, duration) = (self.load(), self.setup.job.duration);
        let mut loader = Loader::new(&mut *client, load);
        if !load.is_for_memory() {
            loader.run(duration / 4)?;
        }
        self.channel.say(&Event::Warm)?;

        let Order::Measure = self.channel.hear()? else { bail!("the harness is out of step") };
        let (before, start) = (self.meter.read(loader.sent())?, Instant::now());
        let latencies = loader.run(duration)?;
        let (elapsed, after) = (start.elapsed(), self.meter.read(loader.sent())?);
        let measurement =
            Measurement { latencies: latencies.to_counts(), elapsed, usage: [before, after] };
        self.channel.say(&Event::Measured(Box::new(measurement)))?;
        // The server is yet to be asked what it holds, so the senders must stay.
        let _ = self.channel.hear::<Order>();
        Ok(())
    }
}
