//! How a shard with an AF_XDP port divides the work between that and its sockets.

use std::io;
use std::time::Duration;

use super::{Network, Queued, Sources, choose, wait};
use crate::counters::Counters;

/// How soon frames that the device had no room for are offered again.
const RETRY: Duration = Duration::from_millis(1);

impl Network {
    /// The sockets are among the doorbells, so they are read only once the driver has news.
    #[inline]
    pub(super) fn exchange_by_xdp(&mut self, counters: &mut Counters) -> io::Result<bool> {
        let Some(port) = &mut self.xdp else { return Ok(false) };
        self.queued.retain(|&Queued { path, start, len, stride }| {
            let source = || {
                let (socket, ip) = choose(&self.sockets, path);
                let address = self.sockets[socket].address;
                (ip.unwrap_or(address.ip()), address.port()).into()
            };
            !port.send(path, source, (&self.arena[start..start + len], stride), counters)
        });
        // A path starts on its socket, so the sockets go first, and its datagrams stay in order.
        let mut has_more = false;
        if !self.queued.is_empty() || self.driver.has_news() {
            counters.batches_by_socket += self.queued.len() as u64;
            self.quiet = 0;
            has_more = self.exchange_by_sockets(counters)?;
        }
        Ok(self.xdp.as_mut().is_some_and(|port| port.exchange(counters)) || has_more)
    }

    /// Waits as [`wait::readable`] does, and for frames too.
    pub(super) fn wait(&self, timeout: Option<Duration>) -> io::Result<Sources> {
        let Some(port) = &self.xdp else { return wait::readable(&self.fds, timeout) };
        let timeout = timeout.into_iter().chain(port.has_unsent().then_some(RETRY)).min();
        wait::readable_or(&self.fds, port.fds(), timeout)
    }
}
