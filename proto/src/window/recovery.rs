//! Loss detection, by reordering and by time, and the probes that follow silence (RFC 8985).

use alloc::collections::VecDeque;

use super::send::{Fate, Flight, Sent};
use crate::context::Cx;
use crate::link::CongestionState;
use crate::{Guard, Params, Time};

/// After this many timeouts in a row, everything in flight counts as lost.
const PATIENCE: u32 = 3;

/// A segment is taken to be blocked once the peer has answered this many copies without it.
const FUTILE_COPIES: u8 = 8;

/// The first unacknowledged segment, while it is being sent again.
///
/// A path may carry probes and their answers and never this segment, for its size. Silence does
/// not end such a connection, so this must.
#[derive(Clone, Debug, Hash)]
struct Blockage {
    index: u64,
    since: Time,
    /// Whether the peer has said, since the last copy, that it has room for it and lacks it.
    is_missed: bool,
    futile_copies: u8,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Recovery {
    /// The index and order of each transmission, oldest first. The first is still in flight.
    transmissions: VecDeque<(u64, u64)>,
    /// The segments to send again. The first still needs it.
    lost: VecDeque<u64>,
    /// The order of the latest transmission, and of the latest known to have arrived.
    sent: u64,
    arrived: u64,
    /// The timeout counts from here.
    since: Time,
    timeouts: u32,
    /// Whether the next segment goes whatever the congestion window says.
    pub(super) probing: bool,
    blockage: Option<Blockage>,
}

impl Recovery {
    pub(super) fn shrink(&mut self) {
        self.transmissions.shrink_to_fit();
        self.lost.shrink_to_fit();
    }

    /// Returns the order of this transmission.
    pub(super) fn transmitted(&mut self, now: Time, index: u64) -> u64 {
        self.sent += 1;
        self.transmissions.push_back((index, self.sent));
        (self.since, self.probing) = (now, false);
        self.sent
    }

    pub(super) fn acked(&mut self, now: Time, order: Option<u64>) {
        self.arrived = self.arrived.max(order.unwrap_or(0));
        (self.since, self.timeouts) = (now, 0);
    }

    /// The first unacknowledged segment is sent again.
    pub(super) fn resent_first(&mut self, now: Time, index: u64) {
        match &mut self.blockage {
            Some(blockage) if blockage.is_missed => {
                blockage.futile_copies = FUTILE_COPIES.min(blockage.futile_copies + 1);
                blockage.is_missed = false;
            }
            Some(blockage) if blockage.futile_copies > 0 => {}
            blockage => {
                *blockage = Some(Blockage { index, since: now, is_missed: false, futile_copies: 0 })
            }
        }
    }

    /// An acknowledgement has come, which gives credit up to the offset `credit`.
    pub(super) fn answered(&mut self, flight: &Flight, credit: u64) {
        if let (Some(blockage), Some(first)) = (&mut self.blockage, flight.segments.front()) {
            blockage.is_missed |= credit > first.offset;
        }
    }

    /// Since when the path has kept a segment from a peer that is heard, and has room for it.
    pub(super) fn blocked_since(&self) -> Option<Time> {
        self.blockage.as_ref().filter(|it| it.futile_copies == FUTILE_COPIES).map(|it| it.since)
    }

    pub(super) fn next_lost<'a>(&self, flight: &'a Flight) -> Option<(u64, &'a Sent)> {
        let &index = self.lost.front()?;
        Some((index, flight.get(index)?))
    }

    /// Drops what events have overtaken from the front of both queues.
    pub(super) fn prune(&mut self, flight: &Flight) {
        while let Some(&(index, order)) = self.transmissions.front()
            && !flight.get(index).is_some_and(|s| s.fate == Fate::InFlight && s.order == order)
        {
            self.transmissions.pop_front();
        }
        while let Some(&index) = self.lost.front()
            && !flight.get(index).is_some_and(|sent| sent.fate == Fate::Lost)
        {
            self.lost.pop_front();
        }
        self.probing &= !self.lost.is_empty();
        self.blockage.take_if(|blockage| blockage.index < flight.first);
    }

    fn oldest<'a>(&self, flight: &'a Flight) -> Option<&'a Sent> {
        flight.get(self.transmissions.front()?.0)
    }

    /// When the oldest transmission counts as lost, if nothing more is heard.
    fn lost_at(&self, params: &Params, congestion: &CongestionState, flight: &Flight) -> Time {
        match self.oldest(flight) {
            Some(sent) if params.guard == Guard::Block => sent.at + params.block_timeout(),
            Some(sent) => congestion.lost_at(sent.at, self.arrived.saturating_sub(sent.order)),
            None => Time::NEVER,
        }
    }

    fn timeout_at(&self, params: &Params, congestion: &CongestionState) -> Time {
        if self.transmissions.is_empty() || params.guard == Guard::Block {
            return Time::NEVER;
        }
        let timeout = congestion.rtt.pto() + params.reply_time;
        self.since + timeout.backed_off(self.timeouts, params.retry_cap())
    }

    pub(super) fn deadline(
        &self,
        params: &Params,
        congestion: &CongestionState,
        flight: &Flight,
    ) -> Time {
        self.lost_at(params, congestion, flight).min(self.timeout_at(params, congestion))
    }

    pub(super) fn advance(
        &mut self,
        cx: &Cx<'_>,
        congestion: &mut CongestionState,
        flight: &mut Flight,
    ) {
        while self.lost_at(cx.params, congestion, flight) <= cx.now {
            self.lose_oldest(cx.now, congestion, flight);
        }
        if self.timeout_at(cx.params, congestion) > cx.now {
            return;
        }
        (self.since, self.timeouts) = (cx.now, self.timeouts + 1);
        // A connection with little in flight learns of congestion only from its neighbours. Were
        // each to probe past the window, a link with many would never slow down.
        let known_lost = self.lost.len();
        while self.oldest(flight).is_some_and(|sent| congestion.has_overtaken(sent.at)) {
            self.lose_oldest(cx.now, congestion, flight);
        }
        if self.lost.len() > known_lost {
            return;
        }
        if self.timeouts > PATIENCE {
            let sent_at = self.oldest(flight).map_or(cx.now, |sent| sent.at);
            while !self.transmissions.is_empty() {
                self.lose_oldest(cx.now, congestion, flight);
            }
            congestion.timed_out(sent_at);
        } else {
            self.probe_tail(congestion, flight);
        }
        self.probing = true;
    }

    fn lose_oldest(&mut self, now: Time, congestion: &mut CongestionState, flight: &mut Flight) {
        if let Some((index, _)) = self.transmissions.pop_front()
            && let Some(sent) = flight.get_mut(index)
        {
            (sent.fate, sent.blamed) = (Fate::Lost, Some(sent.at));
            congestion.lost(now, sent.at, sent.cost());
            self.lost.push_back(index);
        }
        self.prune(flight);
    }

    /// Sends the last segment again. Its acknowledgement will show what else is missing.
    fn probe_tail(&mut self, congestion: &mut CongestionState, flight: &mut Flight) {
        if let Some(place) = flight.segments.iter().rposition(|sent| sent.fate == Fate::InFlight) {
            let sent = &mut flight.segments[place];
            (sent.fate, sent.blamed) = (Fate::Lost, None);
            congestion.forget(sent.cost());
            self.lost.push_front(flight.first + place as u64);
        }
        self.prune(flight);
    }
}
