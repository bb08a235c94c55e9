//! A sender's life: one connection after another, for as long as it has messages.

use alloc::boxed::Box;
use core::net::SocketAddr;
use core::task::Poll;

use super::connection::{Connection, Phase, QuietTimeProof};
use super::disconnects::Disconnect;
use super::outbox::{Outbox, report_outcome};
use super::pool::{IdPool, Lease, ReleasedId};
use crate::context::{Cx, Timer};
use crate::link::{CongestionState, LinkIndex, Links, Sendable};
use crate::sabotage::flawed;
use crate::trace::trace;
use crate::window::{BufferTrimmer, BufferedRecord};
use crate::wire::{Chunk, Head, Record, Writer};
use crate::{Apps, Full, InitiatorId, Reason, Route, SenderId, Span, Stamp, Time, Verdict};

/// What a sender borrows from the initiator and the endpoint while it is advanced.
pub(super) struct SenderContext<'a, A> {
    pub(super) links: &'a mut Links,
    pub(super) pool: &'a mut IdPool,
    pub(super) apps: &'a mut A,
    pub(super) wall: Stamp,
    pub(super) is_closing: bool,
}

/// What a sender made of a chunk that bears its id.
pub(super) enum ChunkResult {
    Accepted,
    /// The chunk is a repeat from the connection's responder, or from one that it may yet open
    /// with.
    Stale,
    /// The chunk belongs to a connection that the sender does not have.
    OtherConnection,
}

/// Why the replies that have arrived could not all be read.
enum ReadError {
    /// The host has no room for an outcome.
    HostFull,
    /// The responder's stream is malformed.
    Corrupt,
    /// The responder is shutting down, and has handed over nothing from this number on.
    GoAway(u64),
}

/// One sender of an application. It owns the sender's messages, its id and its present connection,
/// and decides what becomes of the messages when a connection ends. [`Initiator`](super::Initiator)
/// advances it after each event.
#[derive(Clone, Debug, Hash)]
pub(super) struct Sender {
    id: SenderId,
    service: Box<str>,
    /// The uid of the sender's user.
    owner: u32,
    outbox: Outbox,
    /// The sender's id. It is taken at the first message and kept for life, since the order of
    /// messages depends on it.
    lease: Option<Lease>,
    connection: Option<Connection>,
    /// The route of the last connection.
    route: Option<Route>,
    /// How many connections have timed out.
    failures: u32,
    closed_at: Option<Time>,
    /// Whether the host can take the sender's messages back at a shutdown (rule 19).
    is_returnable: bool,
    /// Whether giving back has begun. The sender then never connects again.
    is_giving_back: bool,
    /// The last total given to [`Apps::freed`].
    reported_freed: u64,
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
            reported_freed: 0,
            trim: BufferTrimmer::default(),
        }
    }

    #[inline]
    pub(super) fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    #[inline]
    pub(super) fn outbox_mut(&mut self) -> &mut Outbox {
        &mut self.outbox
    }

    #[inline]
    pub(super) fn connection(&self) -> Option<&Connection> {
        self.connection.as_ref()
    }

    /// The sender's id, while it has a connection.
    #[inline]
    pub(super) fn connected_id(&self) -> Option<InitiatorId> {
        self.connection().map(|connection| connection.identity().initiator)
    }

    pub(super) fn close(&mut self, now: Time) {
        self.closed_at.get_or_insert(now);
    }

    pub(super) fn set_returnable(&mut self, is_returnable: bool) {
        self.is_returnable = is_returnable;
    }

    /// Makes a sender with no connection give its messages back, and never connect again.
    pub(super) fn start_giving_back(&mut self) {
        self.is_giving_back = true;
    }

    fn connection_on(&mut self, link: LinkIndex) -> Option<&mut Connection> {
        self.connection.as_mut().filter(|connection| connection.link() == link)
    }

    /// Asks for a probe at once. Returns whether the sender has a connection on `link`.
    pub(super) fn request_probe(&mut self, link: LinkIndex) -> bool {
        self.connection_on(link).map(Connection::request_probe).is_some()
    }

    /// Handles a go-away from the responder at `remote`. Returns whether the sender has a
    /// connection on its `link`.
    pub(super) fn on_go_away(&mut self, link: LinkIndex, remote: SocketAddr) -> bool {
        if let Some(lease) = self.lease.as_mut().filter(|it| it.warm_node(remote).is_some()) {
            lease.make_cold();
        }
        self.connection_on(link).map(Connection::on_go_away).is_some()
    }

    #[inline]
    pub(super) fn receive(
        &mut self,
        cx: &mut Cx<'_>,
        links: &mut Links,
        chunk: &Chunk<'_>,
        uptime: Option<Span>,
    ) -> ChunkResult {
        let Some(connection) = &mut self.connection else { return ChunkResult::OtherConnection };
        let is_own = connection.identity().number == chunk.number
            || (flawed!(cx.params, AcceptAnyReset) && matches!(chunk.head, Head::Reset { .. }));
        if !is_own {
            return ChunkResult::OtherConnection;
        }
        let congestion = links[connection.link()].congestion_mut();
        if connection.receive(cx, congestion, &mut self.outbox, chunk, uptime) {
            ChunkResult::Accepted
        } else if connection.phase() == Phase::Opening
            || connection.responder() == chunk.head.responder()
        {
            ChunkResult::Stale
        } else {
            ChunkResult::OtherConnection
        }
    }

    /// Tells the link what the sender has to send. Returns when to advance the sender next.
    #[inline]
    pub(super) fn schedule(&self, cx: &Cx<'_>, links: &mut Links) -> Time {
        let deadline = self.deadline(cx);
        let Some(connection) = &self.connection else { return deadline };
        let link = connection.link();
        let (sendable, next) = connection.plan(cx, links[link].congestion(), &self.outbox);
        links.schedule(link, self.id.0, sendable);
        deadline.min(next)
    }

    /// Writes the next chunk. Returns what the sender still has to send.
    #[inline]
    pub(super) fn write(
        &mut self,
        cx: &mut Cx<'_>,
        congestion: &mut CongestionState,
        out: &mut Writer<'_>,
    ) -> Result<Sendable, Full> {
        let Some(connection) = &mut self.connection else { return Ok(Sendable::default()) };
        connection.write(cx, congestion, &mut self.outbox, &self.service, out)?;
        let (sendable, deadline) = connection.plan(cx, congestion, &self.outbox);
        cx.timers.wake_by(Timer::Sender(self.id.0), deadline);
        Ok(sendable)
    }

    /// Does all that is due: reads replies, ends or starts a connection, and reports outcomes.
    /// Returns whether the sender is closed and has nothing left to do.
    pub(super) fn advance(
        &mut self,
        cx: &mut Cx<'_>,
        env: &mut SenderContext<'_, impl Apps>,
    ) -> bool {
        self.trim(cx.now);
        let read = self.read_replies(cx, env.apps);
        let link = self.connection.as_ref().map(|connection| &env.links[connection.link()]);
        self.outbox.expire(cx.now, || {
            link.map_or(Reason::Deadline, |it| it.silence_reason(cx, Reason::Deadline))
        });
        self.end_connection_if_over(cx, env, read);
        if self.gives_up_at(cx) <= cx.now {
            self.outbox.restart(Reason::Deadline, |_| false);
            self.outbox.fail_untransmitted(Reason::Deadline);
            self.disconnect(cx, env, true);
        }
        if env.is_closing {
            self.abort(cx, env);
        }
        if self.connection.is_none() && self.outbox.is_busy() {
            match self.is_giving_back {
                true => self.outbox.give_back(cx, env.apps, self.id),
                false => self.connect(cx, env),
            }
        }
        if let Some(connection) = &mut self.connection {
            connection.advance(cx, env.links[connection.link()].congestion_mut(), &self.outbox);
        }
        if self.reported_freed != self.outbox.freed() {
            self.reported_freed = self.outbox.freed();
            env.apps.freed(self.id, self.reported_freed);
        }
        let reported = self.outbox.report(cx, env.apps, self.id).is_ok();
        reported && self.closed_at.is_some() && !self.outbox.is_busy()
    }

    /// Whether all the sender's messages wait for an absent peer, and the host could take them
    /// back.
    pub(super) fn can_give_back(&self, cx: &Cx<'_>, links: &Links) -> bool {
        self.is_returnable
            && self.outbox.is_untransmitted()
            && self
                .connection
                .as_ref()
                .is_some_and(|it| it.is_peer_absent(cx, links[it.link()].congestion()))
    }

    /// Ends every message and the connection (rule 17). A connection with messages in doubt gets no
    /// DR, so that they may yet be handed over.
    #[cold]
    fn abort(&mut self, cx: &mut Cx<'_>, env: &mut SenderContext<'_, impl Apps>) {
        if !self.outbox.is_busy() {
            self.send_disconnect(cx, env);
        }
        self.outbox.restart(Reason::DaemonLost, |_| false);
        self.outbox.fail_untransmitted(Reason::DaemonLost);
        self.disconnect(cx, env, false);
    }

    /// Sends DR, if the responder has answered.
    fn send_disconnect(&self, cx: &mut Cx<'_>, env: &mut SenderContext<'_, impl Apps>) {
        if let Some(connection) = &self.connection
            && let Some(responder) = connection.responder()
        {
            let disconnect = Disconnect::new(connection.identity(), responder);
            env.pool.disconnect(cx, env.links, connection.link(), disconnect);
        }
    }

    /// When a closed sender gives up its messages: after `wait` with no progress.
    fn gives_up_at(&self, cx: &Cx<'_>) -> Time {
        let last_progress = self.connection.as_ref().map_or(Time(0), Connection::last_progress);
        let closed_at = self.closed_at.filter(|_| self.outbox.is_busy());
        closed_at.map_or(Time::NEVER, |closed_at| closed_at.max(last_progress) + cx.params.wait)
    }

    /// When to advance the sender next, apart from its connection's timers.
    fn deadline(&self, cx: &Cx<'_>) -> Time {
        let ready_at = self.lease.map(|lease| lease.ready_at()).filter(|&ready_at| {
            ready_at > cx.now && self.connection.is_none() && self.outbox.is_busy()
        });
        let own = self.outbox.deadline().min(self.gives_up_at(cx)).min(self.trim.deadline());
        own.min(ready_at.unwrap_or(Time::NEVER))
    }

    /// Frees buffer capacity that has long been unused.
    fn trim(&mut self, now: Time) {
        let stream = self.outbox.stream();
        let (mut used, mut capacity) = (stream.len(), stream.capacity());
        if let Some(connection) = &mut self.connection {
            used += connection.duplex_mut().receive_buffer().len();
            capacity += connection.duplex_mut().receive_buffer().capacity();
        }
        if self.trim.is_due(now, used, capacity) {
            self.outbox.shrink();
            self.connection.iter_mut().for_each(|connection| connection.duplex_mut().shrink());
        }
    }

    /// Frees the messages that have been received, and gives the host the outcomes that have
    /// arrived.
    fn read_replies(&mut self, cx: &mut Cx<'_>, apps: &mut impl Apps) -> Result<(), ReadError> {
        let Some(connection) = &mut self.connection else { return Ok(()) };
        self.outbox.release(connection.duplex().acked());
        let conn = connection.identity().trace_id();
        let inbox = connection.duplex_mut().receive_buffer();
        while let Some(BufferedRecord { record, payload, size }) =
            inbox.peek(cx.params).map_err(|_| ReadError::Corrupt)?
        {
            let (first, count, verdict) = match (record, payload) {
                (Record::Settled { first, count, verdict }, _) => (first, count, verdict),
                (Record::Reply { number, .. }, Some(_)) => (number, 1, Verdict::Done),
                (Record::Reply { number, .. }, None) => {
                    (number, 1, Verdict::Unknown(Reason::ReplyTooLarge))
                }
                (Record::GoAway { next }, _) => return Err(ReadError::GoAway(next)),
                (Record::Message { .. } | Record::Number(_), _) => return Err(ReadError::Corrupt),
            };
            let reply = payload.unwrap_or_default();
            let report = |numbers| report_outcome(cx, apps, self.id, conn, numbers, verdict, reply);
            let numbers = first..first.saturating_add(count);
            self.outbox.settle(numbers, report).map_err(|Full| ReadError::HostFull)?;
            inbox.consume(size);
        }
        self.outbox.release(connection.duplex().acked());
        Ok(())
    }

    /// Ends a connection that is over, and decides what becomes of its messages.
    fn end_connection_if_over(
        &mut self,
        cx: &mut Cx<'_>,
        env: &mut SenderContext<'_, impl Apps>,
        read: Result<(), ReadError>,
    ) {
        let Some(connection) = &mut self.connection else { return };
        let expired = connection.expires(cx) <= cx.now;
        connection.note_unread(cx, matches!(read, Err(ReadError::HostFull)));
        let (unknown_reason, refusal, proof) = match (connection.phase(), read) {
            (_, Err(ReadError::Corrupt)) => {
                cx.counters.corrupt_streams += 1;
                (Reason::Other, Some(Reason::Other), QuietTimeProof::default())
            }
            (_, Err(ReadError::GoAway(next))) => {
                self.outbox.mark_unknown_before(next, Reason::PeerRestarted);
                self.outbox.restart(Reason::PeerRestarted, |_| true);
                self.send_disconnect(cx, env);
                return self.disconnect(cx, env, true);
            }
            // Outcomes that have arrived stand, however long the application takes to read them.
            (Phase::Ended { .. }, Err(ReadError::HostFull)) => return,
            (_, Err(ReadError::HostFull)) if expired => return connection.time_out(),
            (Phase::Ended { refusal, proof }, Ok(())) => (proof.unknown_reason(), refusal, proof),
            _ if expired && connection.is_busy() => {
                trace!("connection timed out", conn = connection.identity().trace_id());
                cx.counters.timeouts += 1;
                self.failures = self.failures.wrapping_add(1);
                let reason = env.links[connection.link()].silence_reason(cx, Reason::Unreachable);
                (reason, Some(reason), QuietTimeProof::default())
            }
            (Phase::Opening, _) if !self.outbox.is_busy() => {
                (Reason::Other, None, QuietTimeProof::default())
            }
            _ if expired => {
                self.outbox.restart(Reason::Other, |_| false);
                return self.disconnect(cx, env, false);
            }
            _ => return,
        };
        self.outbox.restart(unknown_reason, |first_sent| proof.covers(first_sent));
        if let Some(reason) = refusal {
            self.outbox.fail_untransmitted(reason);
        }
        self.disconnect(cx, env, true);
    }

    /// Forgets the connection. The id stays warm only if it opened and nothing failed (rule 5).
    fn disconnect(
        &mut self,
        cx: &mut Cx<'_>,
        env: &mut SenderContext<'_, impl Apps>,
        failed: bool,
    ) {
        if failed && self.closed_at.is_some() {
            self.send_disconnect(cx, env);
        }
        self.drop_connection(cx, env.links, failed);
    }

    /// As [`Sender::disconnect`], but it never sends DR.
    pub(super) fn drop_connection(&mut self, cx: &mut Cx<'_>, links: &mut Links, failed: bool) {
        let (Some(connection), Some(lease)) = (self.connection.take(), &mut self.lease) else {
            return;
        };
        let link = connection.link();
        trace!("connection closed", conn = connection.identity().trace_id(), failed = failed);
        let node = connection.warm_node().filter(|_| !failed);
        lease.set_warm(links[link].remote(), node);
        // An unanswered request with no data does not use up its stamp. So a clock that was far
        // ahead does not keep this id's stamps above `high` once it has been corrected.
        if !connection.is_cold_request() {
            lease.commit(connection.identity());
        }
        connection.duplex().abandon(links[link].congestion_mut());
        links.schedule(link, self.id.0, Sendable::default());
        links.release(cx, link);
    }

    /// Starts a connection, unless the route or the next incarnation is not ready yet.
    fn connect(&mut self, cx: &mut Cx<'_>, env: &mut SenderContext<'_, impl Apps>) {
        let mut route = match env.apps.route(self.id, self.failures) {
            Poll::Ready(Ok(route)) => route,
            Poll::Ready(Err(reason)) => return self.outbox.fail_untransmitted(reason),
            Poll::Pending => return,
        };
        route.lane = self.lease.map_or(route.lane, |lease| lease.initiator().lane());
        let Some(link) = env.links.dial(cx, route) else {
            return self.outbox.fail_untransmitted(Reason::Busy);
        };
        self.route = Some(route);
        let lease = self.lease.get_or_insert_with(|| {
            let spare = env.pool.borrow(link, self.owner);
            spare.unwrap_or_else(|| Lease::fresh(env.apps.allocate_id(route.lane, self.owner)))
        });
        if cx.now < lease.ready_at() {
            return env.links.release(cx, link);
        }
        let identity = lease.renew(cx, env.wall);
        env.apps.record(self.id, identity);
        let silence = cx.now - env.links[link].last_heard();
        let must_confirm = route.confirm_after.is_some_and(|limit| silence > limit);
        let node = lease.warm_node(route.path.remote).filter(|_| !must_confirm);
        let (conn, peer) = (identity.trace_id(), route.path.remote);
        trace!(
            "connection opening",
            conn = conn,
            peer = peer,
            service = self.service,
            warm = node.is_some()
        );
        self.outbox.set_trace_id(conn);
        self.connection = Some(Connection::new(cx, identity, link, node));
    }

    /// Sends DR, and returns the id to the pool once the host has erased it (rule 1).
    pub(super) fn finish(mut self, cx: &mut Cx<'_>, env: &mut SenderContext<'_, impl Apps>) {
        env.apps.finished(self.id);
        let link: Option<LinkIndex> = self.route.and_then(|route| env.links.dial(cx, route));
        let responder = self.connection.as_ref().and_then(Connection::responder);
        self.disconnect(cx, env, false);
        match (self.lease, link) {
            (Some(lease), Some(link)) => {
                env.pool.release(
                    cx,
                    env.links,
                    env.apps,
                    link,
                    ReleasedId { lease, owner: self.owner, responder },
                );
            }
            (Some(lease), None) => env.apps.retire(lease.initiator()),
            (None, _) => {}
        }
        if let Some(link) = link {
            env.links.release(cx, link);
        }
    }
}
