//! `libamo`, the C interface. The comments on what it exports become those of `include/amo.h`.
//!
//! Every exported function trusts its caller to keep the rules at the top of that header: a
//! pointer is null, or is live and of its type and size.

#![allow(non_camel_case_types, reason = "these are the names that C sees")]
#![allow(clippy::missing_safety_doc, reason = "the one rule above holds for all")]

mod arguments;
mod buffer;
mod client;
mod listener;
mod message;
mod options;
mod sender;
mod status;
mod stream;

pub use arguments::{AMO_FOREVER, AMO_NONBLOCK};
pub use buffer::*;
pub use client::*;
pub use listener::*;
pub use message::*;
pub use options::*;
pub use sender::*;
pub use status::*;
pub use stream::*;
