//! Outcomes and their reasons, as a client learns them.

use std::fmt;

/// An outcome, without the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "`amo::Outcome` describes them")]
pub enum Verdict {
    Done,
    NotDelivered(Reason),
    Unknown(Reason),
}

macro_rules! reasons {
    ($($variant:ident = $code:literal, $name:literal, $text:literal;)*) => {
        /// Why a message is not `Done`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        #[repr(u8)]
        pub enum Reason { $(#[doc = concat!("`", $name, "`: ", $text, ".")] $variant = $code,)* }

        impl Reason {
            /// A code from a later version reads as [`Reason::Other`].
            pub(crate) fn from_code(code: u8) -> Self {
                match code { $($code => Self::$variant,)* _ => Self::Other }
            }

            /// A stable name for programs to read, such as `no_service`.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }

        impl fmt::Display for Reason {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self { $(Self::$variant => $text,)* })
            }
        }
    };
}

reasons! {
    Other = 0, "other", "the peer said something that this version does not understand";
    NoService = 1, "no_service", "nobody listens on that service";
    ListenerGone = 2, "listener_gone", "the listener closed or died";
    Dropped = 3, "dropped", "the application dropped the message unsettled";
    Unreachable = 4, "unreachable", "the peer did not answer";
    PeerRestarted = 5, "peer_restarted", "the peer restarted, or was replaced";
    Deadline = 6, "deadline", "the deadline passed";
    TooLarge = 7, "too_large", "the message is larger than a daemon's max_message";
    ReplyTooLarge = 8, "reply_too_large", "the reply is larger than a daemon's max_message";
    Busy = 9, "busy", "a daemon has reached one of its limits";
    Unresolved = 10, "unresolved", "the host name did not resolve";
    NoRoute = 11, "no_route", "the daemon listens on no address from which to reach that one";
    LoopbackOnly = 12, "loopback_only",
        "the daemon has no key, so it talks to loopback only; start it with --key-file";
    GuardMismatch = 13, "guard_mismatch", "the two daemons differ in guard";
    SequenceMismatch = 14, "sequence_mismatch", "the two daemons differ in sequence_modulus";
    WindowMismatch = 15, "window_mismatch", "the two daemons differ in window";
    IncarnationMismatch = 16, "incarnation_mismatch",
        "the two daemons differ in incarnation_modulus or incarnation_interval";
    TimingMismatch = 17, "timing_mismatch", "the two daemons differ in reply_time or wait";
    KeyMismatch = 18, "key_mismatch",
        "the peer does not accept this daemon's key; give both the same --key-file";
    KeyRequired = 19, "key_required",
        "the peer has a key and this daemon has none; start it with --key-file";
    PeerHasNoKey = 20, "peer_has_no_key",
        "this daemon has a key and the peer has none; start the peer with --key-file";
    VersionMismatch = 21, "version_mismatch",
        "the two daemons, or this program and its daemon, differ in version; upgrade the older";
    PeerForgot = 23, "peer_forgot",
        "the peer had dropped its record of this sender; raise cache_entries there";
    NotReading = 24, "not_reading",
        "this program left its replies unread for too long, so the peer dropped the connection";
    NoDaemon = 128, "no_daemon", "this host's daemon went away and did not come back";
    DaemonLost = 129, "daemon_lost", "this host's daemon went away while it had the message";
    Denied = 130, "denied", "a rule of this host's daemon does not let this user send to that service";
    Quota = 131, "quota", "this user has reached senders_per_user or memory_per_user";
    Forked = 132, "forked", "the handle belongs to the parent process; make a new one after the fork";
    RuntimeGone = 140, "runtime_gone", "the runtime that the handle was made in has shut down";
}

impl Verdict {
    pub(crate) fn code(self) -> u16 {
        match self {
            Self::Done => 0,
            Self::NotDelivered(reason) => 0x100 | reason as u16,
            Self::Unknown(reason) => 0x200 | reason as u16,
        }
    }

    pub(crate) fn from_code(code: u16) -> Self {
        match code >> 8 {
            0 => Self::Done,
            1 => Self::NotDelivered(Reason::from_code(code as u8)),
            _ => Self::Unknown(Reason::from_code(code as u8)),
        }
    }
}
