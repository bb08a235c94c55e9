//! Path MTU discovery: the size of a link's datagrams, found by probing as in RFC 8899.
//!
//! Only a link that fills its datagrams searches. A probe carries no data, so its loss costs no
//! retransmission and is not taken for congestion. Every size here is in bytes of UDP payload,
//! unless it is called an MTU.

use super::rtt::RttEstimator;
use crate::context::Cx;
use crate::{Params, Path, Span, Time};

/// What a path is taken to carry until it shows otherwise.
const BASE_SIZE: usize = 1200;
/// The size of last resort, which fits the 576 bytes that every IPv4 host must take.
const MIN_SIZE: usize = 512;
/// The MTUs that networks and their tunnels commonly have.
const COMMON_MTUS: [usize; 15] =
    [576, 768, 1024, 1200, 1280, 1400, 1420, 1450, 1460, 1480, 1492, 1500, 4000, 8896, 9000];
const ETHERNET_MTU: usize = 1500;
/// How many probes in a row must be lost before their size is given up.
const MAX_PROBES: u32 = 5;
/// A size that has failed is tried again after a `retry_cap`, doubled up to this many times.
const MAX_BACKOFF: u32 = 9;

#[derive(Clone, Copy, Debug, Hash)]
struct Probe {
    size: usize,
    tries: u32,
    sent_at: Time,
    due_at: Time,
}

impl Probe {
    fn new(size: usize, now: Time) -> Self {
        Self { size, tries: 0, sent_at: now, due_at: now }
    }
}

/// The smallest size that has failed, which the search stays below for a while.
#[derive(Clone, Copy, Debug, Hash)]
struct Ceiling {
    size: usize,
    until: Time,
}

/// Owns a link's datagram size and the probe in progress. The link sends the probes.
#[derive(Clone, Debug, Hash)]
pub(super) struct PathMtu {
    size: usize,
    /// The bytes of an IP packet that come before the UDP payload.
    header_len: usize,
    probe: Option<Probe>,
    ceiling: Option<Ceiling>,
    failures: u32,
    /// When a probe of at least the current size was last acknowledged.
    confirmed_at: Time,
}

impl PathMtu {
    pub(super) fn new(params: &Params, path: Path) -> Self {
        let max_size = params.datagram_size;
        Self {
            size: if path.is_local() { max_size } else { max_size.min(BASE_SIZE) },
            header_len: if path.remote.is_ipv6() { 48 } else { 28 },
            probe: None,
            ceiling: None,
            failures: 0,
            confirmed_at: Time(0),
        }
    }

    #[inline]
    pub(super) fn datagram_size(&self) -> usize {
        self.size
    }

    /// A datagram was full, so a larger size is worth trying.
    pub(super) fn on_full_datagram(&mut self, cx: &Cx<'_>) {
        let max_size = cx.params.datagram_size;
        if self.probe.is_some() || self.size == max_size {
            return;
        }
        self.ceiling.take_if(|ceiling| ceiling.until <= cx.now);
        let untried = self.size + 1..self.ceiling.map_or(max_size + 1, |ceiling| ceiling.size);
        let sizes = [ETHERNET_MTU].into_iter().chain(COMMON_MTUS).map(|mtu| mtu - self.header_len);
        let next = sizes.chain([BASE_SIZE, max_size]).find(|size| untried.contains(size));
        self.probe = next.map(|size| Probe::new(size, cx.now));
    }

    /// A datagram of `len` bytes held a retransmission. If it is large, the path may have become a
    /// black hole for the current size.
    pub(super) fn on_retransmit(&mut self, cx: &Cx<'_>, len: usize, rtt: &RttEstimator) {
        let is_confirmed = cx.now - self.confirmed_at < (rtt.pto() * 8).max(cx.params.wait / 200);
        let is_being_checked = self.probe.is_some_and(|probe| probe.size <= self.size);
        if len > self.fallback() && self.size > MIN_SIZE && !is_confirmed && !is_being_checked {
            // Falling below the base size is costly, so the peer must first show that it is there.
            let size = if self.size > BASE_SIZE { self.size } else { MIN_SIZE };
            self.probe = Some(Probe::new(size, cx.now));
        }
    }

    /// The size to use if the current one fails.
    fn fallback(&self) -> usize {
        if self.size > BASE_SIZE { BASE_SIZE } else { MIN_SIZE }
    }

    /// When to call [`PathMtu::on_timeout`].
    #[inline]
    pub(super) fn deadline(&self) -> Time {
        self.probe.map_or(Time::NEVER, |probe| probe.due_at)
    }

    /// Returns the size of the probe to send, or gives that size up and returns `None`.
    pub(super) fn on_timeout(&mut self, cx: &mut Cx<'_>, rtt: &RttEstimator) -> Option<usize> {
        let Probe { size, tries, .. } = self.probe.take()?;
        if tries < MAX_PROBES {
            // A peer that is only slow should not cost a size that is in use.
            let doublings = if size <= self.size { tries } else { 0 };
            let gap =
                (rtt.pto() + cx.params.reply_time).backed_off(doublings, cx.params.retry_cap());
            let (sent_at, due_at) = (cx.now, cx.now + gap);
            self.probe = Some(Probe { size, tries: tries + 1, sent_at, due_at });
            cx.counters.size_probes_sent += 1;
            return Some(size);
        }
        if size < self.size {
            // Not even the smallest size gets through, so size is not the cause.
            return None;
        }
        if size == self.size {
            cx.counters.size_fallbacks += 1;
            (self.size, self.failures) = (self.fallback(), 0);
        }
        let pause = cx.params.retry_cap().backed_off(self.failures, Span(u64::MAX));
        self.ceiling = Some(Ceiling { size, until: cx.now + pause });
        self.failures = (self.failures + 1).min(MAX_BACKOFF);
        None
    }

    pub(super) fn on_probe_acked(&mut self, now: Time, size: usize, rtt: &mut RttEstimator) {
        let Some(probe) = self.probe.take_if(|probe| probe.size == size) else { return };
        if size >= self.size {
            return (self.size, self.confirmed_at) = (size, now);
        }
        // A link whose first segment is too large has no other way to measure its round trip.
        if probe.tries == 1 && !rtt.has_sample() {
            rtt.sample(now - probe.sent_at);
        }
        self.probe = Some(Probe::new(self.size, now));
    }
}
