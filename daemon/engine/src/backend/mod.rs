//! A shard's network I/O: batches of datagrams out and in, and sleep.
//!
//! [`bind()`] opens every shard's sockets at start-up. Each shard then makes a [`Network`] of its
//! own.

mod bind;
mod driver;
mod message;
mod receive_slots;
mod send_queue;
mod sockets;
#[cfg(test)]
mod tests;
mod udp;
mod wait;
#[cfg_attr(not(feature = "xdp"), path = "no_xdp.rs")]
mod xdp;

use std::io;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use amo_config::Backend;
use amo_proto::{Arrival, Path, Time};
use anyhow::Result;

use crate::clock;
use crate::counters::Counters;
pub use bind::{Bound, ListenAddress, Sockets, bind, listen_addresses};
use driver::Driver;
pub use driver::try_uring;
use message::Message;
use receive_slots::ReceiveSlots;
use send_queue::SendQueue;
use sockets::{CONNECTED_IDLE_TIMEOUT, IDLE_POLL_PERIOD, SocketSet};
pub(crate) use sockets::{reaches, routed_source};
use xdp::XdpQueues;

/// The most bytes that one send or receive carries.
const MAX_BATCH_LEN: usize = 1 << 16;
/// The most sends in one exchange.
const MAX_SENDS: usize = 64;
/// The most sockets that a shard may have. An exchange has room for one receive on each.
const MAX_SOCKETS: usize = 32;
/// How long the kernel is given to release what a daemon had when it was killed.
const TEARDOWN_TIMEOUT: Duration = Duration::from_secs(3);
/// How soon frames that the device had no room for are offered again.
const XDP_RETRY_DELAY: Duration = Duration::from_millis(1);

/// A bit for each of a shard's sockets, and then one for its doorbells.
type FdMask = u64;

/// One shard's sockets, AF_XDP queues and packet buffers. Only the shard's thread uses it.
///
/// In each turn the shard queues batches with [`send_buffer`](Self::send_buffer) and
/// [`send`](Self::send), calls [`exchange`](Self::exchange), and reads what has arrived from
/// [`take_received`](Self::take_received).
pub struct Network {
    driver: Box<dyn Driver>,
    sockets: SocketSet,
    sends: SendQueue,
    receives: ReceiveSlots,
    xdp: Option<XdpQueues>,
    /// How many exchanges by AF_XDP have been made while a temporary port was open.
    xdp_exchanges: u64,
    doorbell_rung: bool,
}

impl Network {
    /// `doorbells` becomes readable when the shard has other work. It must outlive the result.
    pub fn new(backend: Backend, sockets: Sockets, doorbells: BorrowedFd<'_>) -> Result<Self> {
        let (udp, xdp) = sockets.into_parts();
        let may_connect = xdp.is_none() && !udp[0].is_shared()?;
        Ok(Self {
            driver: driver::open(backend)?,
            sockets: SocketSet::new(udp, doorbells, may_connect),
            sends: SendQueue::new(),
            receives: ReceiveSlots::new(),
            xdp,
            xdp_exchanges: 0,
            doorbell_rung: false,
        })
    }

    /// The backend that is in use.
    pub(crate) fn name(&self) -> &'static str {
        if self.xdp.is_some() { "xdp" } else { self.driver.name() }
    }

    /// Where to build the next batch. `None` if the queue is full until the next exchange.
    pub fn send_buffer(&mut self) -> Option<&mut [u8]> {
        self.sends.next_buffer()
    }

    /// Queues the `len` bytes in [`Network::send_buffer`], as datagrams of `stride` bytes each.
    pub fn send(&mut self, path: Path, len: usize, stride: usize) {
        self.sends.push(path, len, stride);
    }

    pub(crate) fn has_sends(&self) -> bool {
        !self.sends.is_empty()
    }

    /// Whether a doorbell has rung since the last call.
    pub(crate) fn take_rung(&mut self) -> bool {
        std::mem::take(&mut self.doorbell_rung)
    }

    /// Returns a path from a new port to `path`'s peer, which has stopped answering. Returns `path`
    /// itself if no port can be opened.
    #[cold]
    pub(crate) fn path_from_new_port(&mut self, now: Time, path: Path) -> Path {
        self.sockets.path_from_new_port(now, path)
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
        self.sockets.begin_exchange(self.sends.paths());
        for (batch, message) in self.sends.batches() {
            self.sockets.prepare_send(message, batch.path, batch.data, batch.stride);
        }
        let depth = self.receives.prepare(self.sockets.due_for_reading(self.xdp.is_none()));

        let (sends, receives) = (self.sends.messages(), self.receives.messages());
        self.doorbell_rung |= self.driver.exchange(
            self.sockets.fds(),
            sends,
            receives,
            &mut counters.system_calls,
        )?;

        let received = self.sockets.end_exchange(sends, receives);
        self.receives.adapt_depth(depth, received);
        if sends.iter().any(|message| message.result < 0) {
            self.handle_send_errors(counters)?;
        }
        self.sends.clear();
        Ok(received >= depth.max(2))
    }

    /// With AF_XDP the listening sockets are watched along with the doorbells, so they are read
    /// only when the driver sees that those may have rung.
    #[inline]
    fn exchange_by_xdp(&mut self, counters: &mut Counters) -> io::Result<bool> {
        let Some(xdp) = &mut self.xdp else { return Ok(false) };
        self.sends.retain(|batch| {
            let source = || self.sockets.source_address(batch.path);
            batch.path.has_temporary_port()
                || !xdp.send(batch.path, source, batch.data, batch.stride, counters)
        });
        // Temporary ports are not watched with the doorbells, so they are read every few turns.
        let is_port_due = self.sockets.has_temporary_ports() && {
            self.xdp_exchanges += 1;
            self.xdp_exchanges.is_multiple_of(IDLE_POLL_PERIOD)
        };
        // A path starts on its socket, so the sockets go first, and its datagrams stay in order.
        let mut has_more = false;
        if !self.sends.is_empty() || is_port_due || self.driver.may_have_rung() {
            counters.batches_by_socket += self.sends.len() as u64;
            self.sockets.read_all_next();
            has_more = self.exchange_by_sockets(counters)?;
        }
        Ok(self.xdp.as_mut().is_some_and(|xdp| xdp.exchange(counters)) || has_more)
    }

    /// Counts the sends that failed, which the protocol takes as loss. A batch that the kernel could
    /// not segment is sent again as single datagrams. The next batch tries GSO afresh, since the
    /// cause may be one route, or one size.
    #[cold]
    fn handle_send_errors(&mut self, counters: &mut Counters) -> io::Result<()> {
        for (batch, message) in self.sends.batches().filter(|(_, message)| message.result < 0) {
            let is_gso_error = matches!(-message.result, libc::EIO | libc::EINVAL | libc::EMSGSIZE);
            if !is_gso_error || batch.data.len() <= batch.stride {
                counters.count_send_error(-message.result);
                continue;
            }
            counters.segmentation_failures += 1;
            let (source, remote) = (self.sockets.source(batch.path), batch.path.remote);
            let mut singles: [Message; MAX_SENDS] = std::array::from_fn(|_| Message::default());
            for part in batch.data.chunks(MAX_SENDS * batch.stride) {
                let singles = &mut singles[..part.len().div_ceil(batch.stride)];
                for (data, single) in part.chunks(batch.stride).zip(&mut *singles) {
                    single.prepare_send(source.socket, data, remote, source.address, data.len());
                }
                let (fds, calls) = (self.sockets.fds(), &mut counters.system_calls);
                self.doorbell_rung |= self.driver.exchange(fds, singles, &mut [], calls)?;
                for single in singles.iter().filter(|single| single.result < 0) {
                    counters.count_send_error(-single.result);
                }
            }
        }
        Ok(())
    }

    /// The batches that the last exchange received, each with its path and its datagrams' size.
    pub fn take_received(&mut self) -> impl Iterator<Item = (Arrival, &mut [u8], usize)> {
        let batches = self.receives.take(|socket| self.sockets.address(socket));
        batches.chain(self.xdp.iter_mut().flat_map(XdpQueues::take_received))
    }

    /// Sleeps until a datagram comes, a doorbell rings or the time is up.
    pub(crate) fn sleep(
        &mut self,
        timeout: Option<Duration>,
        counters: &mut Counters,
    ) -> io::Result<()> {
        let expiry = self.sockets.next_port_expiry().map(|it| Duration::from(it - clock::now()));
        let timeout = timeout.into_iter().chain(expiry).min();
        let outlasts_connected =
            self.sockets.has_connected() && timeout.is_none_or(|it| it > CONNECTED_IDLE_TIMEOUT);
        let ready =
            self.wait(if outlasts_connected { Some(CONNECTED_IDLE_TIMEOUT) } else { timeout })?;
        counters.system_calls += 1;
        counters.sleeps += 1;
        self.sockets.read_only(ready);
        self.doorbell_rung |= ready >> self.sockets.len() != 0;
        if outlasts_connected && ready == 0 {
            self.sockets.close_connected();
        }
        if expiry.is_some() && ready == 0 {
            self.sockets.close_expired_ports();
        }
        Ok(())
    }

    fn wait(&self, timeout: Option<Duration>) -> io::Result<FdMask> {
        let Some(xdp) = &self.xdp else { return wait::readable(self.sockets.fds(), timeout) };
        let timeout = timeout.into_iter().chain(xdp.has_unsent().then_some(XDP_RETRY_DELAY)).min();
        wait::readable_or(self.sockets.fds(), xdp.fds(), timeout)
    }

    /// How many datagrams the kernel has dropped at the UDP sockets, mostly for lack of buffer.
    pub(crate) fn kernel_drops(&self) -> u64 {
        self.sockets.drops()
    }

    /// How many frames the kernel has dropped at the AF_XDP sockets.
    pub(crate) fn frame_drops(&self) -> u64 {
        self.xdp.as_ref().map_or(0, XdpQueues::drops)
    }

    /// The size of the receive buffer that the kernel has granted each socket.
    pub(crate) fn receive_buffer(&self) -> usize {
        self.sockets.receive_buffer()
    }
}
