//! Sending DR until it is acknowledged, a window at a time (rule 14).

use alloc::collections::VecDeque;

use crate::context::Cx;
use crate::link::{LinkIndex, Links};
use crate::wire::{Envelope, Head};
use crate::{Identity, Incarnation, InitiatorId, ResponderIncarnation, Span, Time};

/// How many DRs may await DRACK on one link. They fill about as many datagrams as a link's first
/// congestion window allows, and fit the responder's queue of answers.
pub(super) const MAX_IN_FLIGHT: usize = 512;
/// How many times DR is sent. If all are lost, the responder's own wait ends the connection.
const MAX_SENDS: u32 = 4;

/// A connection that its initiator has ended.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Disconnect {
    initiator: InitiatorId,
    number: Incarnation,
    responder: ResponderIncarnation,
}

impl Disconnect {
    pub(super) fn new(
        Identity { initiator, number, .. }: Identity,
        responder: ResponderIncarnation,
    ) -> Self {
        Self { initiator, number, responder }
    }

    /// The DR for this connection, which asks for DRACK if `confirm`.
    pub(super) fn envelope(self, confirm: bool) -> Envelope<'static> {
        let Self { initiator, number, responder } = self;
        Envelope { initiator, number, head: Head::Dr { responder, confirm } }
    }
}

#[derive(Clone, Copy, Debug, Hash)]
struct Unconfirmed {
    disconnect: Disconnect,
    sends: u32,
    retry_at: Time,
}

/// One link's DRs that are not acknowledged yet. The pool owns it, and calls it at its timer.
#[derive(Clone, Debug, Default, Hash)]
pub(super) struct DisconnectQueue {
    in_flight: VecDeque<Unconfirmed>,
    /// The DRs that wait for room in the window, each with the time by which the responder will
    /// have dropped the connection anyway. There are at most `max_senders`.
    waiting: VecDeque<(Disconnect, Time)>,
}

impl DisconnectQueue {
    pub(super) fn is_empty(&self) -> bool {
        self.in_flight.is_empty() && self.waiting.is_empty()
    }

    pub(super) fn has_unsent(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Sends DR now if the window has room, and otherwise later. Returns when a retry may be due.
    pub(super) fn push(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        link: LinkIndex,
        disconnect: Disconnect,
    ) -> Time {
        if self.in_flight.len() < MAX_IN_FLIGHT {
            return self.send(cx, links, link, disconnect);
        }
        if self.waiting.len() < cx.params.max_senders {
            self.waiting.push_back((disconnect, cx.now + cx.params.responder_wait(cx.params.wait)));
        } else {
            cx.counters.dropped_answers += 1;
        }
        Time::NEVER
    }

    /// Stops repeating the DR of an id that is in use again, since its next request ends its last
    /// connection.
    pub(super) fn cancel(&mut self, initiator: InitiatorId) {
        if !self.has_unsent() {
            self.in_flight.retain(|it| it.disconnect.initiator != initiator);
        }
    }

    /// Handles DRACK, which makes room for the next DR. Returns when a retry of that DR may be due.
    pub(super) fn confirm(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        link: LinkIndex,
        responder: ResponderIncarnation,
    ) -> Time {
        if let Some(index) =
            self.in_flight.iter().position(|it| it.disconnect.responder == responder)
        {
            self.in_flight.remove(index);
        }
        self.fill_window(cx, links, link)
    }

    /// Sends the overdue DRs again. Returns when the next retry is due.
    pub(super) fn on_timer(&mut self, cx: &mut Cx<'_>, links: &mut Links, link: LinkIndex) -> Time {
        for it in &mut self.in_flight {
            if it.retry_at <= cx.now {
                links.answer(cx, link, it.disconnect.envelope(true));
                it.retry_at = cx.now + retry_gap(cx, links, link, it.sends);
                it.sends += 1;
            }
        }
        self.in_flight.retain(|it| it.sends < MAX_SENDS);
        self.fill_window(cx, links, link);
        self.in_flight.iter().map(|it| it.retry_at).min().unwrap_or(Time::NEVER)
    }

    fn fill_window(&mut self, cx: &mut Cx<'_>, links: &mut Links, link: LinkIndex) -> Time {
        let mut retry_at = Time::NEVER;
        while self.in_flight.len() < MAX_IN_FLIGHT
            && let Some((disconnect, expires)) = self.waiting.pop_front()
        {
            if cx.now < expires {
                retry_at = self.send(cx, links, link, disconnect);
            }
        }
        if self.waiting.is_empty() {
            self.waiting = VecDeque::new();
        }
        retry_at
    }

    fn send(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        link: LinkIndex,
        disconnect: Disconnect,
    ) -> Time {
        links.answer(cx, link, disconnect.envelope(true));
        let retry_at = cx.now + retry_gap(cx, links, link, 0);
        self.in_flight.push_back(Unconfirmed { disconnect, sends: 1, retry_at });
        retry_at
    }
}

/// No application waits for DRACK, so its retries are unhurried.
fn retry_gap(cx: &Cx<'_>, links: &Links, link: LinkIndex, tries: u32) -> Span {
    let first = links[link].congestion().rtt().pto().max(cx.params.wait / 200);
    first.backed_off(tries, cx.params.retry_cap())
}
