//! Deliberate flaws in durable streams, under the same conditions as those of `sabotage`.

#[cfg(all(feature = "sabotage", debug_assertions))]
macro_rules! flaws {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// One rule taken out.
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
    /// The receiver is let discard an outcome before the sender has synced it.
    ConfirmBeforeSync,
    /// A listener that outlived its daemon is not asked what it has taken.
    IgnoreGreeting,
    /// What a dead listener may have seen is taken for unseen.
    ForgetDoubt,
    /// A receiver that has no record of a stream starts it afresh.
    IgnoreToken,
    /// A receiver takes a stream of a name that it knows, from a store that it does not.
    IgnoreTwin,
    /// A sender does not check that the receiver's messages were its own.
    IgnoreTerm,
    /// A frame of the journal is believed whatever its checksum.
    IgnoreChecksum,
    /// The journal's last frame is believed to be synced, since it can be read.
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
