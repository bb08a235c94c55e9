//! A shard's way to the network: batches of datagrams out and in, and sleep.

mod bypass;
mod epoll;
mod message;
mod probe;
mod shortcut;
mod sockets;
mod source;
mod temporary;
#[cfg(test)]
mod tests;
mod uring;
mod wait;
#[cfg_attr(not(feature = "xdp"), path = "no_xdp.rs")]
mod xdp;

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use amo_config::Backend;
use amo_proto::{Arrival, Path};
use anyhow::{Context, Result};

use crate::clock;
use crate::counters::Counters;
use message::Message;
pub use probe::try_uring;
use shortcut::Shortcut;
use sockets::UdpSocket;
pub use sockets::{Bound, Sockets, bind, wanted};
use source::SourceSelector;
pub(crate) use source::{reaches, routed_source};
use temporary::TemporaryPort;

/// The most that one send or receive carries.
const BATCH: usize = 1 << 16;
const MAX_SENDS: usize = 64;
/// Small enough to stay in the cache between being written and being sent.
const SEND_ARENA: usize = 4 * BATCH;
/// Enough for one on each socket.
const MAX_RECEIVES: usize = 32;
const MAX_DEPTH: usize = 16;
/// A quiet socket is read once in this many exchanges.
const SWEEP: u64 = 16;
/// A socket that has carried nothing in this many is quiet.
const SPELL: u64 = 1024;

const URING_CAUSES: &str = "it needs Linux 6.1, and a container's seccomp profile, \
    kernel.io_uring_disabled or a low memlock limit can deny it";

/// A bit for each socket, and then one for the doorbells.
type Sources = u64;

/// A way to do a turn's system calls.
trait Driver {
    fn name(&self) -> &'static str;

    /// Whether the doorbells may have rung. It makes no system call to find out.
    fn has_news(&mut self) -> bool {
        true
    }

    /// Does every operation, without waiting. `fds` are the sockets and then the doorbells; returns
    /// whether those have rung, and adds its system calls to `calls`.
    ///
    /// Each message must have been prepared since it last moved, and its buffer must be alive.
    fn exchange(
        &mut self,
        fds: &[RawFd],
        sends: &mut [Message],
        receives: &mut [Message],
        calls: &mut u64,
    ) -> io::Result<bool>;
}

fn driver(backend: Backend) -> Result<Box<dyn Driver>> {
    match (backend != Backend::Epoll).then(uring::Uring::new) {
        Some(Ok(uring)) => return Ok(Box::new(uring)),
        Some(Err(error)) if backend == Backend::Uring => {
            return Err(error).with_context(|| {
                format!("cannot use io_uring ({URING_CAUSES}); try --backend epoll")
            });
        }
        Some(Err(error)) => {
            tracing::warn!(%error, "io_uring is not available ({URING_CAUSES}), so epoll is used")
        }
        None => {}
    }
    Ok(Box::new(epoll::Epoll::default()))
}

/// A batch of datagrams in the send arena.
struct Queued {
    path: Path,
    start: usize,
    len: usize,
    stride: usize,
}

pub struct Network {
    driver: Box<dyn Driver>,
    xdp: Option<xdp::Port>,
    /// The `listening` ones, then one for each of `temporary`, then the shortcut's.
    sockets: Vec<UdpSocket>,
    listening: usize,
    temporary: Vec<TemporaryPort>,
    sources: SourceSelector,
    /// The sockets' descriptors, then the doorbells'.
    fds: Vec<RawFd>,
    /// The sockets that have carried nothing lately. The rest are read each turn.
    quiet: Sources,
    /// Those that have carried something in this spell.
    used: Sources,
    /// The last peer sent to, and how many times in a row. `None` if no peer may have a shortcut.
    streak: Option<(SocketAddr, u32)>,
    shortcut: Option<Shortcut>,
    is_shortcut_broken: bool,
    /// What the kernel dropped at shortcuts that have been closed.
    past_drops: u64,
    exchanges: u64,
    /// How many exchanges by AF_XDP have been made while a temporary port was open.
    xdp_exchanges: u64,
    rung: bool,
    queued: Vec<Queued>,
    sends: Box<[Message]>,
    arena: Box<[u8]>,
    receives: Box<[Message]>,
    buffers: Box<[u8]>,
    /// How many receives the last exchange tried, and how many each socket gets in the next.
    tried: usize,
    depth: usize,
}

impl Network {
    /// `bells` must outlive this.
    pub fn new(
        backend: Backend,
        Sockets { udp: sockets, xdp }: Sockets,
        bells: BorrowedFd<'_>,
    ) -> Result<Self> {
        let fds =
            sockets.iter().map(|it| it.socket.as_raw_fd()).chain([bells.as_raw_fd()]).collect();
        let messages = |count| (0..count).map(|_| Message::default()).collect();
        let is_alone = xdp.is_none() && !sockets[0].socket.reuse_port()?;
        Ok(Self {
            driver: driver(backend)?,
            streak: is_alone.then_some((sockets[0].address, 0)),
            shortcut: None,
            is_shortcut_broken: false,
            past_drops: 0,
            used: 0,
            xdp,
            listening: sockets.len(),
            temporary: Vec::new(),
            sources: SourceSelector::new(sockets.iter().map(|it| it.address).collect()),
            sockets,
            fds,
            quiet: 0,
            exchanges: 0,
            xdp_exchanges: 0,
            rung: false,
            queued: Vec::with_capacity(MAX_SENDS),
            sends: messages(MAX_SENDS),
            arena: vec![0; SEND_ARENA].into(),
            receives: messages(MAX_RECEIVES),
            buffers: vec![0; MAX_RECEIVES * BATCH].into(),
            tried: 0,
            depth: 1,
        })
    }

    pub fn name(&self) -> &'static str {
        if self.xdp.is_some() { "xdp" } else { self.driver.name() }
    }

    fn arena_used(&self) -> usize {
        self.queued.last().map_or(0, |last| (last.start + last.len).next_multiple_of(64))
    }

    /// Where to build the next batch. `None` until the next exchange.
    pub fn send_buffer(&mut self) -> Option<&mut [u8]> {
        let start = self.arena_used();
        self.arena.get_mut(start..start + BATCH).filter(|_| self.queued.len() < MAX_SENDS)
    }

    /// Queues the batch that has been built in [`Network::send_buffer`].
    pub fn send(&mut self, path: Path, len: usize, stride: usize) {
        self.queued.push(Queued { path, start: self.arena_used(), len, stride });
    }

    pub(crate) fn has_sends(&self) -> bool {
        !self.queued.is_empty()
    }

    /// Whether a doorbell has rung since the last call.
    pub(crate) fn take_rung(&mut self) -> bool {
        std::mem::take(&mut self.rung)
    }

    /// Sends what is queued and receives what is there, without waiting. Returns whether there is
    /// likely more to receive.
    #[inline]
    pub fn exchange(&mut self, counters: &mut Counters) -> io::Result<bool> {
        match self.xdp {
            Some(_) => self.exchange_by_xdp(counters),
            None => self.exchange_by_sockets(counters),
        }
    }

    fn exchange_by_sockets(&mut self, counters: &mut Counters) -> io::Result<bool> {
        if std::mem::take(&mut self.is_shortcut_broken) {
            self.close_shortcut();
        }
        if !self.temporary.is_empty() && self.exchanges.is_multiple_of(SPELL) {
            self.close_expired_ports();
        }
        self.follow_streak();
        for (&Queued { path, start, len, stride }, message) in
            self.queued.iter().zip(&mut self.sends)
        {
            let data = &self.arena[start..start + len];
            let source = self.sources.choose(&self.sockets, path);
            if self.shortcut.is_some_and(|it| it.carries(path.remote, source)) {
                message.prepare_send(self.sockets.len() - 1, data, path.remote, None, stride);
                message.unaddress();
            } else {
                message.prepare_send(source.socket, data, path.remote, source.address, stride);
            }
            self.used |= 1 << message.socket;
        }
        self.exchanges += 1;
        self.quiet &= !self.used;
        if self.exchanges.is_multiple_of(SPELL) && self.used != 0 && self.xdp.is_none() {
            self.quiet = !std::mem::take(&mut self.used);
        }
        let skipped = if self.exchanges.is_multiple_of(SWEEP) { 0 } else { self.quiet };
        let busy = (0..self.sockets.len()).filter(|index| skipped >> index & 1 == 0);
        let each = self.depth.min(MAX_RECEIVES / busy.clone().count().max(1));
        let slots = self.receives.iter_mut().zip(self.buffers.chunks_exact_mut(BATCH));
        self.tried = 0;
        for (socket, (message, buffer)) in
            busy.flat_map(|socket| std::iter::repeat_n(socket, each)).zip(slots)
        {
            message.prepare_receive(socket, buffer);
            self.tried += 1;
        }

        let (sends, receives) =
            (&mut self.sends[..self.queued.len()], &mut self.receives[..self.tried]);
        self.rung |=
            self.driver.exchange(&self.fds, sends, receives, &mut counters.system_calls)?;

        let mut received = 0;
        for message in receives.iter().filter(|message| message.result >= 0) {
            self.used |= 1 << message.socket;
            received += 1;
        }
        self.depth = if received >= each { each * 2 } else { received + 1 }.min(MAX_DEPTH);
        if sends.iter().any(|message| message.result < 0) {
            self.recover(counters)?;
        }
        if received > 0 && !self.temporary.is_empty() {
            self.renew_ports();
        }
        self.is_shortcut_broken = self.has_shortcut_failed();
        self.queued.clear();
        Ok(received >= each.max(2))
    }

    /// Counts the sends that failed, which the protocol takes as loss. A batch that the path could
    /// not segment goes again as single datagrams. The next batch tries offload afresh, since the
    /// cause may be one route, or one size.
    #[cold]
    fn recover(&mut self, counters: &mut Counters) -> io::Result<()> {
        for (queued, message) in
            self.queued.iter().zip(&self.sends).filter(|(_, message)| message.result < 0)
        {
            let unsegmentable =
                matches!(-message.result, libc::EIO | libc::EINVAL | libc::EMSGSIZE);
            if !unsegmentable || queued.len <= queued.stride {
                counters.count_send_error(-message.result);
                continue;
            }
            counters.segmentation_failures += 1;
            let (source, remote) =
                (self.sources.choose(&self.sockets, queued.path), queued.path.remote);
            let mut singles: [Message; MAX_SENDS] = std::array::from_fn(|_| Message::default());
            for part in self.arena[queued.start..][..queued.len].chunks(MAX_SENDS * queued.stride) {
                let singles = &mut singles[..part.len().div_ceil(queued.stride)];
                for (data, single) in part.chunks(queued.stride).zip(&mut *singles) {
                    single.prepare_send(source.socket, data, remote, source.address, data.len());
                }
                self.rung |= self.driver.exchange(
                    &self.fds,
                    singles,
                    &mut [],
                    &mut counters.system_calls,
                )?;
                for single in singles.iter().filter(|single| single.result < 0) {
                    counters.count_send_error(-single.result);
                }
            }
        }
        Ok(())
    }

    /// The batches that the last exchange received: each with its path and its datagrams' size.
    pub fn take_received(&mut self) -> impl Iterator<Item = (Arrival, &mut [u8], usize)> {
        let received = self
            .receives
            .iter()
            .zip(self.buffers.chunks_exact_mut(BATCH))
            .take(std::mem::take(&mut self.tried));
        let batches =
            received.filter(|(message, _)| message.result >= 0).map(|(message, buffer)| {
                let (arrival, stride) = message.received(self.sockets[message.socket].address);
                (arrival, &mut buffer[..(message.result as usize).min(BATCH)], stride)
            });
        batches.chain(self.xdp.iter_mut().flat_map(xdp::Port::take_received))
    }

    /// Sleeps until a datagram comes, a doorbell rings or the time is up.
    pub fn sleep(&mut self, timeout: Option<Duration>, counters: &mut Counters) -> io::Result<()> {
        let expiry = self.next_port_expiry().map(|expiry| Duration::from(expiry - clock::now()));
        let timeout = timeout.into_iter().chain(expiry).min();
        let is_long = self.shortcut.is_some() && timeout.is_none_or(|it| it > shortcut::KEPT);
        let ready = self.wait(if is_long { Some(shortcut::KEPT) } else { timeout })?;
        counters.system_calls += 1;
        counters.sleeps += 1;
        (self.quiet, self.used) = (!ready, 0);
        self.rung |= ready >> self.sockets.len() != 0;
        if is_long && ready == 0 {
            self.close_shortcut();
        }
        if expiry.is_some() && ready == 0 {
            self.close_expired_ports();
        }
        Ok(())
    }
}
