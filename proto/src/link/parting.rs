//! Telling a peer that this node is about to stop, and hearing the same from it (rule 16).

use alloc::collections::BTreeSet;
use core::hash::{Hash, Hasher};

use super::{LinkIndex, Links};
use crate::context::Cx;
use crate::{Params, Span, Time};

/// What a link's responder knows of its initiator, for when it stops.
#[derive(Clone, Debug, Default)]
pub(super) struct Parting {
    pub(super) heard: Time,
    /// When it was first told, and when to tell it again.
    told: Option<(Time, Time)>,
    /// It has acknowledged that, or has stopped itself.
    is_done: bool,
    /// Until when the initiator counts as finishing its own stop (rule 18). At the initiator, it is
    /// when to say so again.
    finishing_until: Option<Time>,
}

/// `heard` matters only to a node that is stopping, and would tell apart states that are alike.
impl Hash for Parting {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.told, self.is_done, self.finishing_until).hash(state);
    }
}

/// What a link's initiator knows of its responder's latest planned stop.
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) struct GoAwayReceived {
    token: u64,
    since: Time,
    /// When the responder last said so, and so was alive.
    heard: Time,
    is_acknowledged: bool,
}

impl GoAwayReceived {
    pub(crate) fn last_heard(&self) -> Time {
        self.heard
    }

    /// The longest gap between two requests, which finds the next run soon after it starts.
    pub(crate) fn retry_cap(&self, params: &Params, now: Time) -> Span {
        ((now - self.since) / 16).max(params.wait / 1000)
    }
}

impl Links {
    /// Tells every initiator that has yet to hear it. Returns whether none is worth waiting for.
    pub(crate) fn send_go_away(&mut self, cx: &mut Cx<'_>) -> bool {
        let token = *self.leaving.get_or_insert(cx.now.0);
        let mut is_done = true;
        for (index, link) in &mut self.links {
            if link.is_outgoing() || link.path.is_local() || link.parting.is_done {
                continue;
            }
            let courtesy = cx.params.go_away_timeout(link.congestion.rtt.srtt());
            let (first, next) = link.parting.told.get_or_insert((cx.now, cx.now));
            if cx.now >= (*first).max(link.parting.heard + cx.params.wait / 50) + courtesy {
                continue;
            }
            is_done = false;
            if *next <= cx.now {
                *next = cx.now + courtesy / 8;
                link.signals.leaving = Some(token);
                self.ready.push(index);
            }
        }
        is_done
    }

    /// Asks the responders of the `unsettled` links to go on serving this node, which is stopping,
    /// and tells those that were asked before when there is no more need.
    pub(crate) fn announce_finishing(&mut self, cx: &Cx<'_>, unsettled: &BTreeSet<usize>) {
        for (index, link) in &mut self.links {
            if !link.is_outgoing() || link.path.is_local() {
                continue;
            }
            let (has_more, repeat_at) = (unsettled.contains(&index), link.parting.finishing_until);
            if repeat_at.map_or(has_more, |repeat_at| !has_more || repeat_at <= cx.now) {
                link.parting.finishing_until =
                    has_more.then(|| cx.now + cx.params.shutdown_linger() / 8);
                link.signals.finishing = Some(has_more);
                self.ready.push(index);
            }
        }
    }

    #[cold]
    pub(super) fn hear_finishing(&mut self, cx: &Cx<'_>, ix: LinkIndex, has_more: bool) {
        let link = &mut self.links[ix.0];
        if !link.is_outgoing() {
            let courtesy = cx.params.go_away_timeout(link.congestion.rtt.srtt());
            link.parting.finishing_until = has_more.then(|| cx.now + courtesy);
        }
    }

    /// Whether the initiator of an incoming link is stopping, and has messages to finish.
    pub(crate) fn is_finishing(&self, now: Time, ix: LinkIndex) -> bool {
        !self[ix].is_outgoing() && self[ix].parting.finishing_until.is_some_and(|until| now < until)
    }

    pub(crate) fn has_finishing_initiator(&self, now: Time) -> bool {
        self.links.iter().any(|(index, _)| self.is_finishing(now, LinkIndex(index)))
    }

    /// Answers a request that will not be served, so that its initiator keeps waiting.
    pub(crate) fn defer_request(&mut self, link: LinkIndex) {
        self[link].signals.leaving = self.leaving;
        self.wake(link);
    }

    /// Tells every responder, once, that it need not wait for this run when it stops itself.
    pub(crate) fn send_go_away_to_responders(&mut self) {
        for (index, link) in &mut self.links {
            if link.is_outgoing() && !core::mem::replace(&mut link.parting.is_done, true) {
                link.signals.leaving = self.leaving;
                self.ready.push(index);
            }
        }
    }

    #[cold]
    pub(super) fn hear_leaving(&mut self, now: Time, ix: LinkIndex, token: u64) {
        let link = &mut self.links[ix.0];
        if !link.is_outgoing() {
            return link.parting.is_done = true;
        }
        let known = link.congestion.go_away.filter(|go_away| go_away.token == token);
        let fresh = GoAwayReceived { token, since: now, heard: now, is_acknowledged: false };
        link.congestion.go_away = Some(GoAwayReceived { heard: now, ..known.unwrap_or(fresh) });
        if known.is_some_and(|go_away| go_away.is_acknowledged) {
            link.signals.leaving_ack = Some(token);
        } else {
            self.deserted.push(ix.0);
        }
    }

    #[cold]
    pub(super) fn hear_leaving_ack(&mut self, ix: LinkIndex, token: u64) {
        let is_ours = self.leaving == Some(token);
        self[ix].parting.is_done |= is_ours;
    }

    /// A link whose responder has said that it is stopping, and has had no answer.
    #[inline]
    pub(crate) fn next_go_away(&mut self) -> Option<LinkIndex> {
        self.deserted.pop().map(LinkIndex)
    }

    /// Tells that responder that no first flight is on its way, and that none will follow.
    pub(crate) fn acknowledge_go_away(&mut self, ix: LinkIndex) {
        let link = &mut self[ix];
        if let Some(go_away) = &mut link.congestion.go_away {
            go_away.is_acknowledged = true;
            link.signals.leaving_ack = Some(go_away.token);
        }
        self.wake(ix);
    }
}
