//! Read-only views of an endpoint's state, on which `amo-sim` checks the papers' invariants.

pub use crate::endpoint::inspect::{fingerprint, initiators, is_good, responders};
pub use crate::views::{InitiatorPhase, InitiatorView, ResponderPhase, ResponderView};
pub use crate::window::inspect::{SegmentView, Windows};
