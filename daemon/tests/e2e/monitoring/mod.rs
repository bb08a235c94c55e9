//! What an operator sees.

mod dissector;
mod doctor;
mod logs;
mod metrics;
mod views;

use std::process::Command;

use crate::bed::skip;

/// Whether a program is installed. If not, `what` is skipped.
fn has(program: &str, what: &str) -> bool {
    let is_there = Command::new(program).arg("--version").output().is_ok();
    if !is_there {
        skip(&format!("{what}, since {program} is not installed"));
    }
    is_there
}
