//! Setting an interface up, with errors that name what is missing.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amo_config::Config;
use amo_status::XdpStatus;
use anyhow::{Context, Result, anyhow, bail, ensure};
use parking_lot::Mutex;
use rustix::net::xdp::SocketAddrXdpFlags;
use rustix::thread::CapabilitySet;

use super::XdpQueues;
use super::bpf::{self, Map};
use super::buffers::ReceiveBuffers;
use super::kernel::{Interface, Kernel};
use super::mode::{Modes, choose_modes};
use super::next_hop::{NextHopCache, NextHopTable};
use super::program::{self, TARGET_LEN};
use super::socket::{self, Receiver, Transmitter, UnboundSocket};
use super::watcher::{MAX_TARGETS, Watcher, WatcherThread};
use crate::backend::TEARDOWN_TIMEOUT;

/// The most queues that get an AF_XDP socket. Frames on any further queue go to the UDP sockets.
pub(in crate::backend) const MAX_QUEUES: usize = 128;

/// A dead daemon's queue is freed by kernel threads, which on a busy host can wait seconds to run.
const QUEUE_RELEASE_TIMEOUT: Duration = Duration::from_secs(20);

/// The program is on the interface until this is dropped, or the process ends.
pub(crate) struct AttachedProgram {
    pub(crate) status: XdpStatus,
    _link: OwnedFd,
    _sockets: Map<4>,
    _watcher: WatcherThread,
}

/// Attaches the program, and returns each shard's queues. `listen` are the UDP sockets' addresses.
pub(in crate::backend) fn attach(
    config: &Config,
    listen: &[SocketAddr],
    shards: usize,
) -> Result<(AttachedProgram, Vec<XdpQueues>)> {
    let name = config.xdp.interface.as_deref().unwrap_or_default();
    try_attach(config, name, listen, shards).with_context(|| format!("cannot use xdp on {name:?}"))
}

fn try_attach(
    config: &Config,
    name: &str,
    listen: &[SocketAddr],
    shards: usize,
) -> Result<(AttachedProgram, Vec<XdpQueues>)> {
    let mut kernel = Kernel::new().map_err(explain("open a netlink socket", "AF_NETLINK"))?;
    let interface = kernel.interface_named(name).context("check xdp.interface with `ip link`")?;
    ensure!(interface.mac.is_some(), "it is not an Ethernet interface");
    check_capabilities()?;
    let queues = kernel.queues(&interface).min(MAX_QUEUES);
    let targets =
        Map::hashed(MAX_TARGETS).map_err(explain("make a BPF map", "CONFIG_BPF_SYSCALL"))?;
    let sockets =
        Map::of_sockets(queues).map_err(explain("make a BPF map", "CONFIG_XDP_SOCKETS"))?;
    let (modes, buffers) = choose_modes(config, &mut kernel, &interface, queues, shards)?;
    let halves = (0..queues).map(|queue| open(buffers, queue < shards, queues, shards));
    let halves: Vec<_> = halves.collect::<Result<_>>()?;
    let (link, is_native) = link(&interface, modes, &targets, &sockets)?;
    let mut zero_copy = true;
    for (queue, (receiver, _)) in (0u32..).zip(&halves) {
        let modes = if is_native { modes } else { Modes::GENERIC };
        zero_copy &= bind(receiver, interface.index, queue, modes)?;
        sockets.insert(&queue.to_ne_bytes(), receiver.fd() as u32)?;
    }

    let mode = if is_native { "native" } else { "generic" };
    let status = XdpStatus { interface: name.into(), mode: mode.into(), zero_copy, queues };
    tracing::info!("xdp on {status}");
    if queues < shards {
        tracing::info!(queues, shards, "shards share queues; `ethtool -L` can give each its own");
    }
    let table = Arc::new(NextHopTable::new()?);
    let by_shard = assign_to_shards(halves, shards, interface.index, &table);
    let watcher = Watcher::new(kernel, interface, listen.into(), config.params.ecn, table, targets);
    Ok((
        AttachedProgram { status, _link: link, _sockets: sockets, _watcher: watcher.start()? },
        by_shard,
    ))
}

/// Each queue is read by one shard, and each shard sends on one queue.
fn assign_to_shards(
    halves: Vec<(Receiver, Transmitter)>,
    shards: usize,
    interface: u32,
    table: &Arc<NextHopTable>,
) -> Vec<XdpQueues> {
    let (receivers, transmitters): (Vec<_>, Vec<_>) =
        halves.into_iter().map(|(receiver, it)| (receiver, Arc::new(Mutex::new(it)))).unzip();
    let mut by_shard: Vec<_> = (0..shards).map(|_| Vec::new()).collect();
    for (queue, receiver) in receivers.into_iter().enumerate() {
        by_shard[queue % shards].push(receiver);
    }
    let queues = |(receivers, transmitter)| {
        XdpQueues::new(
            interface,
            receivers,
            Arc::clone(transmitter),
            NextHopCache::new(table.clone()),
        )
    };
    by_shard.into_iter().zip(transmitters.iter().cycle()).map(queues).collect()
}

fn check_capabilities() -> Result<()> {
    let held = rustix::thread::capabilities(None)?.effective;
    let needs = [
        ("CAP_NET_RAW", CapabilitySet::NET_RAW),
        ("CAP_NET_ADMIN", CapabilitySet::NET_ADMIN),
        ("CAP_BPF", CapabilitySet::BPF | CapabilitySet::SYS_ADMIN),
    ];
    let lacking: Vec<_> = needs.iter().filter(|it| !held.intersects(it.1)).map(|it| it.0).collect();
    ensure!(
        lacking.is_empty(),
        "this process lacks {}; under systemd, the drop-in xdp.conf grants what it needs",
        lacking.join(" and ")
    );
    Ok(())
}

/// Says what could not be done, and whether the kernel lacks `feature` or something forbids it.
fn explain(what: &str, feature: &str) -> impl FnOnce(io::Error) -> anyhow::Error {
    move |error| {
        let cause = match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => {
                "a seccomp filter, a security module or a user namespace forbids it".into()
            }
            _ => format!("it needs Linux 6.1 with {feature}, and a sandbox that allows that"),
        };
        anyhow!("cannot {what}: {error}; {cause}")
    }
}

fn is_any_of(error: &io::Error, errors: &[i32]) -> bool {
    error.raw_os_error().is_some_and(|errno| errors.contains(&errno))
}

/// Retries on `errors`, since the kernel takes a moment to release what a killed daemon had.
fn retry_during_teardown<T>(
    errors: &[i32],
    mut attempt: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    let deadline = Instant::now() + TEARDOWN_TIMEOUT;
    loop {
        match attempt() {
            Err(error) if is_any_of(&error, errors) && Instant::now() < deadline => {
                std::thread::sleep(TEARDOWN_TIMEOUT / 500);
            }
            result => return result,
        }
    }
}

fn open(
    buffers: ReceiveBuffers,
    does_send: bool,
    queues: usize,
    shards: usize,
) -> Result<(Receiver, Transmitter)> {
    let fd = socket::open().map_err(explain("open an AF_XDP socket", "CONFIG_XDP_SOCKETS"))?;
    // Without CAP_IPC_LOCK a limit of zero gives the second error, and any other the first.
    match retry_during_teardown(&[libc::ENOBUFS], || {
        UnboundSocket::new(fd.try_clone()?, buffers, does_send)
    }) {
        Err(error) if is_any_of(&error, &[libc::ENOBUFS, libc::EPERM]) => {
            bail!(
                "cannot lock {} MiB for its buffers; raise the memlock limit (`ulimit -l`, \
                 LimitMEMLOCK=), grant CAP_IPC_LOCK, or lower socket_buffer",
                buffers.locked_bytes(queues, shards) >> 20
            )
        }
        unbound => {
            unbound.and_then(UnboundSocket::split).context("cannot give a socket its buffers")
        }
    }
}

/// Attaches the program. Returns its link, and whether the driver runs it in native mode.
fn link(
    interface: &Interface,
    modes: Modes,
    targets: &Map<TARGET_LEN>,
    sockets: &Map<4>,
) -> Result<(OwnedFd, bool)> {
    const TAKEN: [i32; 2] = [libc::EBUSY, libc::EEXIST];
    let mut is_native = modes.any_native();
    loop {
        // A veth that runs a program has its peer cut every batch into datagrams.
        let code =
            program::assemble(interface.index, targets, sockets, is_native && interface.is_veth);
        let program =
            bpf::load(&code).map_err(explain("load the program", "CONFIG_BPF_SYSCALL"))?;
        match retry_during_teardown(&TAKEN, || bpf::attach(&program, interface.index, is_native)) {
            Ok(link) => return Ok((link, is_native)),
            Err(error) if is_any_of(&error, &TAKEN) => {
                bail!("it has an XDP program already, which `ip link` shows and amo leaves alone")
            }
            Err(error) if !is_native => return Err(error).context("cannot attach the program"),
            Err(error) if modes.generic => {
                tracing::info!(%error, "the driver does not take an XDP program");
                is_native = false;
            }
            Err(error) => bail!("its driver refuses native mode: {error}; unset xdp.mode"),
        }
    }
}

/// Binds `receiver` to `queue`. Returns whether the socket is in zero-copy mode.
fn bind(receiver: &Receiver, interface: u32, queue: u32, modes: Modes) -> Result<bool> {
    let flags = match (modes.zero_copy, modes.copy) {
        (true, true) => SocketAddrXdpFlags::empty(),
        (true, false) => SocketAddrXdpFlags::XDP_ZEROCOPY,
        (false, _) => SocketAddrXdpFlags::XDP_COPY,
    };
    let is_busy = |error: &io::Error| is_any_of(error, &[libc::EBUSY]);
    let attempt =
        || retry_during_teardown(&[libc::EBUSY], || receiver.bind(interface, queue, flags));
    let (deadline, mut bound) = (Instant::now() + QUEUE_RELEASE_TIMEOUT, attempt());
    while bound.as_ref().is_err_and(is_busy) && Instant::now() < deadline {
        tracing::warn!(queue, "waiting for the kernel to free a queue of its last AF_XDP socket");
        bound = attempt();
    }
    match bound {
        Err(error) if is_busy(&error) => {
            bail!("queue {queue} has another program's AF_XDP socket")
        }
        Err(error) if modes.zero_copy && !modes.copy => {
            bail!("its driver refuses zero-copy mode: {error}; unset xdp.mode")
        }
        bound => bound.with_context(|| format!("cannot bind a socket to queue {queue}")),
    }
}
