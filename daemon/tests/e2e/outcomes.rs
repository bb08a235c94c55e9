//! Each way for a message to fail gives the right outcome and reason.

use std::net::UdpSocket;
use std::time::Duration;

use amo::Outcome::{Done, NotDelivered, Unknown};
use amo::Reason;

use crate::bed::*;

const QUICK: [&str; 4] = ["--set", "wait=1s", "--set", "startup_grace=0s"];

#[test]
fn no_such_service_is_not_delivered_to_a_stranger_or_to_a_friend() {
    let (near, far) = pair(&NO_GRACE);
    let sender = sender(&near, far.address());
    assert_eq!(sender.send("cold"), NotDelivered(Reason::NoService));
    let echo = Echo::at(&far);
    assert_eq!(sender.send("served"), Done(()));
    assert_eq!(echo.finish(), [b"served"]);
    until("the listener is gone", || far.status().unwrap()["services"]["test"].is_null());
    assert_eq!(sender.send("open"), NotDelivered(Reason::NoService));
    assert_eq!(
        near.options().connect().unwrap().sender("/test").unwrap().send(""),
        NotDelivered(Reason::NoService)
    );
}

#[test]
fn no_such_peer_is_not_delivered() {
    let (near, silent) = (keyless_daemon(&QUICK), UdpSocket::bind("127.0.0.1:0").unwrap());
    assert_eq!(
        sender(&near, silent.local_addr().unwrap()).send("hi"),
        NotDelivered(Reason::Unreachable)
    );
    // The daemon listens on IPv4 only.
    match UdpSocket::bind("[::1]:0").and_then(|it| Ok((it.local_addr()?, it))) {
        Ok((address, _socket)) => {
            assert_eq!(sender(&near, address).send("hi"), NotDelivered(Reason::NoRoute))
        }
        Err(_) => skip("an address of another family: this host has no IPv6 loopback"),
    }
}

#[test]
fn a_listener_that_settles_ten_of_a_hundred_and_exits_leaves_ninety_not_delivered() {
    let (near, far) = pair(&NO_GRACE);
    let mut listening = amo_listen(&far, &["--count", "10"]);
    let input: String = (0..100).map(|n| format!("{n}\n")).collect();
    let ran = run(
        &mut amo(&near, &["send", &format!("{}/test", far.address()), "--json"]),
        input.as_bytes(),
    );
    assert_eq!((ran.status, ran.text().lines().count()), (Some(3), 100), "{ran:?}");
    for line in ran.text().lines() {
        let line: serde_json::Value = serde_json::from_str(line).unwrap();
        let expected = if line["index"].as_u64().unwrap() < 10 { "done" } else { "not_delivered" };
        assert_eq!(line["outcome"], expected, "{line}");
    }
    assert!(lines(&mut listening).eq((0..10).map(|n| n.to_string())));
}

#[test]
fn a_listener_killed_while_it_holds_a_message_leaves_that_one_unknown() {
    let (near, far) = pair(&NO_GRACE);
    let mut listening = amo_listen(&far, &[]);
    let sender = sender(&near, far.address());
    // The second does not fit the pipe, so the listener is stuck printing it.
    let pending =
        [vec![b'a'], vec![b'b'; 4 << 20], vec![b'c']].map(|message| sender.start_send(message));
    std::io::Read::read_exact(listening.stdout.as_mut().unwrap(), &mut [0; 10]).unwrap();
    listening.kill();
    let [first, held, untaken] = pending.map(amo::Pending::wait);
    assert_eq!((first, held), (Done(()), Unknown(Reason::ListenerGone)));
    assert!(
        matches!(untaken, NotDelivered(Reason::ListenerGone | Reason::NoService)),
        "{untaken:?}"
    );
}

#[test]
fn a_dropped_message_is_unknown_and_a_receipt_outlives_its_listener() {
    let (near, far) = pair(&NO_GRACE);
    let (listener, sender) = (listener(&far), sender(&near, far.address()));
    let [dropped, kept, untaken] = ["a", "b", "c"].map(|message| sender.start_call(message));
    drop(next(&listener));
    let message = next(&listener);
    until("the third is in the ring", || count(&far, "messages_delivered") == 3);
    drop(listener);
    assert_eq!(
        (dropped.wait(), untaken.wait()),
        (Unknown(Reason::Dropped), NotDelivered(Reason::ListenerGone))
    );
    message.reply("late");
    assert_eq!(kept.wait(), Done(b"late".into()));
}

#[test]
fn a_handler_slower_than_every_timer_runs_once_and_is_done() {
    let timers = ["wait=3s", "packet_lifetime=300ms", "cache_age=3600ms", "startup_grace=0s"];
    let (near, far) = pair(&timers.map(|setting| ["--set", setting]).concat());
    let (listener, sender) = (listener(&far), sender(&near, far.address()));
    let call = sender.start_call("slow");
    let message = next(&listener);
    // The longest of them, the server's wait, is 9.3 s. A loaded machine can pause for 1 s.
    assert!(listener.recv_timeout(Duration::from_secs(10)).unwrap().is_none());
    message.reply("at last");
    assert_eq!(call.wait(), Done(b"at last".into()));
    assert_eq!(count(&far, "messages_delivered"), 1);
}

#[test]
fn a_deadline_gives_not_delivered_before_transmission_and_unknown_after() {
    let (mut near, far) = pair(&[]);
    let (listener, relay) = (listener(&far), relay(&far));
    let sender = sender(&near, relay.address());
    let hasty = sender.with_timeout(Duration::from_millis(100));
    relay.set_filter(|_, _| false);
    assert_eq!(hasty.send("never left"), NotDelivered(Reason::Deadline));

    relay.set_filter(|_, _| true);
    let opener = sender.start_send("opener");
    let message = next(&listener);
    assert_eq!(&*message, b"opener");
    message.ack();
    assert_eq!(opener.wait(), Done(()));
    assert_eq!(sender.with_timeout(Duration::from_secs(1)).send("held"), Unknown(Reason::Deadline));
    assert_eq!(&*next(&listener), b"held");

    near.process.signal(Signal::STOP);
    assert_eq!(hasty.send("the daemon is stopped"), Unknown(Reason::Deadline));
}

#[test]
fn the_receivers_limits_refuse_one_message_and_spare_the_next() {
    let (near, far) = (daemon(&[]), daemon(&["--set", "max_message=1KiB"]));
    let (listener, sender) = (listener(&far), sender(&near, far.address()));
    let [large, wordy, small] = [100_000, 1024, 1].map(|len| sender.start_call(vec![0; len]));
    next(&listener).reply([0; 1025]);
    next(&listener).reply("fine");
    assert_eq!(large.wait(), NotDelivered(Reason::TooLarge));
    assert_eq!(
        (wordy.wait(), small.wait()),
        (Unknown(Reason::ReplyTooLarge), Done(b"fine".into()))
    );
}

#[test]
fn a_full_table_refuses_the_newcomer_until_there_is_room() {
    let near = daemon(&[
        "--set",
        "max_senders=1",
        "--set",
        "max_clients=2",
        "--set",
        "senders_per_client=3",
    ]);
    let (_echo, client) = (Echo::at(&near), near.options().connect().unwrap());
    assert!(near.options().connect().unwrap_err().to_string().contains("raise max_clients"));
    let [first, second, _third] = [(); 3].map(|()| client.sender("/test").unwrap());
    assert!(client.sender("/test").unwrap_err().to_string().contains("raise senders_per_client"));
    assert_eq!((first.send("a"), second.send("b")), (Done(()), NotDelivered(Reason::Busy)));
    drop(first);
    until("the first is gone", || census(&near, "senders") == 0);
    assert_eq!(second.send("c"), Done(()));
}

#[test]
fn a_listener_gets_no_more_than_max_unsettled_from_one_sender() {
    let host = daemon(&["--set", "max_unsettled=2"]);
    let (listener, sender) = (listener(&host), sender(&host, host.address()));
    let _pending = ["a", "b", "c"].map(|message| sender.start_send(message));
    let [first, _second] = [(); 2].map(|()| next(&listener));
    let _other = crate::bed::sender(&host, host.address()).start_send("another sender");
    assert_eq!(&*next(&listener), b"another sender");
    first.ack();
    assert_eq!(&*next(&listener), b"c");
}

#[test]
fn a_caller_that_takes_no_replies_holds_a_listener_up_for_one_wait_at_most() {
    let limits = ["wait=1s", "ring_size=4KiB", "receive_buffer=4KiB", "reply_buffer=4KiB"];
    let (near, far) = (daemon(&settings(&limits[1..])), daemon(&settings(&limits)));
    let (listener, deaf) = (listener(&far), sender(&near, far.address()));
    let calls = [(); 8].map(|()| deaf.start_call(""));
    [(); 8].map(|()| next(&listener)).into_iter().for_each(|call| call.reply([0; 8192]));
    let _echo = Echo::on(listener);
    assert_eq!(sender(&near, far.address()).send("another sender"), Done(()));
    let outcomes = calls.map(|call| call.wait().map(drop));
    assert_eq!((outcomes[0], outcomes[7]), (Done(()), Unknown(Reason::NotReading)));
}

#[test]
fn a_full_cache_or_pool_drops_its_oldest_and_costs_only_a_handshake() {
    let (near, far) = pair(&settings(&["cache_entries=1", "spare_ids=2"]));
    let _echo = Echo::at(&far);
    for _ in 0..2 {
        let senders = [(); 3].map(|()| sender(&near, far.address()));
        assert!(senders.iter().all(|sender| sender.send("").is_done()));
        drop(senders);
        until("they are gone", || census(&far, "incoming_connections") == 0);
        assert_eq!((census(&near, "spare_ids"), census(&far, "cache_entries")), (2, 1));
        // The quiet time must exceed a round trip, and a loaded machine makes that long.
        std::thread::sleep(Duration::from_millis(500));
    }
    assert!(count(&far, "cache_evictions") >= 4 && count(&far, "messages_delivered") == 6);
}
