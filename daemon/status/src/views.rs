//! Sums that the text, `amo top` and the metrics all show.

use std::collections::BTreeMap;

use super::{Counter, PeerStatus, Status};

/// The listeners of one service, together.
#[derive(Clone, Copy, Default)]
pub struct ServiceLoad {
    pub listeners: usize,
    pub messages: u64,
    pub unsettled: u64,
}

impl Status {
    /// Adds to the totals. `amo status` and the metrics then show them with no more said.
    pub fn count(&mut self, counters: impl IntoIterator<Item = Counter>) {
        for (name, about, total) in counters {
            *self.counters.entry(name.into()).or_default() += total;
            self.about.insert(name, about);
        }
    }

    pub fn counter(&self, name: &str) -> u64 {
        self.counters.get(name).copied().unwrap_or(0)
    }

    /// Each outcome's total, with the messages that were refused at the door.
    pub fn outcomes(&self) -> [(&'static str, u64); 3] {
        let failed = |name| (name, self.reasons.get(name).map_or(0, |it| it.values().sum()));
        [("done", self.counter("outcomes_done")), failed("not_delivered"), failed("unknown")]
    }

    /// Each outcome and reason that there has been, with its total.
    pub fn failures(&self) -> impl Iterator<Item = (&str, &str, u64)> {
        self.reasons.iter().flat_map(|(outcome, reasons)| {
            reasons.iter().map(move |(reason, &count)| (&**outcome, &**reason, count))
        })
    }

    /// How many messages of this host's senders have no outcome yet.
    pub fn pending(&self) -> u64 {
        let ended = ["outcomes_done", "outcomes_not_delivered", "outcomes_unknown"];
        self.counter("messages_accepted")
            .saturating_sub(ended.map(|it| self.counter(it)).iter().sum())
    }

    pub fn service_loads(&self) -> BTreeMap<&str, ServiceLoad> {
        let mut loads = BTreeMap::<_, ServiceLoad>::new();
        for client in &self.clients {
            if let Some(service) = client.service.as_deref() {
                let load = loads.entry(service).or_default();
                load.listeners += 1;
                load.messages += client.messages;
                load.unsettled += client.unsettled;
            }
        }
        loads
    }

    /// Each peer's links of one direction as one, with the longest of their round trips.
    pub fn paths(&self) -> BTreeMap<(&str, &'static str), PeerStatus> {
        let mut paths = BTreeMap::<_, PeerStatus>::new();
        for link in &self.peers {
            let direction = if link.outgoing { "out" } else { "in" };
            let path = paths.entry((&*link.address, direction)).or_default();
            path.rtt_us = path.rtt_us.max(link.rtt_us);
            path.window_bytes += link.window_bytes;
            path.in_flight_bytes += link.in_flight_bytes;
            path.queued_bytes += link.queued_bytes;
            path.segments_sent += link.segments_sent;
            path.segments_lost += link.segments_lost;
        }
        paths
    }
}
