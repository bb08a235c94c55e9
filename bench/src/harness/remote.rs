//! `serve` and `run`: trials between two machines.
//!
//! For each trial `run` connects and names a [`Job`]. `serve` checks it, and gives the connection
//! to a new server. A job holds a system's name and a few bounded numbers: no path, no command and
//! no setting. The server talks to the address that asked.

use std::net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use amo_bench_kit::{Absent, Channel, Event, Job, Side};
use anyhow::{Context, Result, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::Bed;
use super::launch::{Host, Launcher, Link};
use crate::plan::Choice;
use crate::report::{Output, printable};

const PORT: u16 = 7462;
const GREETING_WAIT: Duration = Duration::from_secs(5);
/// How often `serve` looks whether it has been told to stop.
const TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 500_000_000 };

#[derive(clap::Args)]
pub(crate) struct Serve {
    /// Where to wait for `run`. The trials use other ports of that address, chosen by the kernel
    #[arg(long, value_name = "ADDR", default_value_t = ([0, 0, 0, 0], PORT).into())]
    listen: SocketAddr,
    /// Stop after this long, so that it is not left open
    #[arg(long = "for", value_name = "TIME", default_value = "1h", value_parser = amo_config::parse_duration)]
    lifetime: Duration,
    /// Keep each server, with its daemon, on this processor
    #[arg(long)]
    cpu: Option<usize>,
    #[command(flatten)]
    launcher: Launcher,
}

#[derive(clap::Args)]
pub(crate) struct Run {
    /// The machine that runs `amo-bench serve`, as HOST or HOST:PORT
    host: String,
    /// Keep each client, with its daemon, on this processor
    #[arg(long)]
    cpu: Option<usize>,
    #[command(flatten)]
    choice: Choice,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    launcher: Launcher,
}

fn host(side: Side, stream: &TcpStream, cpu: Option<usize>) -> Result<Host<'static>> {
    stream.set_nodelay(true)?;
    let [local, remote] =
        [stream.local_addr()?, stream.peer_addr()?].map(|it| it.ip().to_canonical());
    Ok(Host { side, local, remote, cpu, namespace: None })
}

fn happens(descriptor: PollFd<'_>) -> bool {
    poll(&mut [descriptor], Some(&TICK)).is_ok_and(|ready| ready > 0)
}

impl Serve {
    pub(crate) fn run(&self) -> Result<()> {
        let (is_stopped, start) = (super::catch_signals()?, Instant::now());
        let listener = TcpListener::bind(self.listen)
            .with_context(|| format!("cannot listen on {}; choose with --listen", self.listen))?;
        println!("serving on {}", listener.local_addr()?);
        eprintln!(
            "amo-bench: this is unauthenticated: for the next {}, anyone who can reach it can \
             load this machine and its network",
            humantime::format_duration(self.lifetime)
        );
        while !is_stopped.load(Relaxed) && start.elapsed() < self.lifetime {
            if happens(PollFd::new(&listener, PollFlags::IN))
                && let Ok((stream, from)) = listener.accept()
                && let Err(error) = self.attend(&stream, &is_stopped)
            {
                eprintln!("amo-bench: {from}: {}", printable(&format!("{error:#}")));
                let _ = Channel::new(stream, None).and_then(|mut it| it.say(&Event::from(error)));
            }
        }
        Ok(())
    }

    /// One trial at a time, until `run` hangs up or has had all the time that the trial can take.
    fn attend(&self, stream: &TcpStream, is_stopped: &AtomicBool) -> Result<()> {
        let job: Job = Channel::new(stream.try_clone()?, Some(GREETING_WAIT))?.hear()?;
        let host = host(Side::Server, stream, self.cpu)?;
        let mut server = self.launcher.spawn(&job, host, stream.try_clone()?.into())?;
        let deadline = Instant::now() + job.patience() * 3;
        while !happens(PollFd::new(stream, PollFlags::RDHUP))
            && server.process.try_wait()?.is_none()
            && !is_stopped.load(Relaxed)
        {
            ensure!(Instant::now() < deadline, "the trial took too long");
        }
        Ok(())
    }
}

impl Run {
    pub(crate) fn run(&self) -> Result<()> {
        let addresses =
            self.host.to_socket_addrs().or_else(|_| (&*self.host, PORT).to_socket_addrs());
        let addresses = addresses.with_context(|| format!("cannot find {:?}", self.host))?;
        let mut remote = Remote { run: self, addresses: addresses.collect() };
        super::measure(&mut remote, &self.choice, &self.output)
    }
}

struct Remote<'a> {
    run: &'a Run,
    addresses: Vec<SocketAddr>,
}

/// The other machine does not answer, so no further trial is tried.
#[derive(Debug)]
pub(super) struct Unreachable;

impl std::fmt::Display for Unreachable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("cannot reach the other machine; start `amo-bench serve` there")
    }
}

impl Bed for Remote<'_> {
    fn describe(&self) -> String {
        format!("From this machine to {}{}", self.run.host, self.run.launcher.describe())
    }

    fn start(&mut self, job: &Job, loss: f64) -> Result<[Link; 2]> {
        if loss > 0.0 {
            bail!(Absent("only `compare` drops packets".into()));
        }
        let tries = self.addresses.iter().map(|it| TcpStream::connect_timeout(it, GREETING_WAIT));
        let mut tries = tries.peekable();
        while tries.len() > 1 && tries.next_if(Result::is_err).is_some() {}
        let stream = tries.next().context(Unreachable)?.context(Unreachable)?;
        let host = host(Side::Client, &stream, self.run.cpu)?;
        let mut server = Link::new(stream, job, None)?;
        server.channel.say(job)?;
        Ok([self.run.launcher.link(job, host)?, server])
    }
}
