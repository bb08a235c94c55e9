//! The state of one link.

mod control;
mod frames;
mod receive;
mod shutdown;
mod transmit;

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use core::hash::{Hash, Hasher};
use core::net::SocketAddr;

use super::congestion::CongestionState;
use super::fragments::{Fragmenter, Reassembler};
use super::go_away::GoAwaySent;
use super::keys::KeyId;
use super::mtu::PathMtu;
use super::scheduler::{Scheduler, SchedulerNodes, Sendable};
use super::security::LinkSecurity;
use super::session::{PREAMBLE, TAG};
use super::silence::SilenceDetector;
use crate::context::Cx;
use crate::wire::{Direction, Envelope, Header, Kind, Writer};
use crate::{Admission, Params, Path, Reason, Span, Time};
use frames::PendingFrames;
pub(super) use transmit::BatchContext;

/// How many answers may wait on one link. If one is dropped, the peer asks for it again.
const MAX_ANSWERS: usize = 4096;

/// One link, as an operator sees it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerReport {
    /// The peer.
    pub address: SocketAddr,
    /// Whether the senders are at this end.
    pub outgoing: bool,
    /// Whether the link is encrypted.
    pub encrypted: bool,
    /// The smoothed round-trip time, once one has been measured.
    pub rtt: Option<Span>,
    /// The size of a full datagram, in bytes of UDP payload.
    pub datagram_size: usize,
    /// The congestion window, in bytes.
    pub window: u64,
    /// The bytes sent and not yet acknowledged.
    pub in_flight: u64,
    /// The bytes that the peer has yet to acknowledge, sent or not.
    pub queued: u64,
    /// Segments sent, retransmissions included.
    pub segments_sent: u64,
    /// Segments declared lost.
    pub segments_lost: u64,
}

/// The responder's stated reason for not being able to read this end's datagrams.
#[derive(Clone, Copy, Debug, Hash)]
struct MismatchNotice {
    reason: Reason,
    received_at: Time,
}

/// When a datagram last came from the peer. It is left out of the hash, where it would make the
/// state explorer tell apart states that are alike.
#[derive(Clone, Copy, Debug)]
struct LastHeard(Time);

impl Hash for LastHeard {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

/// One end of a link. It owns the path's state, the session keys, and the queue of what to send.
///
/// [`Links`](super::Links) drives it. Connections use only its congestion state, its peer's address
/// and what it knows of the peer's silence.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Link {
    /// The header of the datagrams that this end sends.
    header: Header,
    path: Path,
    congestion: CongestionState,
    mtu: PathMtu,
    /// `None` if the link is not encrypted.
    security: Option<Box<LinkSecurity>>,
    last_heard: LastHeard,
    mismatch: Option<MismatchNotice>,
    silence: SilenceDetector,
    /// Whether the Hello that has just been sent is to be repeated from a new port.
    is_hello_copy_due: bool,
    pending_frames: PendingFrames,
    fragmenter: Option<Box<Fragmenter>>,
    reassembler: Reassembler,
    /// Chunks to send that belong to no connection at this end.
    answers: VecDeque<Envelope<'static>>,
    scheduler: Scheduler,
    go_away_sent: GoAwaySent,
    /// At a responder, until when the initiator counts as finishing its own shutdown (rule 18).
    /// At an initiator, when to repeat the Finishing frame.
    finishing_until: Option<Time>,
    users: u32,
    was_used: bool,
    /// With no users, the link is dropped at this time.
    idle_expiry: Time,
}

impl Link {
    pub(super) fn new(params: &Params, header: Header, path: Path, encrypted: bool) -> Self {
        let (mut congestion, mtu) = (CongestionState::new(params), PathMtu::new(params, path));
        congestion.set_datagram_size(mtu.datagram_size());
        Self {
            header,
            path,
            congestion,
            mtu,
            security: encrypted.then(Box::default),
            last_heard: LastHeard(Time(0)),
            mismatch: None,
            silence: SilenceDetector::default(),
            is_hello_copy_due: false,
            pending_frames: PendingFrames::default(),
            fragmenter: None,
            reassembler: Reassembler::default(),
            answers: VecDeque::new(),
            scheduler: Scheduler::new(header.direction),
            go_away_sent: GoAwaySent::default(),
            finishing_until: None,
            users: 0,
            was_used: false,
            idle_expiry: Time::NEVER,
        }
    }

    pub(crate) fn remote(&self) -> SocketAddr {
        self.path.remote
    }

    pub(crate) fn congestion(&self) -> &CongestionState {
        &self.congestion
    }

    pub(crate) fn congestion_mut(&mut self) -> &mut CongestionState {
        &mut self.congestion
    }

    /// When a datagram last came from the peer. It is `Time(0)` if none has.
    pub(crate) fn last_heard(&self) -> Time {
        self.last_heard.0
    }

    /// Why the peer is silent: the reason in its recent mismatch notice, or else `default`.
    pub(crate) fn silence_reason(&self, cx: &Cx<'_>, default: Reason) -> Reason {
        let recent = self.mismatch.filter(|notice| cx.now - notice.received_at <= cx.params.wait);
        recent.map_or(default, |notice| notice.reason)
    }

    pub(super) fn header(&self) -> Header {
        self.header
    }

    /// Whether this end is the initiator.
    pub(super) fn is_outgoing(&self) -> bool {
        self.header.direction == Direction::ToResponder
    }

    pub(super) fn is_local(&self) -> bool {
        self.path.is_local()
    }

    /// Encrypts the link from now on, and ends each session whose key is not accepted.
    pub(super) fn require_keys(&mut self, is_accepted: impl Fn(KeyId) -> bool) {
        self.security.get_or_insert_default().retain_sessions(is_accepted);
    }

    pub(super) fn shrink(&mut self) {
        self.answers.shrink_to_fit();
    }

    pub(super) fn add_user(&mut self) {
        (self.users, self.was_used) = (self.users + 1, true);
    }

    pub(super) fn remove_user(&mut self) {
        self.users -= 1;
    }

    /// When the link is to be dropped. `None` while it has users.
    pub(super) fn idle_expiry(&self) -> Option<Time> {
        (self.users == 0).then_some(self.idle_expiry)
    }

    /// Restarts the idle timeout if the link has no users, and returns [`Link::idle_expiry`].
    pub(super) fn restart_idle_timeout(&mut self, cx: &Cx<'_>) -> Option<Time> {
        if self.users == 0 {
            self.idle_expiry = cx.now + self.idle_timeout(cx.params);
        }
        self.idle_expiry()
    }

    /// A link that has keys to keep, or may have to carry a go-away, is kept for as long as an id
    /// stays warm.
    fn idle_timeout(&self, params: &Params) -> Span {
        let is_worth_keeping = match &self.security {
            Some(security) => security.can_seal(),
            None => {
                self.was_used && (self.is_outgoing() || params.admission != Admission::Handshake)
            }
        };
        if is_worth_keeping { params.cache_age } else { params.wait }
    }

    pub(super) fn queue_ping(&mut self) {
        self.pending_frames.ping = true;
    }

    /// Returns whether the answer was added to the queue.
    pub(super) fn queue_answer(&mut self, cx: &mut Cx<'_>, answer: Envelope<'static>) -> bool {
        // A batch of segments for a lost connection needs one reset, not one each.
        if self.answers.back() == Some(&answer) {
            return false;
        }
        if self.answers.len() >= MAX_ANSWERS {
            cx.counters.dropped_answers += 1;
            return false;
        }
        self.answers.push_back(answer);
        true
    }

    #[inline]
    pub(super) fn schedule(
        &mut self,
        nodes: &mut SchedulerNodes,
        connection: usize,
        has: Sendable,
    ) {
        self.scheduler.update(nodes, connection, has);
    }

    /// Whether there is something to send that the congestion window does not hold back.
    #[inline]
    fn has_urgent(&self) -> bool {
        !self.answers.is_empty()
            || self.scheduler.has_urgent()
            || self.pending_frames.any()
            || self.fragmenter.is_some()
    }

    /// Whether there is anything to send, now or later.
    #[inline]
    pub(super) fn has_work(&self) -> bool {
        self.has_urgent() || self.scheduler.has_segments() || self.mtu.deadline() != Time::NEVER
    }

    /// When the link may next have something to send, if nothing happens first.
    #[inline]
    pub(super) fn next_send(&self) -> Time {
        match self.security.as_ref().filter(|security| !security.can_seal()) {
            Some(security) if self.is_outgoing() && !self.scheduler.is_empty() => {
                security.handshake().next_hello()
            }
            // A responder can only wait for its initiator to shake hands again.
            Some(_) => Time::NEVER,
            None if self.has_urgent() => Time(0),
            None if !self.scheduler.has_segments() => self.mtu.deadline(),
            None => self.mtu.deadline().min(self.congestion.next_send_time()),
        }
    }

    fn tag_len(&self) -> usize {
        if self.security.is_some() { TAG } else { 0 }
    }

    /// Starts a datagram that may fill `buffer`. `None` if there is no key to seal it with.
    #[inline]
    fn begin_datagram<'a>(&self, buffer: &'a mut [u8]) -> Option<Writer<'a>> {
        let end = buffer.len() - self.tag_len();
        let mut out = Writer::new(&mut buffer[..end]);
        match &self.security {
            None => self.header.write(Kind::Plain, &mut out),
            Some(security) if security.can_seal() => {
                self.header.write(Kind::Sealed, &mut out);
                out.reserve(PREAMBLE - Header::SIZE);
            }
            Some(_) => return None,
        }
        Some(out)
    }

    /// Completes a datagram of which `len` bytes have been written, and returns its length.
    #[inline]
    fn finish_datagram(&mut self, cx: &mut Cx<'_>, buffer: &mut [u8], len: usize) -> usize {
        cx.counters.datagrams_sent += 1;
        let len = len + self.tag_len();
        if let Some(security) = &mut self.security {
            security.seal(&mut buffer[..len]);
        }
        len
    }

    pub(super) fn report(&self) -> PeerReport {
        let (rtt, stats) = (self.congestion.rtt(), self.congestion.stats());
        PeerReport {
            address: self.path.remote,
            outgoing: self.is_outgoing(),
            encrypted: self.security.is_some(),
            rtt: rtt.has_sample().then(|| rtt.srtt()),
            datagram_size: self.mtu.datagram_size(),
            window: self.congestion.cwnd(),
            in_flight: self.congestion.in_flight(),
            queued: stats.queued_bytes,
            segments_sent: stats.segments_sent,
            segments_lost: stats.segments_lost,
        }
    }
}
