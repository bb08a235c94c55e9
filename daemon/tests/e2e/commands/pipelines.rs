//! The commands in pipelines, at terminals and under signals.

use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use amo::Outcome::{Done, NotDelivered};
use amo::Reason;

use super::terminal::{Terminal, interruptible};
use crate::bed::*;

fn complaints(process: &mut Process) -> String {
    std::io::read_to_string(process.stderr.take().unwrap()).unwrap()
}

#[test]
fn every_command_ends_quietly_at_a_closed_pipe_and_loudly_at_a_full_disk() {
    let host = daemon(&[]);
    let (_echo, own) = (Echo::at(&host), host.address().to_string());
    for arguments in [
        &["status"][..],
        &["status", "--json"],
        &["top", "--interval", "10ms"],
        &["doctor"],
        &["keygen"],
        &["check-config", "/dev/null"],
        &["ping", &own],
        &["call", "/test", "hi"],
        &["send", "/test", "hi", "--json"],
    ] {
        let (closed, writer) = std::os::unix::net::UnixStream::pair().unwrap();
        // Another test's child may have a copy of it for a moment, so closing is not enough.
        closed.shutdown(std::net::Shutdown::Both).unwrap();
        let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
        for (out, is_full) in [(std::os::fd::OwnedFd::from(writer), false), (full.into(), true)] {
            let mut command = amo(&host, arguments);
            let mut process = Process::spawn(command.stdout(out).stderr(Stdio::piped())).unwrap();
            let said = complaints(&mut process);
            assert!(
                if is_full { said.contains("No space left") } else { said.is_empty() },
                "{said}"
            );
            assert_eq!(process.wait().unwrap().code(), Some(1), "{arguments:?}");
        }
    }
}

#[test]
fn a_listener_whose_reader_has_left_takes_no_further_message() {
    let host = daemon(&NO_GRACE);
    let (mut listening, sender) = (amo_listen(&host, &[]), sender(&host, host.address()));
    let first = sender.start_send("first");
    assert_eq!(lines(&mut listening).next().unwrap(), "first");
    until("it ends", || listening.try_wait().unwrap().is_some());
    assert_eq!((first.wait(), complaints(&mut listening)), (Done(()), String::new()));
    until("it is gone", || host.status().unwrap()["services"]["test"].is_null());
    assert_eq!(sender.send("second"), NotDelivered(Reason::NoService));
}

#[test]
fn an_interrupted_sender_has_printed_what_it_knew_and_counts_the_rest() {
    let host = daemon(&[]);
    let listener = listener(&host);
    for signal in [Signal::INT, Signal::TERM] {
        let mut sending = spawn(interruptible(&mut amo(&host, &["send", "/test", "--json"])));
        let mut output = lines(&mut sending);
        writeln!(sending.stdin.as_mut().unwrap(), "a").unwrap();
        next(&listener).ack();
        assert_eq!(output.next().unwrap(), r#"{"index":0,"outcome":"done"}"#);
        writeln!(sending.stdin.as_mut().unwrap(), "b\nc").unwrap();
        let _held = [next(&listener), next(&listener)];
        // It notes the first outcome as printed just after printing it, and then it sleeps.
        until("it waits", || {
            let stat = std::fs::read_to_string(format!("/proc/{}/stat", sending.id())).unwrap();
            stat.contains(") S ")
        });
        sending.signal(signal);
        assert!(complaints(&mut sending).ends_with("may still be delivered: 2\n"));
        assert_eq!(sending.wait().unwrap().signal(), Some(signal.as_raw()));
    }
}

#[test]
fn a_signal_that_the_shell_ignores_stays_ignored() {
    let host = daemon(&[]);
    let listener = listener(&host);
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", r#"trap '' INT; exec "$0" call /test hi"#]).arg(bare_amo(&[]).get_program());
    let (mut calling, mut reply) = (spawn(shell.env("AMO_SOCKET", host.socket())), String::new());
    let call = next(&listener);
    calling.signal(Signal::INT);
    call.reply("still here");
    calling.stdout.take().unwrap().read_to_string(&mut reply).unwrap();
    assert_eq!((&*reply, calling.wait().unwrap().code()), ("still here\n", Some(0)));
}

#[test]
fn only_a_terminal_gets_colour_and_no_message_can_steer_it() {
    let host = daemon(&[]);
    for arguments in [&["doctor"][..], &["--help"], &["no-such-command"], &["status"]] {
        let ran = run(amo(&host, arguments).env("TERM", "xterm"), b"");
        assert!(!ran.stdout.contains(&0x1b) && !ran.stderr.contains('\x1b'), "{ran:?}");
    }
    Terminal::run(amo(&host, &["doctor"])).await_text("\x1b[32mok");
    let _echo = Echo::at(&host);
    Terminal::run(amo(&host, &["call", "/test", "\x1b[2Jé"])).await_text("\\u{1b}[2Jé\r\n");
}
