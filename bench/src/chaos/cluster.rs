//! The processes of a run. Each has a slot, and when it is killed a new process takes that slot.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use amo_rig::{Daemon, Lan, Process};
use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempPath;

use super::Plan;
use super::history::{Entry, HistoryWriter, has_entries};
use super::listener::service_name;
use super::runtime::{Api, Python};
use super::writer::STORED_PER_USER;

pub(super) const HOSTS: usize = 2;
/// The host of each service. Every sender uses the first `COMMON_SERVICES`. After those, each host
/// has one slow service.
const SERVICE_HOSTS: [usize; 5] = [0, 1, 1, 0, 1];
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
    /// A sender that may be stopped but is never killed, so that its death cannot hide a wait that
    /// hangs.
    SurvivingSender {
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

/// The role of each slot. A daemon's slot number is its host number. Service 2 has two listeners.
/// Where a role names no [`Api`], the slot's successive processes use each one in turn.
pub(super) const SLOTS: [Role; 17] = [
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
    Role::SurvivingSender { host: 0, api: Api::Tokio },
    Role::SurvivingSender { host: 1, api: Api::Tokio },
    Role::SurvivingSender { host: 1, api: Api::Asyncio },
    Role::Writer { host: 0, service: 1, api: Api::Blocking },
    Role::Writer { host: 1, service: 0, api: Api::Tokio },
];

/// How long the controller waits for a condition. Only a failing run waits this long.
const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

/// The fields of a shard's status that count its state.
const STATE_FIELDS: [&str; 6] = [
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
            Self::Sender { .. } | Self::SurvivingSender { .. } => "sender",
            Self::Writer { .. } => "writer",
        }
    }

    pub(super) fn may_be_killed(self) -> bool {
        !matches!(self, Self::SurvivingSender { .. } | Self::Writer { .. })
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

/// Owns the daemons and the client processes. The controller starts and ends the run through it,
/// and the storm uses it to kill and replace processes.
pub(super) struct Cluster<'a> {
    program: PathBuf,
    python: Option<Python>,
    history: &'a HistoryWriter,
    directory: PathBuf,
    plant_duplicate: bool,
    daemons: Vec<Daemon>,
    key: Option<TempPath>,
    /// The client processes, by slot.
    clients: BTreeMap<usize, Process>,
    /// The number of the process in each slot, and the last number given.
    numbers: [u64; SLOTS.len()],
    started: u64,
    /// How many clients each slot has had.
    generations: [usize; SLOTS.len()],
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
        history: &'a HistoryWriter,
        python: Option<Python>,
        rng: Rng,
    ) -> Result<Self> {
        let mut this = Self {
            program: std::env::current_exe()?,
            python,
            history,
            directory: directory.into(),
            plant_duplicate: plan.plant_duplicate,
            daemons: Vec::new(),
            key: plan.key.then(Daemon::key_file).transpose()?,
            clients: BTreeMap::new(),
            numbers: [0; SLOTS.len()],
            started: 0,
            generations: [0; SLOTS.len()],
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
            this.assign_number(host);
            ensure!(this.status(host)?["encrypted"] == plan.key, "a daemon ignored --key");
        }
        Ok(this)
    }

    pub(super) fn addresses(&self) -> Vec<SocketAddr> {
        self.daemons.iter().map(Daemon::address).collect()
    }

    pub(super) fn start_clients(&mut self, relays: Vec<SocketAddr>) -> Result<()> {
        self.relays = relays;
        slots("listener").try_for_each(|slot| self.replace(slot))?;
        self.await_listeners()?;
        sending_slots().try_for_each(|slot| self.replace(slot))?;
        for slot in sending_slots() {
            let has_sent = self.wait(|this| {
                let number = this.process_in(slot)?.1;
                Ok(has_entries(&this.directory, number))
            })?;
            ensure!(has_sent, "{} {} sends nothing", SLOTS[slot].name(), self.numbers[slot]);
        }
        Ok(())
    }

    fn assign_number(&mut self, slot: usize) -> u64 {
        self.started += 1;
        self.numbers[slot] = self.started;
        self.started
    }

    /// The process in a slot, and its number. It is an error if it has ended by itself.
    pub(super) fn process_in(&mut self, slot: usize) -> Result<(&mut Process, u64)> {
        let number = self.numbers[slot];
        let process = self.clients.get_mut(&slot);
        let process = process.unwrap_or_else(|| &mut self.daemons[slot].process);
        if let Some(status) = process.try_wait()? {
            bail!("{} {number} ended by itself ({status})", SLOTS[slot].name());
        }
        Ok((process, number))
    }

    /// Starts a process in a slot that has none.
    pub(super) fn replace(&mut self, slot: usize) -> Result<()> {
        let (number, role) = (self.assign_number(slot), SLOTS[slot]);
        let (host, mut arguments): (usize, Vec<String>) = match role {
            Role::Daemon { host } => return self.daemons[host].restart(),
            Role::Listener { service } => {
                let identity = [format!("--service={service}"), format!("--reader={slot}")];
                (SERVICE_HOSTS[service], ["listen".into()].into_iter().chain(identity).collect())
            }
            Role::Sender { host } | Role::SurvivingSender { host, .. } => {
                let addresses = (0..COMMON_SERVICES).map(|service| self.address(host, service));
                (host, ["send".into()].into_iter().chain(addresses).collect())
            }
            Role::Writer { host, service, .. } => (
                host,
                vec!["write".into(), self.address(host, service), format!("--service={service}")],
            ),
        };
        let api = self.next_api(slot);
        self.history.append(Entry::Started { role: role.name().into(), process: number, api })?;
        arguments.extend(match (role, api) {
            (Role::Listener { service: COMMON_SERVICES.. }, _) => Some("--slow".into()),
            (Role::SurvivingSender { .. }, Api::Tokio) => {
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
        self.clients.insert(slot, Process::spawn(&mut command).context("cannot start a client")?);
        Ok(())
    }

    /// Without Python, tokio takes asyncio's place.
    fn next_api(&mut self, slot: usize) -> Api {
        self.generations[slot] += 1;
        let api = match SLOTS[slot] {
            Role::SurvivingSender { api, .. } | Role::Writer { api, .. } => api,
            Role::Listener { service: COMMON_SERVICES.. } => Api::Blocking,
            _ => [Api::Blocking, Api::Tokio, Api::Asyncio][(slot + self.generations[slot]) % 3],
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
        let (home, name) = (SERVICE_HOSTS[service], service_name(service as u64));
        if home == host { format!("/{name}") } else { format!("{}/{name}", self.relays[home]) }
    }

    /// Reads a daemon's status, and keeps its counters, which a kill would lose.
    pub(super) fn status(&mut self, host: usize) -> Result<Value> {
        let number = self.process_in(host)?.1;
        let status = self.daemons[host].status().context("a daemon does not answer")?;
        self.counters.insert(number, serde_json::from_value(status["counters"].clone())?);
        Ok(status)
    }

    /// Polls `condition`, and returns whether it became true in time.
    fn wait(&mut self, mut condition: impl FnMut(&mut Self) -> Result<bool>) -> Result<bool> {
        let deadline = Instant::now() + WAIT_TIMEOUT;
        while !condition(self)? {
            if Instant::now() > deadline {
                return Ok(false);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(true)
    }

    pub(super) fn await_listeners(&mut self) -> Result<()> {
        for (service, host) in SERVICE_HOSTS.into_iter().enumerate() {
            let wanted = SLOTS.iter().filter(|&&role| role == Role::Listener { service }).count();
            let name = service_name(service as u64);
            let are_attached =
                self.wait(|this| Ok(this.status(host)?["services"][&name] == wanted))?;
            ensure!(are_attached, "{name} has not got its {wanted} listeners back");
        }
        Ok(())
    }

    /// Asks a daemon to end, and waits until it has. Returns its number.
    pub(super) fn terminate(&mut self, host: usize) -> Result<u64> {
        let (process, number) = self.process_in(host)?;
        process.signal(Signal::TERM);
        let has_ended = self.wait(|this| Ok(this.daemons[host].process.try_wait()?.is_some()))?;
        let is_clean = has_ended && self.daemons[host].process.wait()?.success();
        ensure!(is_clean, "daemon {number} did not end cleanly on SIGTERM");
        Ok(number)
    }

    /// Waits for the senders and the writers to end. Kills those that do not, and returns their
    /// numbers.
    pub(super) fn await_senders(&mut self) -> Result<Vec<u64>> {
        let mut running: Vec<_> = sending_slots().collect();
        self.wait(|this| {
            for slot in std::mem::take(&mut running) {
                let (role, number) = (SLOTS[slot].name(), this.numbers[slot]);
                match this.clients.get_mut(&slot).context("a seat is empty")?.try_wait()? {
                    Some(status) => ensure!(status.success(), "{role} {number} failed"),
                    None => running.push(slot),
                }
            }
            Ok(running.is_empty())
        })?;
        self.clients.retain(|slot, _| !running.contains(slot));
        Ok(running.into_iter().map(|slot| self.numbers[slot]).collect())
    }

    /// Waits until the daemons hold no state. Returns how many table entries are left.
    pub(super) fn await_no_state(&mut self) -> Result<u64> {
        let mut entries = 0;
        self.wait(|this| {
            entries = 0;
            for host in 0..HOSTS {
                let shards: Vec<Value> =
                    serde_json::from_value(this.status(host)?["shards"].take())?;
                for count in shards.iter().flat_map(|shard| STATE_FIELDS.map(|field| &shard[field]))
                {
                    entries += count.as_u64().context("a daemon's status lacks a field")?;
                }
            }
            Ok(entries == 0)
        })?;
        Ok(entries)
    }

    /// Checks that the listeners still run. Returns the totals of the daemons' counters.
    pub(super) fn finish(&mut self) -> Result<BTreeMap<String, u64>> {
        slots("listener").try_for_each(|slot| self.process_in(slot).map(drop))?;
        let mut totals = BTreeMap::new();
        for (name, count) in std::mem::take(&mut self.counters).into_values().flatten() {
            *totals.entry(name).or_default() += count;
        }
        Ok(totals)
    }
}

fn slots(role: &str) -> impl Iterator<Item = usize> {
    (0..SLOTS.len()).filter(move |&slot| SLOTS[slot].name() == role)
}

fn sending_slots() -> impl Iterator<Item = usize> {
    slots("sender").chain(slots("writer"))
}

impl Drop for Cluster<'_> {
    fn drop(&mut self) {
        for (host, daemon) in self.daemons.iter().enumerate() {
            let _ = fs::write(self.directory.join(format!("daemon{host}.log")), daemon.log());
        }
    }
}
