//! The thread that follows the kernel: it keeps the program's targets and the next hops current.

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
use super::frame::{ETHERNET, FrameAddress, Headers};
use super::kernel::{Interface, Kernel};
use super::next_hop::{AddressPair, NextHop, NextHopTable, Resolution};
use super::program::{self, TARGET_LEN, Target};

/// How many pairs of an address and a port the program knows. Any more are served by the sockets.
pub(super) const MAX_TARGETS: usize = 1024;
/// The pause after every path has been resolved again, so that route changes are taken in batches.
const ROUTE_CHANGE_PAUSE: Duration = Duration::from_millis(10);

/// Owns the netlink sockets and the program's map of targets. It runs on a thread of its own.
pub(super) struct Watcher {
    kernel: Kernel,
    interface: Interface,
    listen: Vec<SocketAddr>,
    ecn: bool,
    table: Arc<NextHopTable>,
    map: Map<TARGET_LEN>,
    /// What the map holds.
    targets: BTreeSet<Target>,
}

/// The thread runs until this is dropped.
pub(super) struct WatcherThread {
    table: Arc<NextHopTable>,
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Watcher {
    pub(super) fn new(
        kernel: Kernel,
        interface: Interface,
        listen: Vec<SocketAddr>,
        ecn: bool,
        table: Arc<NextHopTable>,
        map: Map<TARGET_LEN>,
    ) -> Self {
        Self { kernel, interface, listen, ecn, table, map, targets: BTreeSet::new() }
    }

    pub(super) fn start(mut self) -> io::Result<WatcherThread> {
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
        Ok(WatcherThread { table, is_stopping, thread: Some(thread) })
    }

    fn turn(&mut self) {
        let (kernel, table) = (&self.kernel, &*self.table);
        let _ = poll(
            &mut [PollFd::new(kernel, PollFlags::IN), PollFd::new(table, PollFlags::IN)],
            None,
        );
        table.clear_wakeup();
        let changes = self.kernel.changes(self.interface.index);
        if changes.interface {
            self.update_interface();
        }
        let mut paths = self.table.take_unresolved();
        if changes.routes {
            paths = self.table.select(|_| true);
        } else if !changes.neighbours.is_empty() {
            let changed = BTreeSet::from_iter(changes.neighbours);
            paths.extend(
                self.table.select(|it| it.neighbour.is_some_and(|ip| changed.contains(&ip))),
            );
        }
        for &pair in &paths {
            let resolution = self.look_up(pair);
            self.table.resolve(pair, resolution);
        }
        if changes.routes && !paths.is_empty() {
            thread::sleep(ROUTE_CHANGE_PAUSE);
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

    fn look_up(&mut self, AddressPair { from, to }: AddressPair) -> Resolution {
        let Interface { index, mac: Some(mac), mtu, is_up: true, .. } = self.interface else {
            return Resolution::default();
        };
        let Some(route) = self.kernel.route(index, from, to) else { return Resolution::default() };
        let neighbour = self.kernel.neighbour(index, route.neighbour);
        let hop = neighbour.as_ref().and_then(|neighbour| {
            let from = FrameAddress { mac, socket: (route.source, from.port()).into() };
            let to = FrameAddress { mac: neighbour.mac, socket: to };
            let headers = Headers::new(from, to, self.ecn)?;
            let max_payload = MAX_FRAME.min(ETHERNET + mtu).checked_sub(headers.len())?;
            Some(NextHop { headers, max_payload })
        });
        let wants_traffic = neighbour.is_some_and(|neighbour| neighbour.is_stale);
        Resolution { hop, neighbour: Some(route.neighbour), wants_traffic }
    }
}

impl Drop for WatcherThread {
    fn drop(&mut self) {
        self.is_stopping.store(true, Release);
        self.table.wake_watcher();
        self.thread.take().map(JoinHandle::join);
    }
}
