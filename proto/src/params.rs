//! The protocol's settings, and the times derived from them.

use crate::sabotage::flawed;
use crate::{Modulus, Span, Stamp};

/// When a responder delivers the data in a connection's first flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Admission {
    /// Shankar's SC2: when its number is newer than the cached one.
    Cached = 0,
    /// Lampson's H: never.
    Handshake = 1,
    /// Lampson's C: when its stamp is above `low` and not above `high`.
    Clock = 2,
}

/// What keeps a sequence number from being misread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Guard {
    /// Shankar and Lam's protocol III: a cap on the rate of new segments.
    Rate = 0,
    /// Their protocol I: waits from the times of sending and of acknowledgement.
    SentAndAcked = 1,
    /// Their protocol II: both waits from the times of acknowledgement.
    Acked = 2,
    /// Schoone's block acknowledgement, for a channel that does not duplicate.
    Block = 3,
}

impl Admission {
    /// Every admission.
    pub const ALL: [Self; 3] = [Self::Cached, Self::Handshake, Self::Clock];

    /// Its name in a config file.
    pub fn name(self) -> &'static str {
        ["cached", "handshake", "clock"][self as usize]
    }
}

impl Guard {
    /// Every guard.
    pub const ALL: [Self; 4] = [Self::Rate, Self::SentAndAcked, Self::Acked, Self::Block];

    /// Its name in a config file.
    pub fn name(self) -> &'static str {
        ["rate", "sent-and-acked", "acked", "block"][self as usize]
    }
}

/// Every modulus, time bound and limit of one endpoint. [`Params::check`] tests them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Params {
    /// When first flights are delivered.
    pub admission: Admission,
    /// Whether an entry older than `L + W_C` admits any number (Shankar's `old` mark).
    pub trust_packet_lifetime: bool,
    /// N: the size of the space of incarnation numbers.
    pub incarnation_modulus: Modulus,
    /// α: the least time between two incarnations of one initiator id.
    pub incarnation_interval: Span,
    /// The guard against reusing a sequence number too soon.
    pub guard: Guard,
    /// N: the size of the space of sequence numbers.
    pub sequence_modulus: Modulus,
    /// SW and RW: the sizes of the send window and the receive window, in segments.
    pub window: u32,
    /// δ of the `rate` guard: the least mean time between new segments.
    pub segment_interval: Span,
    /// L: the longest that the network holds a packet.
    pub packet_lifetime: Span,
    /// W_C: how long an initiator waits for a silent peer before it gives up.
    pub wait: Span,
    /// C_S: how long an idle entry, or an idle initiator id, is kept.
    pub cache_age: Span,
    /// The maximum reply time: the longest that an acknowledgement is held back.
    pub reply_time: Span,
    /// The round-trip time assumed until one is measured.
    pub initial_rtt: Span,
    /// How far any steady clock's rate may be off, in parts per million.
    pub drift_ppm: u32,
    /// How long after its start a node holds messages for a service with no listener.
    pub startup_grace: Span,
    /// ε of `clock` admission: how far any wall clock may be off.
    pub clock_skew: Span,
    /// δ of `clock` admission: the longest that a first flight takes to arrive.
    pub clock_delay: Span,
    /// β of `clock` admission: how far ahead `high` is written.
    pub clock_lead: Span,
    /// The largest datagram that a link tries, in bytes of UDP payload.
    pub datagram_size: usize,
    /// Whether datagrams are sent as able to take a congestion mark (ECN).
    pub ecn: bool,
    /// How many datagrams a link seals before it takes new keys.
    pub rekey_after: u32,
    /// How many link handshakes are answered in a second.
    pub handshake_rate: u32,
    /// The largest segment, if that is to be less than a datagram holds.
    pub max_segment: usize,
    /// Whether a link whose responder is silent also tries from a new source port.
    pub probes_ports: bool,
    /// The largest message or reply.
    pub max_message: usize,
    /// A sender may submit while less than this is unacknowledged.
    pub send_buffer: usize,
    /// The credit of one connection, in bytes.
    pub receive_buffer: usize,
    /// How many bytes of replies may wait for one caller before the listener must wait too.
    pub reply_buffer: usize,
    /// How many messages of one connection a listener may hold unsettled.
    pub max_unsettled: u64,
    /// How many senders there may be.
    pub max_senders: usize,
    /// How many incoming connections there may be.
    pub max_connections: usize,
    /// How many links there may be.
    pub max_links: usize,
    /// How many entries the cache holds, besides those of open connections.
    pub cache_entries: usize,
    /// How many idle initiator ids are kept warm.
    pub spare_ids: usize,
    /// The rule to disable, so that a checker can be shown to fail.
    #[cfg(all(feature = "sabotage", debug_assertions))]
    pub flaw: Option<crate::Flaw>,
}

impl Default for Params {
    fn default() -> Self {
        Self {
            admission: Admission::Cached,
            trust_packet_lifetime: false,
            incarnation_modulus: Modulus::MAX,
            incarnation_interval: Span::micros(4),
            guard: Guard::Rate,
            sequence_modulus: Modulus::MAX,
            window: 4096,
            segment_interval: Span(30),
            packet_lifetime: Span::secs(120),
            wait: Span::secs(10),
            cache_age: Span::secs(2 * 3600),
            reply_time: Span::millis(1),
            initial_rtt: Span::millis(50),
            drift_ppm: 1000,
            startup_grace: Span::secs(1),
            clock_skew: Span::millis(500),
            clock_delay: Span::secs(10),
            clock_lead: Span::secs(10),
            datagram_size: 8972,
            ecn: true,
            rekey_after: 1 << 22,
            handshake_rate: 1000,
            max_segment: usize::MAX,
            probes_ports: true,
            max_message: 16 << 20,
            send_buffer: 2 << 20,
            receive_buffer: 2 << 20,
            reply_buffer: 64 << 20,
            max_unsettled: 1 << 16,
            max_senders: 1 << 17,
            max_connections: 1 << 17,
            max_links: 1 << 14,
            cache_entries: 1 << 20,
            spare_ids: 1024,
            #[cfg(all(feature = "sabotage", debug_assertions))]
            flaw: None,
        }
    }
}

impl Params {
    /// The settings that [`Endpoint::set_limits`](crate::Endpoint::set_limits) takes.
    pub const LIMITS: &[&str] = &[
        "handshake_rate",
        "max_unsettled",
        "max_senders",
        "max_connections",
        "max_links",
        "cache_entries",
        "spare_ids",
    ];

    /// Copies the [`Params::LIMITS`] from `other`. No peer relies on them, and no bound ties them
    /// to the other settings.
    pub fn take_limits(&mut self, other: &Self) {
        let Self {
            handshake_rate,
            max_unsettled,
            max_senders,
            max_connections,
            max_links,
            cache_entries,
            spare_ids,
            ..
        } = *other;
        *self = Self {
            handshake_rate,
            max_unsettled,
            max_senders,
            max_connections,
            max_links,
            cache_entries,
            spare_ids,
            ..*self
        };
    }

    /// How far two clocks may drift apart over `span`: one fast, one slow, with room for rounding.
    pub(crate) fn drift(&self, span: Span) -> Span {
        Span(span.0.div_ceil(1_000_000)) * (3 * u64::from(self.drift_ppm))
    }

    /// A wait on this clock that is at least `span` on any other.
    pub(crate) fn padded(&self, span: Span) -> Span {
        span + self.drift(span)
    }

    /// The longest gap between two retries, which leaves room for several in each `wait`.
    pub(crate) fn retry_cap(&self) -> Span {
        self.wait / 10
    }

    /// W_C plus the margin: how long an initiator keeps an idle connection (rule 14).
    pub(crate) fn idle_time(&self, initiator_wait: Span) -> Span {
        self.padded(initiator_wait + initiator_wait / 10)
    }

    /// W_S: how long a responder waits for a silent initiator. That may have last been heard a
    /// whole `wait` before it fell idle, and may take another to get through at the end of its idle
    /// time.
    pub(crate) fn responder_wait(&self, initiator_wait: Span) -> Span {
        if flawed!(self, DropIdleEarly) {
            return initiator_wait / 2;
        }
        self.padded(self.idle_time(initiator_wait) + initiator_wait * 2)
    }

    /// How long a node that is shutting down tries to tell a peer that has long been silent.
    pub(crate) fn go_away_timeout(&self, srtt: Span) -> Span {
        self.shutdown_linger() + srtt * 3
    }

    /// L + W_C: after this, no request of a cached incarnation is left in the network.
    pub(crate) fn old_age(&self) -> Span {
        self.padded(self.packet_lifetime + self.wait)
    }

    /// The greatest age at which a cached number is still compared with a request's: the paper's
    /// C_S.
    pub(crate) fn max_compared_age(&self) -> Span {
        if self.trust_packet_lifetime { self.old_age() } else { self.cache_age }
    }

    /// How long an idle entry is kept in the responder's cache.
    pub(crate) fn entry_age(&self) -> Span {
        match self.admission {
            // Lampson's clean-up: by then the floor has passed the entry's stamp.
            Admission::Clock => {
                self.idle_time(self.wait).max((self.clock_skew + self.clock_delay) * 2)
            }
            Admission::Cached | Admission::Handshake => self.cache_age,
        }
    }

    /// How far ahead of a known number a newer one can be: `(L + W_C + C_S + W_S) / α`.
    pub(crate) fn reach(&self) -> u64 {
        let span = self.packet_lifetime
            + self.wait
            + self.max_compared_age()
            + self.responder_wait(self.wait);
        span.0 / self.incarnation_interval.0
    }

    /// The `block` guard's retransmission timeout: Schoone's `tp`, which exceeds `mds + mdr + mrt`.
    pub(crate) fn block_timeout(&self) -> Span {
        self.padded(self.packet_lifetime * 2 + self.reply_time) + Span(1)
    }

    /// `L / δ`, rounded up: the numbers that the `rate` guard can use in one packet lifetime.
    pub(crate) fn numbers_per_lifetime(&self) -> u64 {
        self.padded(self.packet_lifetime).0.div_ceil(self.segment_interval.0)
    }

    /// The `high` to write to disk when the wall clock reads `wall`: `wall + 2ε + β`.
    pub fn high_at(&self, wall: Stamp) -> Stamp {
        wall + (self.clock_skew * 2 + self.clock_lead)
    }
}
