//! Either daemon is killed, and nothing is delivered twice or out of order.

use std::time::Duration;

use amo::Outcome::{Done, NotDelivered, Unknown};
use amo::Reason;

use crate::bed::*;

/// Gives listeners all the time that a loaded machine needs to come back.
const PATIENT: [&str; 2] = ["--set", "startup_grace=60s"];

#[test]
fn a_first_flight_whose_ack_is_lost_before_a_crash_is_delivered_once_and_unknown() {
    let (near, mut far) = pair(&PATIENT);
    let (echo, relay) = (Echo::at(&far), relay(&far));
    assert_eq!(sender(&near, relay.address()).send("warm-up"), Done(()));
    until("the id is back in the pool", || census(&near, "spare_ids") == 1);

    relay.set_filter(|direction, _| direction == Direction::Out);
    let sender = sender(&near, relay.address());
    let first = sender.start_send("first flight");
    until("it is delivered", || count(&far, "messages_delivered") == 2);
    assert_eq!(count(&far, "cache_hits"), 1);
    std::thread::sleep(Duration::from_millis(200));
    far.restart().unwrap();
    relay.set_filter(|_, _| true);

    assert_eq!(first.wait(), Unknown(Reason::PeerRestarted));
    assert_eq!(sender.send("after"), Done(()));
    assert_eq!(echo.finish(), [&b"warm-up"[..], b"first flight", b"after"]);
}

#[test]
fn what_is_sent_on_an_old_connection_after_a_restart_is_done() {
    for state in [&[][..], &["--state-dir", "state"]] {
        let (near, mut far) = pair(&[&PATIENT[..], state].concat());
        let (echo, sender) = (Echo::at(&far), sender(&near, far.address()));
        assert_eq!(sender.send("before"), Done(()));
        far.restart().unwrap();
        // The quiet time must exceed a round trip, and a loaded machine makes that long.
        std::thread::sleep(Duration::from_secs(1));
        assert_eq!(sender.send("after"), Done(()));
        assert_eq!(echo.finish(), [&b"before"[..], b"after"]);
    }
}

#[test]
fn a_client_carries_what_its_dead_daemon_had_not_taken() {
    let (mut near, far) = pair(&[]);
    let (listener, sender) = (listener(&far), sender(&near, far.address()));
    let taken = sender.start_send("taken");
    let _held = next(&listener);
    stop(&mut near.process);
    let untaken = ["one", "two"].map(|message| sender.start_send(message));
    near.restart().unwrap();

    assert_eq!(taken.wait(), Unknown(Reason::DaemonLost));
    let echo = Echo::on(listener);
    assert_eq!(untaken.map(amo::Pending::wait), [Done(()); 2]);
    assert_eq!(echo.finish(), [b"one", b"two"]);
}

#[test]
fn a_packet_from_before_the_senders_crash_cannot_overtake_what_follows_it() {
    let (mut near, far) = pair(&[]);
    let (echo, relay) = (Echo::at(&far), relay(&far));
    let sender = sender(&near, relay.address());
    assert_eq!(sender.send("1"), Done(()));
    let (keep, kept) = std::sync::mpsc::channel();
    relay.set_filter(move |direction, datagram| {
        direction == Direction::Back || keep.send(datagram.clone()).is_err()
    });
    let delayed = sender.start_send("2");
    until("it has been sent, and again", || count(&near, "segments_resent") > 0);
    near.restart().unwrap();
    relay.set_filter(|_, _| true);
    assert_eq!((delayed.wait(), sender.send("3")), (Unknown(Reason::DaemonLost), Done(())));

    kept.try_iter().for_each(|datagram| relay.inject(Direction::Out, &datagram));
    until("the old packets are turned away", || count(&far, "resets_sent") > 0);
    assert_eq!(echo.finish(), [b"1", b"3"]);
}

#[test]
fn messages_wait_for_a_daemon_that_has_gone_but_not_for_ever() {
    let mut near = daemon(&PATIENT);
    let _echo = Echo::at(&near);
    let client = near.options().wait_for_restart(Duration::from_millis(100)).connect().unwrap();
    let sender = client.sender("/test").unwrap();
    near.process.kill();
    assert_eq!(sender.send("nobody"), NotDelivered(Reason::NoDaemon));
    near.restart().unwrap();
    until("it is back", || sender.send("again").is_done());
}

#[test]
fn a_settlement_from_before_a_restart_settles_nothing_after_it() {
    let (near, mut far) = pair(&PATIENT);
    let (listener, sender) = (listener(&far), sender(&near, far.address()));
    let old = sender.start_call("old");
    let stale = next(&listener);
    far.restart().unwrap();
    assert_eq!(old.wait(), Unknown(Reason::PeerRestarted));
    let new = sender.start_call("new");
    let fresh = next(&listener);
    stale.reply("wrong");
    fresh.reply("right");
    assert_eq!(new.wait(), Done(b"right".into()));
}

#[test]
fn a_second_daemon_takes_nothing_from_the_first() {
    let first = daemon(&["--shards", "2", "--state-dir", "state"]);
    let inside = |name| first.directory().join(name).to_str().unwrap().to_owned();
    let (free, taken) = ("127.0.0.1:0", first.address().to_string());
    for (socket, state, listen, complaint) in [
        ("amo.sock", "other", free, "another amod is using it"),
        ("other.sock", "state", free, "another amod is using it"),
        ("other.sock", "other", &taken, "choose another with --listen"),
    ] {
        let arguments = [
            "--shards",
            "2",
            "--socket",
            &inside(socket),
            "--state-dir",
            &inside(state),
            "--listen",
            listen,
        ];
        let ran = run(amod().args(arguments), b"");
        assert!(ran.status == Some(1) && ran.stderr.contains(complaint), "{ran:?}");
    }
    assert_eq!(
        run(&mut amo(&first, &["ping", &taken, "--count", "1", "--timeout", "30s"]), b"").status,
        Some(0)
    );
}
