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

use super::Testbed;
use super::launch::{EndHandle, Launcher, Placement};
use crate::plan::Selection;
use crate::printable::printable;
use crate::report::Output;

const DEFAULT_PORT: u16 = 7462;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How often `serve` checks whether it has been told to stop.
const STOP_CHECK_PERIOD: Timespec = Timespec { tv_sec: 0, tv_nsec: 500_000_000 };

#[derive(clap::Args)]
pub(crate) struct Serve {
    /// Where to wait for `run`. The trials use other ports of that address, chosen by the kernel
    #[arg(long, value_name = "ADDR", default_value_t = ([0, 0, 0, 0], DEFAULT_PORT).into())]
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
    selection: Selection,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    launcher: Launcher,
}

fn placement(side: Side, stream: &TcpStream, cpu: Option<usize>) -> Result<Placement<'static>> {
    stream.set_nodelay(true)?;
    let [local, remote] =
        [stream.local_addr()?, stream.peer_addr()?].map(|it| it.ip().to_canonical());
    Ok(Placement { side, local, remote, cpu, namespace: None })
}

fn is_ready(descriptor: PollFd<'_>) -> bool {
    poll(&mut [descriptor], Some(&STOP_CHECK_PERIOD)).is_ok_and(|ready| ready > 0)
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
            if is_ready(PollFd::new(&listener, PollFlags::IN))
                && let Ok((stream, from)) = listener.accept()
                && let Err(error) = self.serve_trial(&stream, &is_stopped)
            {
                eprintln!("amo-bench: {from}: {}", printable(&format!("{error:#}")));
                let _ = Channel::new(stream, None).and_then(|mut it| it.send(&Event::from(error)));
            }
        }
        Ok(())
    }

    /// Serves one trial, until `run` hangs up or the longest time that the trial can take has
    /// passed.
    fn serve_trial(&self, stream: &TcpStream, is_stopped: &AtomicBool) -> Result<()> {
        let job: Job = Channel::new(stream.try_clone()?, Some(CONNECT_TIMEOUT))?.receive()?;
        let placement = placement(Side::Server, stream, self.cpu)?;
        let mut server = self.launcher.spawn(&job, placement, stream.try_clone()?.into())?;
        let deadline = Instant::now() + job.step_timeout() * 3;
        while !is_ready(PollFd::new(stream, PollFlags::RDHUP))
            && !server.has_exited()?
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
            self.host.to_socket_addrs().or_else(|_| (&*self.host, DEFAULT_PORT).to_socket_addrs());
        let addresses = addresses.with_context(|| format!("cannot find {:?}", self.host))?;
        let mut remote = RemoteTestbed { run: self, addresses: addresses.collect() };
        super::measure(&mut remote, &self.selection, &self.output)
    }
}

struct RemoteTestbed<'a> {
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

impl Testbed for RemoteTestbed<'_> {
    fn describe(&self) -> String {
        format!("From this machine to {}{}", self.run.host, self.run.launcher.describe())
    }

    fn start(&mut self, job: &Job, loss: f64) -> Result<[EndHandle; 2]> {
        if loss > 0.0 {
            bail!(Absent("only `compare` drops packets".into()));
        }
        let attempts =
            self.addresses.iter().map(|it| TcpStream::connect_timeout(it, CONNECT_TIMEOUT));
        let mut attempts = attempts.peekable();
        while attempts.len() > 1 && attempts.next_if(Result::is_err).is_some() {}
        let stream = attempts.next().context(Unreachable)?.context(Unreachable)?;
        let placement = placement(Side::Client, &stream, self.run.cpu)?;
        let mut server = EndHandle::new(stream, job, None)?;
        server.channel().send(job)?;
        Ok([self.run.launcher.start_end(job, placement)?, server])
    }
}
