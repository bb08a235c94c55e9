//! Short runs of durable streams on real daemons pass, and one with a planted fault does not.

use std::process::Command;

/// Whether it passed, and all that it printed.
fn durable(arguments: &str) -> (bool, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_amo-bench"));
    let output = command.arg("durable").args(arguments.split(' ')).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn every_message_is_done_once_through_kills_and_a_duplicate_is_noticed() {
    let (passed, output) = durable("kills --kills 20 --key");
    assert!(passed && output.contains("all Done, once and in order"), "{output}");
    let (passed, output) = durable("kills --kills 5 --plant-duplicate");
    assert!(!passed && output.contains("message 2 has another's bytes"), "{output}");
}

#[test]
fn a_backlog_larger_than_the_journal_survives_kills_and_is_delivered() {
    let (passed, output) = durable("backlog --messages 50000");
    assert!(passed && output.contains("delivered in"), "{output}");
}
