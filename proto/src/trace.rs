//! Trace events, by which one connection can be followed. They need the `trace` feature.
//!
//! Every event is at `tracing`'s `DEBUG` level, and has a `conn` field, a `peer` field, or both.

use core::fmt;
use core::hash::{Hash, Hasher};

use crate::{Identity, Incarnation, InitiatorId};

/// Emits an event: `trace!("segment sent", conn = id, len = 5)`. Each value is shown with `Debug`.
#[cfg(feature = "trace")]
macro_rules! trace {
    ($message:literal $(, $field:ident = $value:expr)+ $(,)?) => {
        tracing::debug!($($field = ?$value,)+ $message)
    };
}

/// Generates no code, and evaluates nothing. The dead branch only keeps the values type-checked.
#[cfg(not(feature = "trace"))]
macro_rules! trace {
    ($message:literal $(, $field:ident = $value:expr)+ $(,)?) => {
        if false {
            $(let _ = &$value;)+
        }
    };
}

pub(crate) use trace;

/// A connection's name in trace events, which is the same at both ends: the first 12 hex digits of
/// its initiator's id, a dot, and its incarnation number. Without the feature it has no size.
#[derive(Clone, Copy, Default)]
pub(crate) struct TraceId {
    #[cfg(feature = "trace")]
    initiator: u64,
    #[cfg(feature = "trace")]
    number: u32,
}

impl TraceId {
    #[cfg(feature = "trace")]
    pub(crate) fn new(initiator: InitiatorId, number: Incarnation) -> Self {
        // The low bits would not tell ids apart: they hold the lane, and the daemon adds a uid.
        Self { initiator: (initiator.0 >> 80) as u64, number: number.0 }
    }

    #[cfg(not(feature = "trace"))]
    pub(crate) fn new(_: InitiatorId, _: Incarnation) -> Self {
        Self {}
    }
}

impl Identity {
    pub(crate) fn trace_id(&self) -> TraceId {
        TraceId::new(self.initiator, self.number)
    }
}

impl fmt::Debug for TraceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        #[cfg(feature = "trace")]
        return write!(f, "{:012x}.{}", self.initiator, self.number);
        #[cfg(not(feature = "trace"))]
        f.write_str("untraced")
    }
}

/// The id decides nothing, so it is no part of a state's fingerprint.
impl Hash for TraceId {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

#[cfg(not(feature = "trace"))]
const _: () = assert!(size_of::<TraceId>() == 0);
