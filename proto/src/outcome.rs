//! What becomes of a message.

/// An outcome, without the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Verdict {
    /// The receiving application took the message and settled it.
    Done,
    /// No application has seen the message, and none ever will.
    NotDelivered(Reason),
    /// An application may have seen the message, or may yet see it, but at most once.
    Unknown(Reason),
}

macro_rules! reasons {
    ($($(#[$doc:meta])* $name:ident = $code:literal,)*) => {
        /// Why a message is not `Done`. The values are the wire's codes.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[repr(u8)]
        pub enum Reason { $($(#[$doc])* $name = $code,)* }

        impl Reason {
            /// A code from a later version reads as [`Reason::Other`].
            pub(crate) fn from_code(code: u8) -> Self {
                match code { $($code => Self::$name,)* _ => Self::Other }
            }
        }
    };
}

reasons! {
    /// A reason that this version does not know.
    Other = 0,
    /// Nobody listens on the service.
    NoService = 1,
    /// The listener closed or died.
    ListenerGone = 2,
    /// The application dropped the message unsettled.
    Dropped = 3,
    /// The peer was silent for the whole wait, or the path would not carry a segment.
    Unreachable = 4,
    /// The peer restarted, or another node answers at its address.
    PeerRestarted = 5,
    /// The caller's deadline passed.
    Deadline = 6,
    /// The message is over a size limit.
    TooLarge = 7,
    /// The reply is over a size limit.
    ReplyTooLarge = 8,
    /// A table is full.
    Busy = 9,
    /// The host name did not resolve.
    Unresolved = 10,
    /// This node has no socket that reaches the address.
    NoRoute = 11,
    /// This node may talk to loopback only.
    LoopbackOnly = 12,
    /// The two ends differ in `guard`.
    GuardMismatch = 13,
    /// The two ends differ in `sequence_modulus`.
    SequenceMismatch = 14,
    /// The two ends differ in `window`.
    WindowMismatch = 15,
    /// The two ends differ in `incarnation_modulus` or `incarnation_interval`.
    IncarnationMismatch = 16,
    /// The two ends differ in a time bound that the guard or the `old` mark relies on.
    TimingMismatch = 17,
    /// The peer does not accept this node's key.
    KeyMismatch = 18,
    /// The peer has a key, and this node has none.
    KeyRequired = 19,
    /// This node has a key, and the peer has none.
    PeerHasNoKey = 20,
    /// The two ends speak different wire versions.
    VersionMismatch = 21,
    /// This node stopped before the message had its outcome.
    DaemonLost = 22,
    /// The peer has not restarted, but had dropped its record of the sender.
    PeerForgot = 23,
    /// The peer dropped the connection, because the application took none of its replies.
    NotReading = 24,
}
