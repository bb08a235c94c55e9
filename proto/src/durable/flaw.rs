//! Bugs that can be planted in durable streams, to show that the simulator finds them. They are
//! compiled under the same conditions as those of `sabotage`.

#[cfg(all(feature = "sabotage", debug_assertions))]
macro_rules! flaws {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// One rule of the protocol, left out.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Flaw { $($(#[$doc])* $name,)* }

        impl Flaw {
            /// Every flaw.
            pub const ALL: &[Self] = &[$(Self::$name,)*];
        }
    };
}

#[cfg(all(feature = "sabotage", debug_assertions))]
flaws! {
    /// A message is called stored before it is synced.
    StoredBeforeSync,
    /// A listener gets a message before the hand-over is synced.
    HandOverBeforeSync,
    /// An outcome is reported, and the listener's record of it released, before it is synced.
    SettledBeforeSync,
    /// The receiver is allowed to discard an outcome before the sender has synced it.
    ConfirmBeforeSync,
    /// A listener that outlived its daemon is not asked what it has taken.
    IgnoreGreeting,
    /// Messages that a dead listener may have seen are treated as unseen.
    ForgetDoubt,
    /// A receiver that has no record of a stream starts it afresh.
    IgnoreToken,
    /// A receiver accepts a stream with a known name from an unknown store.
    IgnoreTwin,
    /// A sender does not check that the receiver's messages were its own.
    IgnoreTerm,
    /// A frame of the journal is accepted whatever its checksum.
    IgnoreChecksum,
    /// The journal's last frame is assumed to be synced, since it can be read.
    TrustLastFrame,
    /// The watermark counts a frame before that is synced.
    WatermarkBeforeSync,
}

/// Whether `limits` asks for the named flaw.
macro_rules! flawed {
    ($limits:expr, $flaw:ident) => {{
        #[cfg(all(feature = "sabotage", debug_assertions))]
        let flawed = $limits.flaw == Some($crate::durable::Flaw::$flaw);
        #[cfg(not(all(feature = "sabotage", debug_assertions)))]
        let flawed = {
            let _ = &$limits;
            false
        };
        flawed
    }};
}
pub(super) use flawed;
