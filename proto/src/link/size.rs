//! The size of a link's datagrams, found by probing as in RFC 8899.
//!
//! Only a link that fills its datagrams searches. A probe carries no data, so its loss costs no
//! retransmission and is not taken for congestion.

use super::rtt::Rtt;
use crate::context::Cx;
use crate::{Params, Span, Time};

/// What a path is taken to carry until it shows otherwise.
const BASE: usize = 1200;
/// The size of last resort, which fits the 576 bytes that every IPv4 host must take.
const FLOOR: usize = 512;
/// The MTUs that networks and their tunnels commonly have.
const MTUS: [usize; 15] =
    [576, 768, 1024, 1200, 1280, 1400, 1420, 1450, 1460, 1480, 1492, 1500, 4000, 8896, 9000];
const ETHERNET: usize = 1500;
/// How many probes in a row must be lost before their size is given up.
const TRIES: u32 = 5;
/// A size that has failed is tried again after a `retry_cap`, doubled up to this many times.
const MAX_BACKOFF: u32 = 9;

#[derive(Clone, Copy, Debug, Hash)]
struct Probe {
    size: usize,
    tries: u32,
    sent: Time,
    due: Time,
}

impl Probe {
    fn new(size: usize, now: Time) -> Self {
        Self { size, tries: 0, sent: now, due: now }
    }
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Size {
    pub(super) bytes: usize,
    /// The bytes of an IP packet that come before the UDP payload.
    headers: usize,
    probe: Option<Probe>,
    /// The least size that has failed, and until when that is believed.
    ceiling: Option<(usize, Time)>,
    failures: u32,
    /// When a probe last got through.
    proven: Time,
}

impl Size {
    pub(super) fn new(params: &Params, is_ipv6: bool) -> Self {
        Self {
            bytes: params.datagram_size.min(BASE),
            headers: if is_ipv6 { 48 } else { 28 },
            probe: None,
            ceiling: None,
            failures: 0,
            proven: Time(0),
        }
    }

    /// A datagram was full, so a larger one would pay.
    pub(super) fn filled(&mut self, cx: &Cx<'_>) {
        let most = cx.params.datagram_size;
        if self.probe.is_some() || self.bytes == most {
            return;
        }
        self.ceiling.take_if(|&mut (_, until)| until <= cx.now);
        let untried = self.bytes + 1..self.ceiling.map_or(most + 1, |(size, _)| size);
        let sizes = [ETHERNET].into_iter().chain(MTUS).map(|mtu| mtu - self.headers);
        let next = sizes.chain([BASE, most]).find(|size| untried.contains(size));
        self.probe = next.map(|size| Probe::new(size, cx.now));
    }

    /// Something large was sent again, so the path may have stopped carrying this size.
    pub(super) fn resent(&mut self, cx: &Cx<'_>, len: usize, rtt: &Rtt) {
        let is_recent = cx.now - self.proven < (rtt.pto() * 8).max(cx.params.wait / 200);
        let is_in_hand = self.probe.is_some_and(|probe| probe.size <= self.bytes);
        if len > self.fallback() && self.bytes > FLOOR && !is_recent && !is_in_hand {
            // Falling below the base size is costly, so the peer must first show that it is there.
            let size = if self.bytes > BASE { self.bytes } else { FLOOR };
            self.probe = Some(Probe::new(size, cx.now));
        }
    }

    /// The size to use if the present one fails.
    fn fallback(&self) -> usize {
        if self.bytes > BASE { BASE } else { FLOOR }
    }

    #[inline]
    pub(super) fn deadline(&self) -> Time {
        self.probe.map_or(Time::NEVER, |probe| probe.due)
    }

    /// Acts on a deadline that has come. Returns the size of the probe to send, if any.
    pub(super) fn advance(&mut self, cx: &mut Cx<'_>, rtt: &Rtt) -> Option<usize> {
        let Probe { size, tries, .. } = self.probe.take()?;
        if tries < TRIES {
            // A peer that is only slow should not cost a size that is in use.
            let doublings = if size <= self.bytes { tries } else { 0 };
            let gap =
                (rtt.pto() + cx.params.reply_time).backed_off(doublings, cx.params.retry_cap());
            self.probe = Some(Probe { size, tries: tries + 1, sent: cx.now, due: cx.now + gap });
            cx.counters.size_probes_sent += 1;
            return Some(size);
        }
        if size < self.bytes {
            // Not even the floor gets through, so size is not the cause.
            return None;
        }
        if size == self.bytes {
            cx.counters.size_fallbacks += 1;
            (self.bytes, self.failures) = (self.fallback(), 0);
        }
        let pause = cx.params.retry_cap().backed_off(self.failures, Span(u64::MAX));
        self.ceiling = Some((size, cx.now + pause));
        self.failures = (self.failures + 1).min(MAX_BACKOFF);
        None
    }

    pub(super) fn acked(&mut self, now: Time, size: usize, rtt: &mut Rtt) {
        let Some(probe) = self.probe.take_if(|probe| probe.size == size) else { return };
        if size >= self.bytes {
            return (self.bytes, self.proven) = (size, now);
        }
        // A link whose first segment is too large has no other way to measure its round trip.
        if probe.tries == 1 && rtt.least() == Span::ZERO {
            rtt.sample(now - probe.sent);
        }
        self.probe = Some(Probe::new(self.bytes, now));
    }
}
