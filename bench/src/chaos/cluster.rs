//! The processes of a run. Each has a seat, which a new process takes when it is killed.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use amo_daemon::lab::{Daemon, Lan, Process};
use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempPath;

use super::Plan;
use super::history::{Entry, Journal, has_entries};
use super::listener::service_name;
use super::runtime::{Api, Python};
use super::writer::STORED_PER_USER;

pub(super) const HOSTS: usize = 2;
/// The host of each service. After those that every sender uses, each host has a slow one.
const SERVICES: [usize; 5] = [0, 1, 1, 0, 1];
const COMMON_SERVICES: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Daemon {
        host: usize,
    },
    Listener {
        service: usize,
    },
    Sender {
        host: usize,
    },
    /// A sender that is stopped and never killed, so that no death excuses a wait that hangs.
    LastingSender {
        host: usize,
        api: Api,
    },
    /// The writer of a durable stream. It is never killed either.
    Writer {
        host: usize,
        service: usize,
        api: Api,
    },
}

/// A daemon's seat is its host. Service 2 has two listeners. Where a seat names no
/// [`Api`], its processes take them in turn.
pub(super) const SEATS: [Role; 17] = [
    Role::Daemon { host: 0 },
    Role::Daemon { host: 1 },
    Role::Listener { service: 0 },
    Role::Listener { service: 1 },
    Role::Listener { service: 2 },
    Role::Listener { service: 2 },
    Role::Listener { service: 3 },
    Role::Listener { service: 4 },
    Role::Sender { host: 0 },
    Role::Sender { host: 0 },
    Role::Sender { host: 1 },
    Role::Sender { host: 1 },
    Role::LastingSender { host: 0, api: Api::Tokio },
    Role::LastingSender { host: 1, api: Api::Tokio },
    Role::LastingSender { host: 1, api: Api::Asyncio },
    Role::Writer { host: 0, service: 1, api: Api::Blocking },
    Role::Writer { host: 1, service: 0, api: Api::Tokio },
];

/// Only a run that is failing waits this long.
const PATIENCE: Duration = Duration::from_secs(30);

/// The fields of a shard's status that count its state.
const STATE: [&str; 6] = [
    "senders",
    "outgoing_connections",
    "incoming_connections",
    "cache_entries",
    "spare_ids",
    "links",
];

impl Role {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Daemon { .. } => "daemon",
            Self::Listener { .. } => "listener",
            Self::Sender { .. } | Self::LastingSender { .. } => "sender",
            Self::Writer { .. } => "writer",
        }
    }

    pub(super) fn may_be_killed(self) -> bool {
        !matches!(self, Self::LastingSender { .. } | Self::Writer { .. })
    }
}

/// Small rings and buffers, so that they fill, and short ages, so that state goes within a run.
fn daemon_arguments(plan: &Plan) -> Vec<String> {
    let wait = plan.wait.as_millis();
    let mut settings = vec![
        format!("admission={}", plan.admission),
        format!("guard={}", plan.guard),
        format!("wait={wait}ms"),
        format!("cache_age={}ms", wait * 2),
        format!("clock_delay={wait}ms"),
        format!("clock_lead={}ms", wait * 2),
        format!("stored_per_user={STORED_PER_USER}"),
    ];
    let fixed = "shards=2 state_dir=state spin=10us ring_size=16KiB max_message=128KiB \
        send_buffer=64KiB receive_buffer=64KiB reply_buffer=64KiB initial_rtt=10ms \
        startup_grace=200ms clock_skew=10ms drain_time=200ms";
    settings.extend(fixed.split(' ').map(String::from));
    settings.extend((plan.guard == "block").then(|| "packet_lifetime=25ms".into()));
    settings.extend(plan.set.iter().cloned());
    settings.into_iter().flat_map(|setting| ["--set".into(), setting]).collect()
}

/// A loopback address that only this run uses, so that nobody takes the port of a daemon that is
/// down. A pid has 22 bits.
fn own_address(host: usize) -> SocketAddr {
    let [_, a, b, c] = std::process::id().to_be_bytes();
    ([127, 64 | a, b, c], 17461 + host as u16).into()
}

pub(super) struct Cluster<'a> {
    program: PathBuf,
    python: Option<Python>,
    journal: &'a Journal,
    directory: PathBuf,
    plant_duplicate: bool,
    daemons: Vec<Daemon>,
    key: Option<TempPath>,
    /// By seat.
    clients: BTreeMap<usize, Process>,
    /// The number of the process in each seat, and the last number given.
    numbers: [u64; SEATS.len()],
    started: u64,
    /// How many clients each seat has had.
    generations: [usize; SEATS.len()],
    /// Where the other host reaches each daemon.
    relays: Vec<SocketAddr>,
    /// The last counters seen of each run of a daemon, by its number.
    counters: BTreeMap<u64, BTreeMap<String, u64>>,
    rng: Rng,
}

impl<'a> Cluster<'a> {
    /// Starts the daemons.
    pub(super) fn start(
        plan: &Plan,
        directory: &Path,
        journal: &'a Journal,
        python: Option<Python>,
        rng: Rng,
    ) -> Result<Self> {
        let mut this = Self {
            program: std::env::current_exe()?,
            python,
            journal,
            directory: directory.into(),
            plant_duplicate: plan.plant_duplicate,
            daemons: Vec::new(),
            key: plan.key.then(Daemon::key_file).transpose()?,
            clients: BTreeMap::new(),
            numbers: [0; SEATS.len()],
            started: 0,
            generations: [0; SEATS.len()],
            relays: Vec::new(),
            counters: BTreeMap::new(),
            rng,
        };
        let mut arguments = daemon_arguments(plan);
        arguments.extend(this.key.iter().map(|key| format!("--key-file={}", key.display())));
        let backends = plan.backend.split(',');
        let lan = backends.clone().any(|name| name == "xdp").then(Lan::enter).transpose()?;
        for (host, backend) in (0..HOSTS).zip(backends.cycle()) {
            let (namespace, ip) = lan.as_ref().map(Lan::host).transpose()?.unzip();
            let address = ip.map_or(own_address(host), |ip| (ip, 7461).into()).to_string();
            let own = ["--listen", &address, "--backend", backend, "--set", "xdp.interface=eth0"];
            let arguments = arguments.iter().map(String::as_str).chain(own);
            let program = this.program.clone();
            let amod = move || {
                let mut command =
                    namespace.as_ref().map_or(Command::new(&program), |it| it.command(&program));
                command.arg("amod");
                command
            };
            this.daemons.push(Daemon::start(amod, &arguments.collect::<Vec<_>>())?);
            this.number(host);
            ensure!(this.status(host)?["encrypted"] == plan.key, "a daemon ignored --key");
        }
        Ok(this)
    }

    pub(super) fn addresses(&self) -> Vec<SocketAddr> {
        self.daemons.iter().map(Daemon::address).collect()
    }

    pub(super) fn start_clients(&mut self, relays: Vec<SocketAddr>) -> Result<()> {
        self.relays = relays;
        seats("listener").try_for_each(|seat| self.replace(seat))?;
        self.await_listeners()?;
        sending_seats().try_for_each(|seat| self.replace(seat))?;
        for seat in sending_seats() {
            let has_begun = self.wait(|this| {
                let number = this.occupant(seat)?.1;
                Ok(has_entries(&this.directory, number))
            })?;
            ensure!(has_begun, "{} {} sends nothing", SEATS[seat].name(), self.numbers[seat]);
        }
        Ok(())
    }

    fn number(&mut self, seat: usize) -> u64 {
        self.started += 1;
        self.numbers[seat] = self.started;
        self.started
    }

    /// The process in a seat, and its number. It is an error if it has ended by itself.
    pub(super) fn occupant(&mut self, seat: usize) -> Result<(&mut Process, u64)> {
        let number = self.numbers[seat];
        let process = self.clients.get_mut(&seat);
        let process = process.unwrap_or_else(|| &mut self.daemons[seat].process);
        if let Some(status) = process.try_wait()? {
            bail!("{} {number} ended by itself ({status})", SEATS[seat].name());
        }
        Ok((process, number))
    }

    /// Starts a process in a seat that has none.
    pub(super) fn replace(&mut self, seat: usize) -> Result<()> {
        let (number, role) = (self.number(seat), SEATS[seat]);
        let (host, mut arguments): (usize, Vec<String>) = match role {
            Role::Daemon { host } => return self.daemons[host].restart(),
            Role::Listener { service } => {
                let place = [format!("--service={service}"), format!("--reader={seat}")];
                (SERVICES[service], ["listen".into()].into_iter().chain(place).collect())
            }
            Role::Sender { host } | Role::LastingSender { host, .. } => {
                let addresses = (0..COMMON_SERVICES).map(|service| self.address(host, service));
                (host, ["send".into()].into_iter().chain(addresses).collect())
            }
            Role::Writer { host, service, .. } => (
                host,
                vec!["write".into(), self.address(host, service), format!("--service={service}")],
            ),
        };
        let api = self.next_api(seat);
        self.journal.note(Entry::Started { role: role.name().into(), process: number, api })?;
        arguments.extend(match (role, api) {
            (Role::Listener { service: COMMON_SERVICES.. }, _) => Some("--slow".into()),
            (Role::LastingSender { .. }, Api::Tokio) => {
                Some(format!("--slow-service={}", COMMON_SERVICES + host))
            }
            (Role::Sender { .. }, Api::Blocking) => {
                self.plant_duplicate.then(|| "--plant-duplicate".into())
            }
            _ => None,
        });
        let mut command = self.client_command(api, &arguments);
        let log = self.directory.join("clients.log");
        command
            .args([format!("--process={number}"), format!("--seed={}", self.rng.u64(..))])
            .arg("--directory")
            .arg(&self.directory)
            .arg("--socket")
            .arg(self.daemons[host].socket())
            .stdin(Stdio::null())
            .stderr(File::options().create(true).append(true).open(log)?);
        self.clients.insert(seat, Process::spawn(&mut command).context("cannot start a client")?);
        Ok(())
    }

    /// Without Python, tokio takes asyncio's place.
    fn next_api(&mut self, seat: usize) -> Api {
        self.generations[seat] += 1;
        let api = match SEATS[seat] {
            Role::LastingSender { api, .. } | Role::Writer { api, .. } => api,
            Role::Listener { service: COMMON_SERVICES.. } => Api::Blocking,
            _ => [Api::Blocking, Api::Tokio, Api::Asyncio][(seat + self.generations[seat]) % 3],
        };
        if api == Api::Asyncio && self.python.is_none() { Api::Tokio } else { api }
    }

    fn client_command(&self, api: Api, arguments: &[String]) -> Command {
        if let Some(python) = self.python.as_ref().filter(|_| api == Api::Asyncio) {
            let mut command = python.command();
            command.args(arguments);
            return command;
        }
        let mut command = Command::new(&self.program);
        command.arg("chaos").args(arguments).args(["--api", api.name()]);
        command
    }

    /// How a client on `host` reaches a service.
    fn address(&self, host: usize, service: usize) -> String {
        let (home, name) = (SERVICES[service], service_name(service as u64));
        if home == host { format!("/{name}") } else { format!("{}/{name}", self.relays[home]) }
    }

    /// Reads a daemon's status, and keeps its counters, which a kill would lose.
    pub(super) fn status(&mut self, host: usize) -> Result<Value> {
        let number = self.occupant(host)?.1;
        let status = self.daemons[host].status().context("a daemon does not answer")?;
        self.counters.insert(number, serde_json::from_value(status["counters"].clone())?);
        Ok(status)
    }

    /// Returns whether `holds` did in time.
    fn wait(&mut self, mut holds: impl FnMut(&mut Self) -> Result<bool>) -> Result<bool> {
        let deadline = Instant::now() + PATIENCE;
        while !holds(self)? {
            if Instant::now() > deadline {
                return Ok(false);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(true)
    }

    pub(super) fn await_listeners(&mut self) -> Result<()> {
        for (service, host) in SERVICES.into_iter().enumerate() {
            let wanted = SEATS.iter().filter(|&&role| role == Role::Listener { service }).count();
            let name = service_name(service as u64);
            let are_there =
                self.wait(|this| Ok(this.status(host)?["services"][&name] == wanted))?;
            ensure!(are_there, "{name} has not got its {wanted} listeners back");
        }
        Ok(())
    }

    /// Asks a daemon to end, and waits until it has. Returns its number.
    pub(super) fn terminate(&mut self, host: usize) -> Result<u64> {
        let (process, number) = self.occupant(host)?;
        process.signal(Signal::TERM);
        let has_ended = self.wait(|this| Ok(this.daemons[host].process.try_wait()?.is_some()))?;
        let is_clean = has_ended && self.daemons[host].process.wait()?.success();
        ensure!(is_clean, "daemon {number} did not end cleanly on SIGTERM");
        Ok(number)
    }

    /// Waits for the senders and the writers to end. Kills those that do not, and returns their numbers.
    pub(super) fn await_senders(&mut self) -> Result<Vec<u64>> {
        let mut running: Vec<_> = sending_seats().collect();
        self.wait(|this| {
            for seat in std::mem::take(&mut running) {
                let (role, number) = (SEATS[seat].name(), this.numbers[seat]);
                match this.clients.get_mut(&seat).context("a seat is empty")?.try_wait()? {
                    Some(status) => ensure!(status.success(), "{role} {number} failed"),
                    None => running.push(seat),
                }
            }
            Ok(running.is_empty())
        })?;
        self.clients.retain(|seat, _| !running.contains(seat));
        Ok(running.into_iter().map(|seat| self.numbers[seat]).collect())
    }

    /// Waits until the daemons hold no state. Returns how many pieces are left.
    pub(super) fn await_emptiness(&mut self) -> Result<u64> {
        let mut pieces = 0;
        self.wait(|this| {
            pieces = 0;
            for host in 0..HOSTS {
                let shards: Vec<Value> =
                    serde_json::from_value(this.status(host)?["shards"].take())?;
                for count in shards.iter().flat_map(|shard| STATE.map(|field| &shard[field])) {
                    pieces += count.as_u64().context("a daemon's status lacks a field")?;
                }
            }
            Ok(pieces == 0)
        })?;
        Ok(pieces)
    }

    /// Checks that the listeners still run. Returns the totals of the daemons' counters.
    pub(super) fn finish(&mut self) -> Result<BTreeMap<String, u64>> {
        seats("listener").try_for_each(|seat| self.occupant(seat).map(drop))?;
        let mut totals = BTreeMap::new();
        for (name, count) in std::mem::take(&mut self.counters).into_values().flatten() {
            *totals.entry(name).or_default() += count;
        }
        Ok(totals)
    }
}

fn seats(role: &str) -> impl Iterator<Item = usize> {
    (0..SEATS.len()).filter(move |&seat| SEATS[seat].name() == role)
}

fn sending_seats() -> impl Iterator<Item = usize> {
    seats("sender").chain(seats("writer"))
}

impl Drop for Cluster<'_> {
    fn drop(&mut self) {
        for (host, daemon) in self.daemons.iter().enumerate() {
            let _ = fs::write(self.directory.join(format!("daemon{host}.log")), daemon.log());
        }
    }
}
