//! Deliberate flaws, by which the schedule tests are shown to fail.
//!
//! They exist only with the `sabotage` feature *and* debug assertions. Cargo unifies features
//! across a workspace, so the feature alone could not keep them out of a release build.

/// One safeguard taken out. A process gets the flaw that its `AMO_FLAW` variable names.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Flaw {
    /// `resume_at` always replays, even for a caller that only wants to go on after a refusal.
    ReplayAfterRefusal,
    /// An event loop's turn reads a doorbell once, and does not check for a hang-up that came right
    /// after a wake-up.
    MissHangupBehindRing,
    /// A batch reads on while another thread closes the doorbells.
    ReadWithoutDoorbells,
}

#[cfg(all(feature = "sabotage", debug_assertions))]
pub(crate) fn flawed(flaw: Flaw) -> bool {
    static PLANTED: std::sync::LazyLock<Option<String>> =
        std::sync::LazyLock::new(|| std::env::var("AMO_FLAW").ok());
    PLANTED.as_ref().is_some_and(|name| *name == format!("{flaw:?}"))
}

#[cfg(not(all(feature = "sabotage", debug_assertions)))]
pub(crate) fn flawed(_: Flaw) -> bool {
    false
}
