//! A sender's life: one connection after another, for as long as it has messages.

use alloc::boxed::Box;
use core::task::Poll;

use super::connection::{Assurance, Connection, Phase};
use super::disconnects::Disconnect;
use super::outbox::Outbox;
use super::pool::{Lease, Pool};
use super::tell;
use crate::context::Cx;
use crate::link::{LinkIndex, Links, Sendable};
use crate::window::{BufferTrimmer, BufferedRecord};
use crate::wire::Record;
use crate::{Apps, Full, Reason, Route, SenderId, Stamp, Time, Verdict};

/// What a sender works with, besides its context.
pub(super) struct Shared<'a, A> {
    pub(super) links: &'a mut Links,
    pub(super) pool: &'a mut Pool,
    pub(super) apps: &'a mut A,
    pub(super) wall: Stamp,
    pub(super) is_closing: bool,
}

/// Why the replies that have arrived could not all be read.
enum Stop {
    HostFull,
    Corrupt,
    /// The responder is stopping, and has handed over nothing from this number on.
    Dismissed(u64),
}

#[derive(Clone, Debug, Hash)]
pub(super) struct Sender {
    id: SenderId,
    pub(super) service: Box<str>,
    owner: u32,
    pub(super) outbox: Outbox,
    /// Taken at the first message and kept for life, since order rests on it.
    pub(super) lease: Option<Lease>,
    pub(super) connection: Option<Connection>,
    /// The route of its last connection.
    route: Option<Route>,
    failures: u32,
    pub(super) closed_at: Option<Time>,
    /// Whether the host can take its messages back at a shutdown (rule 19).
    pub(super) is_returnable: bool,
    /// Whether that has begun. It then never connects again.
    pub(super) is_giving_back: bool,
    told_freed: u64,
    trim: BufferTrimmer,
}

impl Sender {
    pub(super) fn new(id: SenderId, service: &str, owner: u32, lease: Option<Lease>) -> Self {
        Self {
            id,
            service: service.into(),
            owner,
            outbox: Outbox::default(),
            lease,
            connection: None,
            route: None,
            failures: 0,
            closed_at: None,
            is_returnable: false,
            is_giving_back: false,
            told_freed: 0,
            trim: BufferTrimmer::default(),
        }
    }

    /// Does all that is due. Returns whether it is closed and has nothing left to do.
    pub(super) fn advance(&mut self, cx: &mut Cx<'_>, shared: &mut Shared<'_, impl Apps>) -> bool {
        self.trim(cx.now);
        let read = self.read_replies(cx, shared.apps);
        let link = self.connection.as_ref().map(|connection| &shared.links[connection.link]);
        self.outbox.expire(cx.now, || {
            link.map_or(Reason::Deadline, |it| it.silence_reason(cx, Reason::Deadline))
        });
        self.judge(cx, shared, read);
        if self.gives_up_at(cx) <= cx.now {
            self.outbox.restart(Reason::Deadline, |_| false);
            self.outbox.refuse(Reason::Deadline);
            self.disconnect(cx, shared, true);
        }
        if shared.is_closing {
            self.hang_up(cx, shared);
        }
        if self.connection.is_none() && self.outbox.is_busy() {
            match self.is_giving_back {
                true => self.outbox.give_back(cx, shared.apps, self.id),
                false => self.connect(cx, shared),
            }
        }
        if let Some(connection) = &mut self.connection {
            connection.advance(cx, shared.links[connection.link].congestion_mut(), &self.outbox);
        }
        if self.told_freed != self.outbox.freed() {
            self.told_freed = self.outbox.freed();
            shared.apps.freed(self.id, self.told_freed);
        }
        let reported = self.outbox.report(cx, shared.apps, self.id).is_ok();
        reported && self.closed_at.is_some() && !self.outbox.is_busy()
    }

    /// Whether all its messages wait for an absent peer, and the host could take them back.
    pub(super) fn can_give_back(&self, cx: &Cx<'_>, links: &Links) -> bool {
        self.is_returnable
            && self.outbox.is_untransmitted()
            && self
                .connection
                .as_ref()
                .is_some_and(|it| it.is_peer_absent(cx, links[it.link].congestion()))
    }

    /// Rule 17. A connection with messages in doubt gets no DR, so that they may yet be handed
    /// over.
    #[cold]
    fn hang_up(&mut self, cx: &mut Cx<'_>, shared: &mut Shared<'_, impl Apps>) {
        if !self.outbox.is_busy() {
            self.say_goodbye(cx, shared);
        }
        self.outbox.restart(Reason::DaemonLost, |_| false);
        self.outbox.refuse(Reason::DaemonLost);
        self.disconnect(cx, shared, false);
    }

    fn say_goodbye(&self, cx: &mut Cx<'_>, shared: &mut Shared<'_, impl Apps>) {
        if let Some(connection) = &self.connection
            && let Some(responder) = connection.responder()
        {
            let disconnect = Disconnect::new(connection.identity, responder);
            shared.pool.disconnect(cx, shared.links, connection.link, disconnect);
        }
    }

    /// A closed sender lingers while its messages make progress.
    fn gives_up_at(&self, cx: &Cx<'_>) -> Time {
        let progress = self.connection.as_ref().map_or(Time(0), |connection| connection.progress);
        let closed_at = self.closed_at.filter(|_| self.outbox.is_busy());
        closed_at.map_or(Time::NEVER, |closed_at| closed_at.max(progress) + cx.params.wait)
    }

    /// When it next needs attention, apart from its connection's needs.
    pub(super) fn deadline(&self, cx: &Cx<'_>) -> Time {
        let ready_at = self.lease.map(|lease| lease.ready_at).filter(|&ready_at| {
            ready_at > cx.now && self.connection.is_none() && self.outbox.is_busy()
        });
        let own = self.outbox.deadline().min(self.gives_up_at(cx)).min(self.trim.deadline());
        own.min(ready_at.unwrap_or(Time::NEVER))
    }

    fn trim(&mut self, now: Time) {
        let stream = &self.outbox.stream;
        let (mut used, mut capacity) = (stream.len(), stream.capacity());
        if let Some(connection) = &mut self.connection {
            used += connection.duplex.receive_buffer().len();
            capacity += connection.duplex.receive_buffer().capacity();
        }
        if self.trim.is_due(now, used, capacity) {
            self.outbox.shrink();
            self.connection.iter_mut().for_each(|connection| connection.duplex.shrink());
        }
    }

    fn read_replies(&mut self, cx: &mut Cx<'_>, apps: &mut impl Apps) -> Result<(), Stop> {
        let Some(connection) = &mut self.connection else { return Ok(()) };
        self.outbox.release(connection.duplex.acked());
        let inbox = connection.duplex.receive_buffer();
        while let Some(BufferedRecord { record, payload, size }) =
            inbox.peek(cx.params).map_err(|_| Stop::Corrupt)?
        {
            let (first, count, verdict) = match (record, payload) {
                (Record::Settled { first, count, verdict }, _) => (first, count, verdict),
                (Record::Reply { number, .. }, Some(_)) => (number, 1, Verdict::Done),
                (Record::Reply { number, .. }, None) => {
                    (number, 1, Verdict::Unknown(Reason::ReplyTooLarge))
                }
                (Record::GoAway { next }, _) => return Err(Stop::Dismissed(next)),
                (Record::Message { .. } | Record::Number(_), _) => return Err(Stop::Corrupt),
            };
            let reply = payload.unwrap_or_default();
            let tell = |numbers| tell(cx, apps, self.id, numbers, verdict, reply);
            let numbers = first..first.saturating_add(count);
            self.outbox.settle(numbers, tell).map_err(|Full| Stop::HostFull)?;
            inbox.consume(size);
        }
        self.outbox.release(connection.duplex.acked());
        Ok(())
    }

    /// Ends a connection that is over, and decides what becomes of its messages.
    fn judge(
        &mut self,
        cx: &mut Cx<'_>,
        shared: &mut Shared<'_, impl Apps>,
        read: Result<(), Stop>,
    ) {
        let Some(connection) = &mut self.connection else { return };
        let expired = connection.expires(cx) <= cx.now;
        connection.note_unread(cx, matches!(read, Err(Stop::HostFull)));
        let (doubt, refusal, assurance) = match (connection.phase, read) {
            (_, Err(Stop::Corrupt)) => {
                cx.counters.corrupt_streams += 1;
                (Reason::Other, Some(Reason::Other), Assurance::default())
            }
            (_, Err(Stop::Dismissed(next))) => {
                self.outbox.doubt_before(next, Reason::PeerRestarted);
                self.outbox.restart(Reason::PeerRestarted, |_| true);
                self.say_goodbye(cx, shared);
                return self.disconnect(cx, shared, true);
            }
            // Outcomes that have arrived stand, however long the application takes to read them.
            (Phase::Ended { .. }, Err(Stop::HostFull)) => return,
            (_, Err(Stop::HostFull)) if expired => {
                let (refusal, assurance) = (None, Assurance::of_silence());
                return connection.phase = Phase::Ended { refusal, assurance };
            }
            (Phase::Ended { refusal, assurance }, Ok(())) => {
                (assurance.doubt(), refusal, assurance)
            }
            _ if expired && connection.busy => {
                cx.counters.timeouts += 1;
                self.failures = self.failures.wrapping_add(1);
                let reason = shared.links[connection.link].silence_reason(cx, Reason::Unreachable);
                (reason, Some(reason), Assurance::default())
            }
            (Phase::Opening, _) if !self.outbox.is_busy() => {
                (Reason::Other, None, Assurance::default())
            }
            _ if expired => {
                self.outbox.restart(Reason::Other, |_| false);
                return self.disconnect(cx, shared, false);
            }
            _ => return,
        };
        self.outbox.restart(doubt, |first_sent| assurance.covers(first_sent));
        if let Some(reason) = refusal {
            self.outbox.refuse(reason);
        }
        self.disconnect(cx, shared, true);
    }

    /// Forgets the connection. The id stays warm only if it opened and nothing failed (rule 5).
    fn disconnect(&mut self, cx: &mut Cx<'_>, shared: &mut Shared<'_, impl Apps>, failed: bool) {
        if failed && self.closed_at.is_some() {
            self.say_goodbye(cx, shared);
        }
        self.drop_connection(cx, shared.links, failed);
    }

    /// As [`Sender::disconnect`], but it never sends DR.
    pub(super) fn drop_connection(&mut self, cx: &mut Cx<'_>, links: &mut Links, failed: bool) {
        let (Some(connection), Some(lease)) = (self.connection.take(), &mut self.lease) else {
            return;
        };
        let link = connection.link;
        let opened = matches!(connection.phase, Phase::Open(_));
        let node = connection.node.filter(|_| opened && connection.warms && !failed);
        lease.warm = node.map(|node| (links[link].remote(), node));
        // An unanswered request with no data binds nobody, so a clock that was far ahead does not
        // hold this id's stamps above `high` once it is put right.
        if connection.phase != Phase::Opening || connection.node.is_some() {
            lease.identity = connection.identity;
        }
        connection.duplex.abandon(links[link].congestion_mut());
        links.schedule(link, self.id.0, Sendable::default());
        links.release(cx, link);
    }

    fn connect(&mut self, cx: &mut Cx<'_>, shared: &mut Shared<'_, impl Apps>) {
        let mut route = match shared.apps.route(self.id, self.failures) {
            Poll::Ready(Ok(route)) => route,
            Poll::Ready(Err(reason)) => return self.outbox.refuse(reason),
            Poll::Pending => return,
        };
        route.lane = self.lease.map_or(route.lane, |lease| lease.identity.initiator.lane());
        let Some(link) = shared.links.dial(cx, route) else {
            return self.outbox.refuse(Reason::Busy);
        };
        self.route = Some(route);
        let lease = self.lease.get_or_insert_with(|| {
            let spare = shared.pool.borrow(link, self.owner);
            spare.unwrap_or_else(|| Lease::fresh(shared.apps.allocate_id(route.lane, self.owner)))
        });
        if cx.now < lease.ready_at {
            return shared.links.release(cx, link);
        }
        let identity = lease.renew(cx, shared.wall);
        shared.apps.record(self.id, identity);
        let silence = cx.now - shared.links[link].last_heard();
        let must_confirm = route.confirm_after.is_some_and(|limit| silence > limit);
        let known =
            lease.warm.filter(|&(address, _)| address == route.path.remote && !must_confirm);
        self.connection = Some(Connection::new(cx, identity, link, known.map(|(_, node)| node)));
    }

    /// Says goodbye, and returns the id to the pool once the host has erased it (rule 1).
    pub(super) fn finish(mut self, cx: &mut Cx<'_>, shared: &mut Shared<'_, impl Apps>) {
        shared.apps.finished(self.id);
        let link: Option<LinkIndex> = self.route.and_then(|route| shared.links.dial(cx, route));
        let responder = self.connection.as_ref().and_then(Connection::responder);
        self.disconnect(cx, shared, false);
        match (self.lease, link) {
            (Some(lease), Some(link)) => {
                shared.pool.give_back(
                    cx,
                    shared.links,
                    shared.apps,
                    link,
                    (lease, self.owner),
                    responder,
                );
            }
            (Some(lease), None) => shared.apps.retire(lease.identity.initiator),
            (None, _) => {}
        }
        if let Some(link) = link {
            shared.links.release(cx, link);
        }
    }
}
