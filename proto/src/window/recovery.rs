//! Loss detection, by reordering and by time, and the probes that follow silence (RFC 8985).

use alloc::collections::VecDeque;

use super::send::{Fate, Flight, Sent};
use crate::context::Cx;
use crate::link::Flow;
use crate::{Guard, Params, Time};

/// After this many timeouts in a row, everything in flight counts as lost.
const PATIENCE: u32 = 3;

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
    }

    fn oldest<'a>(&self, flight: &'a Flight) -> Option<&'a Sent> {
        flight.get(self.transmissions.front()?.0)
    }

    /// When the oldest transmission counts as lost, if nothing more is heard.
    fn lost_at(&self, params: &Params, flow: &Flow, flight: &Flight) -> Time {
        match self.oldest(flight) {
            Some(sent) if params.guard == Guard::Block => sent.at + params.block_timeout(),
            Some(sent) => flow.lost_at(sent.at, self.arrived.saturating_sub(sent.order)),
            None => Time::NEVER,
        }
    }

    fn timeout_at(&self, params: &Params, flow: &Flow) -> Time {
        if self.transmissions.is_empty() || params.guard == Guard::Block {
            return Time::NEVER;
        }
        let timeout = flow.rtt.timeout() + params.reply_time;
        self.since + timeout.backed_off(self.timeouts, params.retry_cap())
    }

    pub(super) fn deadline(&self, params: &Params, flow: &Flow, flight: &Flight) -> Time {
        self.lost_at(params, flow, flight).min(self.timeout_at(params, flow))
    }

    pub(super) fn advance(&mut self, cx: &Cx<'_>, flow: &mut Flow, flight: &mut Flight) {
        while self.lost_at(cx.params, flow, flight) <= cx.now {
            self.lose_oldest(cx.now, flow, flight);
        }
        if self.timeout_at(cx.params, flow) > cx.now {
            return;
        }
        (self.since, self.timeouts) = (cx.now, self.timeouts + 1);
        // A connection with little in flight learns of congestion only from its neighbours. Were
        // each to probe past the window, a link with many would never slow down.
        let known_lost = self.lost.len();
        while self.oldest(flight).is_some_and(|sent| flow.has_overtaken(sent.at)) {
            self.lose_oldest(cx.now, flow, flight);
        }
        if self.lost.len() > known_lost {
            return;
        }
        if self.timeouts > PATIENCE {
            let sent_at = self.oldest(flight).map_or(cx.now, |sent| sent.at);
            while !self.transmissions.is_empty() {
                self.lose_oldest(cx.now, flow, flight);
            }
            flow.timed_out(sent_at);
        } else {
            self.probe_tail(flow, flight);
        }
        self.probing = true;
    }

    fn lose_oldest(&mut self, now: Time, flow: &mut Flow, flight: &mut Flight) {
        if let Some((index, _)) = self.transmissions.pop_front()
            && let Some(sent) = flight.get_mut(index)
        {
            (sent.fate, sent.blamed) = (Fate::Lost, true);
            flow.lost(now, sent.at, sent.cost());
            self.lost.push_back(index);
        }
        self.prune(flight);
    }

    /// Sends the last segment again. Its acknowledgement will show what else is missing.
    fn probe_tail(&mut self, flow: &mut Flow, flight: &mut Flight) {
        if let Some(place) = flight.segments.iter().rposition(|sent| sent.fate == Fate::InFlight) {
            let sent = &mut flight.segments[place];
            (sent.fate, sent.blamed) = (Fate::Lost, false);
            flow.forget(sent.cost());
            self.lost.push_front(flight.first + place as u64);
        }
        self.prune(flight);
    }
}
