//! Deliberate flaws, by which the checkers are shown to fail.
//!
//! They exist only with the `sabotage` feature *and* debug assertions. Cargo unifies features
//! across a workspace, so the feature alone could not keep them out of a release build.

#[cfg(all(feature = "sabotage", debug_assertions))]
macro_rules! flaws {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// One rule taken out.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Flaw { $($(#[$doc])* $name,)* }

        impl Flaw {
            /// Every flaw.
            pub const ALL: &[Self] = &[$(Self::$name,)*];
        }
    };
}

#[cfg(all(feature = "sabotage", debug_assertions))]
flaws! {
    /// Rule 3: a half-open connection keeps its responder incarnation for a newer initiator.
    ReuseResponderIncarnation,
    /// Rule 5: a cold id puts data in its first flight.
    ColdFirstFlight,
    /// Rule 5: an id becomes warm under `handshake`.
    WarmUnderHandshake,
    /// Rule 6: a request for another node can hit the cache.
    IgnoreAddressee,
    /// Rule 7: a connection opened by the 3-way handshake accepts first-flight data.
    KeepFirstFlight,
    /// Rule 8: an open initiator acts on a refusal.
    AcceptLateRefusal,
    /// Rule 8: an initiator acts on a reset whatever its incarnation numbers.
    AcceptAnyReset,
    /// Rule 9: a refusal does not use up the incarnation number.
    RefusalNotFinal,
    /// Rule 10: a stamp above `high` is answered.
    AnswerAboveHigh,
    /// Rule 11: the entry is lost while its connection is open.
    DropOpenEntry,
    /// Rule 12: any node's quiet time is believed.
    TrustAnyNode,
    /// Rule 12: every message is safe, as in the paper without its restart wait.
    NoQuietTime,
    /// Rule 14: a responder drops an idle connection before its initiator does.
    DropIdleEarly,
    /// Rule 15: a responder goes on handing over after its go-away record.
    HandOverAfterLeaving,
    /// The reuse guard never waits.
    NoReuseGuard,
    /// The `block` guard acknowledges a held segment after the maximum reply time.
    AckLate,
}

/// Whether `params` asks for the named flaw.
macro_rules! flawed {
    ($params:expr, $flaw:ident) => {{
        #[cfg(all(feature = "sabotage", debug_assertions))]
        let flawed = $params.flaw == Some($crate::sabotage::Flaw::$flaw);
        #[cfg(not(all(feature = "sabotage", debug_assertions)))]
        let flawed = {
            let _ = &$params;
            false
        };
        flawed
    }};
}
pub(crate) use flawed;
