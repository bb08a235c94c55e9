//! Starting a node's threads, and stopping them.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use amo_config::{Config, key_file};
use amo_proto::Admission;
use amo_status::Counter;
use anyhow::{Context, Result};
use crossbeam_channel::RecvTimeoutError;
use parking_lot::Mutex;

use crate::backend::{self, Bound, Sockets};
use crate::clock;
use crate::cpus::{choose_cpus, pin};
use crate::identity::StateDir;
use crate::mailbox::Command;
use crate::node::Node;
use crate::node::resolver;
use crate::policy::Policy;
use crate::shard::Shard;
use crate::stream_service::StreamService;

/// What the program around a node adds to it.
pub struct Extensions {
    /// The durable streams, if the program has them.
    pub streams: Option<Arc<dyn StreamService>>,
    /// Gives the program's own totals, for the status.
    pub counters: fn() -> Vec<Counter>,
}

/// Owns a node's threads, ports and state directory. The threads run until this is dropped.
pub struct NodeRuntime {
    node: Arc<Node>,
    threads: Vec<JoinHandle<()>>,
    /// Dropped to stop the thread that writes `high`.
    stop_high_writer: Option<crossbeam_channel::Sender<()>>,
    /// The ports. Their locks are held until every shard has ended.
    bound: Bound,
    state: Option<Arc<Mutex<StateDir>>>,
}

impl NodeRuntime {
    /// Starts everything but the shards. Then call [`start_shards`](Self::start_shards) or
    /// [`local_shard`](Self::local_shard), once.
    pub fn prepare(config: Config, extensions: Extensions) -> Result<Self> {
        let keys = config.key_file.as_deref().map(key_file::load).transpose()?.unwrap_or_default();
        let policy = Policy::new(&config)?;
        let cpus = choose_cpus(&config)?;
        let admission = config.params.admission;
        let state =
            config.state_dir.as_deref().map(|path| StateDir::open(path, admission)).transpose()?;
        let bound = backend::bind(&config, cpus.len())?;
        let Extensions { streams, counters } = extensions;
        let node = Node::new(config, policy, cpus, &bound, state.as_ref(), streams, counters)?;
        let node = Arc::new(node);
        // A shard runs its commands before it reads a datagram, so it never reads one without keys.
        node.set_keys(&keys);
        let state = state.map(|state| Arc::new(Mutex::new(state)));
        let mut this = Self { node, threads: Vec::new(), stop_high_writer: None, bound, state };
        this.spawn("amo-resolver".into(), |node| resolver::dispatch(&node))?;
        if let Some(state) = this.state.clone().filter(|_| admission == Admission::Clock) {
            this.start_high_writer(state)?;
        }
        Ok(this)
    }

    /// The state that the node's threads share.
    pub fn node(&self) -> &Arc<Node> {
        &self.node
    }

    /// Starts a pinned thread for each shard. Returns the name of their backend.
    pub fn start_shards(&mut self) -> Result<&'static str> {
        let mut sockets = std::mem::take(&mut self.bound.sockets).into_iter().enumerate();
        sockets.try_fold("", |_, (index, sockets)| self.start_shard(index, sockets))
    }

    /// Makes the node's one shard, for the calling thread to run a step at a time.
    pub fn local_shard(&mut self) -> Result<Shard> {
        Shard::new(self.node.clone(), 0, self.bound.sockets.remove(0))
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

    /// Starts one shard's thread. Returns the name of its backend.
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
    fn start_high_writer(&mut self, state: Arc<Mutex<StateDir>>) -> Result<()> {
        let raise = move |node: &Node| {
            let mut state = state.lock();
            state.store(node.config.params.high_at(clock::wall()))?;
            node.broadcast(|| Command::High(state.high()));
            std::io::Result::Ok(())
        };
        raise(&self.node).context("cannot write to the state directory")?;
        let (stop, stopped) = crossbeam_channel::bounded(0);
        self.stop_high_writer = Some(stop);
        self.spawn("amo-high".into(), move |node| {
            while stopped.recv_timeout((node.config.params.clock_lead / 2).into()) == Err(RecvTimeoutError::Timeout) {
                if let Err(error) = raise(&node) {
                    tracing::error!(%error, "cannot write `high`, so new connections will soon go unanswered");
                }
            }
        })
    }
}

impl Drop for NodeRuntime {
    fn drop(&mut self) {
        self.node.broadcast(|| Command::Stop);
        self.node.resolver.stop();
        self.stop_high_writer = None;
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
