//! What the interface's driver gave, for the log and for `amo status`.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct XdpStatus {
    pub interface: String,
    /// `native` or `generic`.
    pub mode: String,
    pub zero_copy: bool,
    pub queues: usize,
}

impl fmt::Display for XdpStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { interface, mode, zero_copy, queues } = self;
        let copying = if *zero_copy { "zero-copy" } else { "copying" };
        let plural = if *queues == 1 { "" } else { "s" };
        write!(f, "{}: {mode} mode, {copying}, {queues} queue{plural}", interface.escape_debug())
    }
}
