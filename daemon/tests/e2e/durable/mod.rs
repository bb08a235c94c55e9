//! Durable streams, through real daemons and real files.

mod commands;
mod crashes;
mod damage;
mod limits;
mod memory;
mod stores;
mod upgrades;

use std::fs;
use std::path::{Path, PathBuf};

use amo::{Error, Incoming, Listener, Outcome, Stream};
use serde_json::Value;

use crate::bed::*;

const STATE: [&str; 2] = ["--state-dir", "state"];

fn stateful(assignments: &[&str]) -> Daemon {
    daemon(&[&STATE[..], &settings(assignments)].concat())
}

fn stateful_pair() -> (Daemon, Daemon) {
    (stateful(&[]), stateful(&[]))
}

/// The stream `s`, to the service `test`.
fn try_open(from: &Daemon, to: &Daemon) -> Result<Stream, Error> {
    from.options().wait_for_restart(LONG).stream("s", &format!("{}/test", to.address()))
}

fn open(from: &Daemon, to: &Daemon) -> Stream {
    try_open(from, to).unwrap()
}

/// Sends, and gives the cause of a failure. A handle that has not yet noticed the restart writes to
/// the old daemon's ring, and then its error is `Unconfirmed`, with that cause inside.
fn send_after_restart(stream: &Stream, message: &str) -> Result<u64, Error> {
    stream.send(message).map_err(|error| match error {
        Error::Unconfirmed { cause, .. } => *cause,
        error => error,
    })
}

#[track_caller]
fn outcome(stream: &Stream, sequence: u64) -> Outcome<Vec<u8>> {
    stream.outcome_timeout(sequence, LONG).unwrap().expect("an outcome")
}

fn done(reply: &str) -> Outcome<Vec<u8>> {
    Outcome::Done(reply.into())
}

/// The next message, which must be this one of its stream.
#[track_caller]
fn expect(listener: &Listener, sequence: u64, again: bool) -> Incoming {
    let message = next(listener);
    let place = message.durable().expect("a durable message");
    assert_eq!((place.sequence(), place.is_redelivery()), (sequence, again));
    message
}

fn streams(daemon: &Daemon) -> Value {
    daemon.status().unwrap()["streams"].clone()
}

fn store(daemon: &Daemon) -> PathBuf {
    daemon.directory().join("state/streams")
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

#[track_caller]
fn assert_says<T: std::fmt::Debug>(result: Result<T, Error>, kind: &str, words: &str) {
    let text = format!("{:?}", result.unwrap_err());
    assert!(text.starts_with(kind) && text.contains(words), "{text}");
}

#[test]
fn a_message_waits_on_disk_for_its_listener_and_its_reply_for_its_writer() {
    let (mut a, mut b) = stateful_pair();
    b.process.kill();
    let stream = open(&a, &b);
    let id = stream.id();
    assert_eq!(["a", "b", "c"].map(|text| stream.start_call(text).unwrap()), [1, 2, 3]);
    stream.wait_stored(3).unwrap();
    drop(stream);
    a.restart().unwrap();
    b.restart().unwrap();
    until("it finds no listener", || {
        streams(&a)["outgoing"][0]["trouble"] == "nobody listens on that service"
    });

    let listener = listener(&b);
    for (sequence, text) in (1..).zip(["a", "b", "c"]) {
        let message = expect(&listener, sequence, false);
        let place = message.durable().unwrap();
        assert_eq!((place.stream(), place.name(), &*message), (id, "s", text.as_bytes()));
        assert_eq!(
            (message.source(), message.user(), message.is_call()),
            (Some(a.address()), None, true)
        );
        message.reply(text.to_uppercase());
    }
    until("all is settled", || streams(&a)["outgoing"][0]["backlog"] == 0);
    a.restart().unwrap();

    let stream = a.options().existing_stream("s").unwrap();
    assert_eq!((stream.id(), stream.last_stored(), stream.uncollected()), (id, 3, 1..=3));
    assert_eq!([1, 2, 3].map(|it| outcome(&stream, it)), ["A", "B", "C"].map(done));
    stream.forget(3);
    assert_says(stream.outcome(3), "Sequence", "keeps no outcome");
    until("the space is free", || streams(&a)["stored_bytes"] == 0);
}

#[test]
fn a_number_that_is_submitted_again_stores_nothing_and_a_gap_is_refused() {
    let (a, b) = stateful_pair();
    let echo = Echo::at(&b);
    for last in [2, 4, 3] {
        let stream = open(&a, &b);
        stream.resume_at(1).unwrap();
        (1..=last).for_each(|it| {
            assert_eq!(stream.call([it]).unwrap(), (it.into(), Outcome::Done(vec![it])))
        });
        assert_says(stream.resume_at(6), "Sequence", "not from 6");
    }
    assert_eq!(echo.finish(), [[1], [2], [3], [4]]);
}

#[test]
fn a_stream_has_one_handle_and_one_address() {
    let (mut a, b) = stateful_pair();
    let first = open(&a, &b);
    assert_says(try_open(&a, &b), "Busy", "another handle");
    assert_says(a.options().existing_stream("t"), "Refused", "no stream");
    assert_says(a.options().stream("a b", "/test"), "Address", "a b");

    // The first sleeps through a restart, and another takes its next number meanwhile.
    a.restart().unwrap();
    assert_says(a.options().stream("s", "/other"), "Refused", "leads to");
    assert_eq!(open(&a, &b).send("second's").unwrap(), 1);
    assert_says(send_after_restart(&first, "first's"), "Busy", "another handle");
}

#[test]
fn a_local_stream_names_its_user_and_shares_its_listener_with_other_senders() {
    let a = stateful(&["shards=2"]);
    let (stream, mut listener) = (a.options().stream("s", "/test").unwrap(), listener(&a));
    stream.send("kept").unwrap();
    let (bytes, receipt) = listener.recv_ref().unwrap();
    let uid = rustix::process::geteuid().as_raw();
    assert_eq!((bytes, receipt.source(), receipt.user()), (&b"kept"[..], None, Some(uid)));
    receipt.ack();

    let sender = a.options().connect().unwrap().sender("/test").unwrap();
    let plain = sender.start_batch(&[[0]; 500]);
    (0..500).for_each(|_| _ = stream.start_call([1]).unwrap());
    let mut counts = [0, 0];
    while counts != [500, 500] {
        listener
            .recv_batch(64, |message, reply| {
                counts[usize::from(message[0])] += 1;
                reply.push(b'r');
            })
            .unwrap();
    }
    assert!(plain.wait().all_done());
    assert!((2..=501).all(|it| outcome(&stream, it) == done("r")));
    assert_eq!(a.status().unwrap()["services"].to_string(), r#"{"test":1}"#);
}

#[test]
fn a_panic_on_a_streams_message_loses_no_earlier_settlement_of_the_batch() {
    let a = stateful(&[]);
    let (stream, mut listener) = (a.options().stream("s", "/test").unwrap(), listener(&a));
    let plain = a.options().connect().unwrap().sender("/test").unwrap();
    let mut pending = plain.start_send("plain");
    let mut handle = |message: &[u8], _: &mut Vec<u8>| {
        assert_eq!(message, b"plain");
        stream.send("panic").unwrap();
        // Nothing shows when it is in the ring. If it is late, it comes in a batch of its own.
        std::thread::sleep(std::time::Duration::from_millis(200));
    };
    let serve = || (0..2).for_each(|_| _ = listener.recv_batch(9, &mut handle));
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(serve)).is_err());
    assert_eq!(pending.wait_timeout(LONG), Some(Outcome::Done(())));
}

#[test]
fn messages_of_every_size_pass_and_small_ones_fit_a_small_receiver() {
    let (a, b, small) = (stateful(&[]), stateful(&[]), stateful(&["max_message=2048"]));
    let (_echoes, stream) = ([&b, &small].map(Echo::at), open(&a, &b));
    let limit = stream.max_message();
    for len in [0, 1, 70_000, 5 << 20, limit] {
        let message = pattern(len as u64, len);
        assert!(stream.call(&message).unwrap().1 == Outcome::Done(message), "{len}");
    }
    assert_says(stream.send(vec![0; limit + 1]), "TooLarge", &limit.to_string());

    let stream = a.options().stream("small", &format!("{}/test", small.address())).unwrap();
    (0..200).for_each(|it| _ = stream.start_call(pattern(it, 900)).unwrap());
    assert!((0..200).all(|it| outcome(&stream, it + 1) == Outcome::Done(pattern(it, 900))));
}

#[test]
fn both_ends_need_a_state_directory_and_write_no_store_until_it_is_used() {
    let (a, b) = (stateful(&[]), daemon(&NO_GRACE));
    assert_says(try_open(&b, &a), "Refused", "--state-dir");
    let _echo = Echo::at(&a);
    assert!(sender(&b, a.address()).send("diskless").is_done());
    assert!(!a.directory().join("state/streams").exists());

    open(&a, &b).send("waits").unwrap();
    until("it says why", || {
        streams(&a)["outgoing"][0]["trouble"].to_string().contains("no state directory")
    });
}
