//! Starting a node's threads, and stopping them.

use std::net::TcpListener;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use amo_config::Config;
use amo_proto::{Admission, Stamp};
use anyhow::{Context, Result, bail};
use crossbeam_channel::RecvTimeoutError;
use parking_lot::Mutex;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::identity::{self, StateDir};
use super::resolver::{self, Resolver};
use super::{Ids, Node, Secured, Usage, random};
use crate::backend::{self, Bound, Sockets};
use crate::clock;
use crate::metrics::{self, Exporter};
use crate::shard::{Command, Mailbox, Shard};
use crate::streams::{self, Post};

/// A node whose threads run until this is dropped.
pub(crate) struct Running {
    pub(crate) node: Arc<Node>,
    pub(crate) backend: &'static str,
    threads: Vec<JoinHandle<()>>,
    /// Dropped to stop the thread that keeps `high`.
    stop: Option<crossbeam_channel::Sender<()>>,
    exporter: Option<Exporter>,
    pub(crate) streams: Option<streams::Thread>,
    /// Their locks are held until every shard has ended.
    _bound: Bound,
    state: Option<Arc<Mutex<StateDir>>>,
}

impl Running {
    pub(crate) fn start(config: Config) -> Result<Self> {
        let streams = config.state_dir.as_deref().map(Post::new).transpose()?;
        let (mut this, sockets) = Self::prepare(config, streams)?;
        // The shards obey its attachments first, so they never turn a stream away.
        this.streams = streams::Thread::start(&this.node)?;
        for (index, sockets) in sockets.into_iter().enumerate() {
            this.backend = this.start_shard(index, sockets)?;
        }
        Ok(this)
    }

    /// Starts everything but the shards, and returns the sockets of each.
    pub(crate) fn prepare(config: Config, streams: Option<Post>) -> Result<(Self, Vec<Sockets>)> {
        let Secured { keys, policy } = Secured::load(&config)?;
        let cpus = choose_cpus(&config)?;
        let admission = config.params.admission;
        let state =
            config.state_dir.as_deref().map(|path| StateDir::open(path, admission)).transpose()?;
        let mut bound = backend::bind(&config, cpus.len())?;
        let scrapes = config.metrics.map(metrics::bind).transpose()?;
        let (resolver, lookups) = Resolver::new();
        let node = Arc::new(Node {
            id: state
                .as_ref()
                .map_or_else(|| identity::derive(&bound.addresses, admission), |state| state.node),
            // The locks are held, so this node's last run is over.
            start: bound.claimed_at,
            high: state.as_ref().map_or(Stamp(0), |state| state.high),
            addresses: bound.addresses.clone(),
            xdp: bound.xdp.as_ref().map(|attached| attached.status.clone()),
            metrics: scrapes.as_deref().map(TcpListener::local_addr).transpose()?,
            mailboxes: cpus.iter().map(|_| Mailbox::new()).collect::<Result<_, _>>()?,
            cpus,
            first_lane: random() as u8,
            ids: Ids::default(),
            resolver,
            usage: Usage::default(),
            streams,
            policy: Mutex::new(Arc::new(policy)),
            keys: 0.into(),
            config,
        });
        // A shard obeys its mail before it reads a datagram, so it never reads one without keys.
        node.set_keys(&keys);
        let (sockets, state) =
            (std::mem::take(&mut bound.sockets), state.map(|state| Arc::new(Mutex::new(state))));
        let exporter = scrapes.map(|it| Exporter::start(node.clone(), it)).transpose()?;
        let mut this = Self {
            node,
            backend: "",
            threads: Vec::new(),
            stop: None,
            exporter,
            streams: None,
            _bound: bound,
            state,
        };
        this.spawn("amo-resolver".into(), move |node| resolver::dispatch(&node, &lookups))?;
        if let Some(state) = this.state.clone().filter(|_| admission == Admission::Clock) {
            this.keep_high(state)?;
        }
        Ok((this, sockets))
    }

    fn spawn(&mut self, name: String, body: impl FnOnce(Arc<Node>) + Send + 'static) -> Result<()> {
        let node = self.node.clone();
        self.threads.push(
            thread::Builder::new()
                .name(name)
                .spawn(|| body(node))
                .context("cannot start a thread")?,
        );
        Ok(())
    }

    /// Returns the name of its backend.
    fn start_shard(&mut self, index: usize, sockets: Sockets) -> Result<&'static str> {
        let (report, started) = crossbeam_channel::bounded(1);
        self.spawn(format!("amo-shard-{index}"), move |node| {
            if let Err(error) = pin(node.cpus[index]) {
                tracing::warn!(%error, shard = index, "cannot pin a shard");
            }
            match Shard::new(node, index, sockets) {
                Ok(mut shard) => {
                    let _ = report.send(Ok(shard.backend()));
                    shard.run().expect("the kernel refused a call that cannot fail");
                }
                Err(error) => drop(report.send(Err(error))),
            }
        })?;
        started.recv()?
    }

    /// Writes Lampson's `high` ahead of the clock, so that no request waits for the disk.
    fn keep_high(&mut self, state: Arc<Mutex<StateDir>>) -> Result<()> {
        let raise = move |node: &Node| {
            let mut state = state.lock();
            state.store(node.config.params.high_at(clock::wall()))?;
            node.tell_all(|| Command::High(state.high));
            std::io::Result::Ok(())
        };
        raise(&self.node).context("cannot write to the state directory")?;
        let (stop, stopped) = crossbeam_channel::bounded(0);
        self.stop = Some(stop);
        self.spawn("amo-high".into(), move |node| {
            while stopped.recv_timeout((node.config.params.clock_lead / 2).into()) == Err(RecvTimeoutError::Timeout) {
                if let Err(error) = raise(&node) {
                    tracing::error!(%error, "cannot write `high`, so new connections will soon go unanswered");
                }
            }
        })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        (self.exporter, self.streams) = (None, None);
        self.node.tell_all(|| Command::Stop);
        self.node.resolver.stop();
        self.stop = None;
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

/// Keeps this thread, and any that it starts, on one processor.
pub fn pin(cpu: usize) -> std::io::Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu);
    Ok(sched_setaffinity(None, &set)?)
}

/// The processors that this thread may use.
pub fn allowed_cpus() -> Result<Vec<usize>> {
    let set = sched_getaffinity(None).context("cannot read this process's processors")?;
    Ok((0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect())
}

/// Each shard's processor. By default half of those allowed, up to four, are used: the last ones.
pub(crate) fn choose_cpus(config: &Config) -> Result<Vec<usize>> {
    let mut allowed = allowed_cpus()?;
    if let Some(cpu) = config.cpus.iter().find(|cpu| !allowed.contains(cpu)) {
        bail!("cpus names processor {cpu}, and this process may use only {allowed:?}");
    }
    allowed.reverse();
    let (cpus, shards) = match config.cpus.len() {
        0 => (&allowed, (allowed.len() / 2).clamp(1, 4)),
        listed => (&config.cpus, listed),
    };
    Ok(cpus.iter().copied().cycle().take(config.shards.unwrap_or(shards)).collect())
}
