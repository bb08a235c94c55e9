//! A shard's network I/O with no protocol on top, as the baseline for a backend's figures.

use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};

use amo_config::Config;
use amo_proto::Path;
use anyhow::{Context, Result};
use rustix::event::epoll;

use amo_engine::backend::{self, Bound, Network};
use amo_engine::counters::Counters;

/// Owns one shard's sockets, for a benchmark to poll. It never sleeps, and must stay on the thread
/// that made it.
pub struct BareNetwork {
    network: Network,
    counters: Counters,
    bound: Bound,
    _doorbells: OwnedFd,
}

impl BareNetwork {
    /// Binds the addresses in `config`, with its backend.
    pub fn new(config: &Config) -> Result<Self> {
        let (mut bound, doorbells) =
            (backend::bind(config, 1)?, epoll::create(epoll::CreateFlags::CLOEXEC)?);
        let sockets = bound.sockets.remove(0);
        for socket in sockets.unpolled() {
            epoll::add(&doorbells, socket, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
        }
        let network = Network::new(config.backend, sockets, doorbells.as_fd())?;
        Ok(Self { network, counters: Counters::default(), bound, _doorbells: doorbells })
    }

    /// The first address that was bound.
    pub fn address(&self) -> SocketAddr {
        self.bound.addresses[0]
    }

    /// Queues a datagram for the next exchange.
    pub fn send(&mut self, to: SocketAddr, datagram: &[u8]) -> Result<()> {
        let buffer = self.network.send_buffer().and_then(|it| it.get_mut(..datagram.len()));
        buffer.context("there is no room for a datagram")?.copy_from_slice(datagram);
        self.network.send(Path::to(to), datagram.len(), datagram.len().max(1));
        Ok(())
    }

    /// Sends what is queued, and passes each datagram that has arrived to `take`, with its source.
    #[inline]
    pub fn exchange(&mut self, mut take: impl FnMut(SocketAddr, &[u8])) -> Result<()> {
        self.network.exchange(&mut self.counters)?;
        for (arrival, batch, stride) in self.network.take_received() {
            batch.chunks(stride).for_each(|datagram| take(arrival.path.remote, datagram));
        }
        Ok(())
    }
}
