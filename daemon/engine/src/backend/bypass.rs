//! How a shard with an AF_XDP port divides the work between that and its sockets.

use std::io;
use std::time::Duration;

use super::{Network, Queued, SWEEP, Sources, wait};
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
                let source = self.sources.choose(&self.sockets, path);
                source.address.unwrap_or(self.sockets[source.socket].address)
            };
            path.has_temporary_port()
                || !port.send(path, source, (&self.arena[start..start + len], stride), counters)
        });
        // A path starts on its socket, so the sockets go first, and its datagrams stay in order.
        let mut has_more = false;
        // Temporary ports are not among the doorbells, so they are read every few turns.
        let is_port_due = !self.temporary.is_empty() && {
            self.xdp_exchanges += 1;
            self.xdp_exchanges.is_multiple_of(SWEEP)
        };
        if !self.queued.is_empty() || is_port_due || self.driver.has_news() {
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
