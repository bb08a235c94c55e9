//! The thread that follows the kernel: it keeps the program's targets and the shards' hops true.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};

use super::bpf::Map;
use super::buffers::MAX_FRAME;
use super::frame::{ETHERNET, Headers};
use super::hops::{Answer, Ends, Hop, Table};
use super::kernel::{Interface, Kernel};
use super::program::{self, TARGET, Target};

/// How many pairs of an address and a port the program knows. Any more are served by the sockets.
pub(super) const MAX_TARGETS: usize = 1024;
/// The rest after going over every path, so that a storm of route changes is taken in batches.
const PAUSE: Duration = Duration::from_millis(10);

pub(super) struct Watcher {
    pub(super) kernel: Kernel,
    pub(super) interface: Interface,
    pub(super) listen: Vec<SocketAddr>,
    pub(super) ecn: bool,
    pub(super) table: Arc<Table>,
    pub(super) map: Map<TARGET>,
    /// What the map holds.
    pub(super) targets: BTreeSet<Target>,
}

/// The thread runs until this is dropped.
pub(super) struct Watching {
    table: Arc<Table>,
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Watcher {
    pub(super) fn start(mut self) -> io::Result<Watching> {
        self.update_targets()?;
        if self.targets.is_empty() {
            tracing::warn!(
                interface = ?self.interface.name,
                listen = ?self.listen,
                "xdp receives nothing, since no address that is listened on is the interface's"
            );
        }
        let (table, is_stopping) = (self.table.clone(), Arc::new(AtomicBool::new(false)));
        let stop = is_stopping.clone();
        let thread = thread::Builder::new().name("amo-routes".into()).spawn(move || {
            while !stop.load(Acquire) {
                self.turn();
            }
        })?;
        Ok(Watching { table, is_stopping, thread: Some(thread) })
    }

    fn turn(&mut self) {
        let (news, bell) = (&self.kernel, &self.table.bell);
        let _ =
            poll(&mut [PollFd::new(news, PollFlags::IN), PollFd::new(bell, PollFlags::IN)], None);
        let _ = rustix::io::read(bell, &mut [0; 8]);
        let changes = self.kernel.changes(self.interface.index);
        if changes.interface {
            self.update_interface();
        }
        let mut paths = self.table.take_unanswered();
        if changes.routes {
            paths = self.table.select(|_| true);
        } else if !changes.neighbours.is_empty() {
            let changed = BTreeSet::from_iter(changes.neighbours);
            paths.extend(
                self.table.select(|it| it.neighbour.is_some_and(|ip| changed.contains(&ip))),
            );
        }
        for &ends in &paths {
            let answer = self.look_up(ends);
            self.table.answer(ends, answer);
        }
        if changes.routes && !paths.is_empty() {
            thread::sleep(PAUSE);
        }
    }

    fn update_interface(&mut self) {
        match self.kernel.interface(self.interface.index) {
            Ok(interface) => self.interface = interface,
            Err(error) if self.interface.mac.take().is_some() => {
                let interface = &self.interface.name;
                tracing::warn!(?interface, %error, "xdp has lost its interface, so the sockets carry everything until a restart");
            }
            Err(_) => {}
        }
        if let Err(error) = self.update_targets() {
            tracing::warn!(%error, "xdp cannot follow the interface's addresses");
        }
    }

    fn update_targets(&mut self) -> io::Result<()> {
        let mut wanted = BTreeSet::new();
        if let Some(mac) = self.interface.mac {
            for ip in self.kernel.addresses(&self.interface)? {
                let covers = |listen: &&SocketAddr| {
                    listen.ip() == ip
                        || (listen.ip().is_unspecified() && listen.is_ipv4() == ip.is_ipv4())
                };
                let ports = self.listen.iter().filter(covers).map(SocketAddr::port);
                wanted.extend(ports.map(|port| program::target(mac, (ip, port).into())));
            }
        }
        self.targets.retain(|target| wanted.contains(target) || self.map.remove(target).is_err());
        for target in wanted {
            if self.targets.len() < MAX_TARGETS && !self.targets.contains(&target) {
                self.map.insert(&target, 1)?;
                self.targets.insert(target);
            }
        }
        Ok(())
    }

    fn look_up(&mut self, (from, to): Ends) -> Answer {
        let Interface { index, mac: Some(mac), mtu, is_up: true, .. } = self.interface else {
            return Answer::default();
        };
        let Some(route) = self.kernel.route(index, from, to) else { return Answer::default() };
        let neighbour = self.kernel.neighbour(index, route.neighbour);
        let hop = neighbour.as_ref().and_then(|neighbour| {
            let from = (mac, (route.source, from.port()).into());
            let headers = Headers::new(from, (neighbour.mac, to), self.ecn)?;
            let max_payload = MAX_FRAME.min(ETHERNET + mtu).checked_sub(headers.len())?;
            Some(Hop { headers, max_payload })
        });
        let wants_traffic = neighbour.is_some_and(|neighbour| neighbour.is_stale);
        Answer { hop, neighbour: Some(route.neighbour), wants_traffic }
    }
}

impl Drop for Watching {
    fn drop(&mut self) {
        self.is_stopping.store(true, Release);
        self.table.ring();
        self.thread.take().map(JoinHandle::join);
    }
}
