//! Messages arrive once, in order and whole, in as few round trips as promised.

use std::collections::VecDeque;

use amo::{Outcome, Reason};

use crate::bed::*;

const MAX_MESSAGE: usize = 16 << 20;

/// Message `index` of sender `who`: from nothing to many datagrams long.
fn mixed(who: u8, index: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(index * 8 + u64::from(who));
    let len = match random.u16(..1000) {
        0 => random.usize(10_000..100_000),
        1..30 => random.usize(1000..4000),
        _ => random.usize(..200),
    };
    pattern(random.u64(..), len)
}

#[test]
fn a_hundred_thousand_messages_cross_a_bad_network_once_and_in_order() {
    const EACH: u64 = 25_000;
    let (near, far) = pair(&["--shards", "2"]);
    let relay = Relay::start(far.address(), Faults::all(0.1)).unwrap();
    std::thread::scope(|scope| {
        for who in 0..4 {
            let listener = far.options().listen(&format!("s{who}")).unwrap();
            let sender = near
                .options()
                .connect()
                .unwrap()
                .sender(&format!("{}/s{who}", relay.address()))
                .unwrap();
            scope.spawn(move || {
                for index in 0..EACH {
                    let message = next(&listener);
                    assert!(*message == mixed(who, index), "message {index} of sender {who}");
                    message.ack();
                }
            });
            scope.spawn(move || {
                let pending: Vec<_> =
                    (0..EACH).map(|index| sender.start_send(mixed(who, index))).collect();
                pending
                    .into_iter()
                    .for_each(|mut it| assert_eq!(it.wait_timeout(LONG), Some(Outcome::Done(()))));
            });
        }
    });
    assert_eq!(count(&far, "messages_delivered"), 4 * EACH);
    let repeats = count(&far, "dropped_duplicate") + count(&far, "dropped_replayed");
    assert!(count(&near, "segments_resent") > 100 && repeats > 100);
    for daemon in [&near, &far] {
        let shards = daemon.status().unwrap()["shards"].clone();
        assert!(
            (0..2).all(|shard| shards[shard]["datagrams_received"].as_u64() > Some(100)),
            "{shards}"
        );
    }
    let is_on_xdp = far.status().unwrap()["backend"] == "xdp";
    assert_eq!(count(&far, "batches_forwarded") > 0, is_on_xdp, "the kernel steers to sockets");
    assert_eq!(count(&far, "frames_received") > 1000, is_on_xdp);
}

#[test]
fn the_largest_message_crosses_a_bad_network_and_one_byte_more_is_refused_at_once() {
    let (mut near, far) = pair(&["--shards", "2"]);
    let relay = Relay::start(far.address(), Faults::all(0.1)).unwrap();
    let (echo, sender) = (Echo::at(&far), sender(&near, relay.address()));
    let largest = pattern(1, MAX_MESSAGE);
    assert_eq!(sender.send(&largest), Outcome::Done(()));
    assert!(echo.finish() == [largest]);

    // It takes no daemon to say so.
    near.process.signal(Signal::STOP);
    let refused = sender.start_send(vec![0; MAX_MESSAGE + 1]).try_wait();
    assert_eq!(refused, Some(Outcome::NotDelivered(Reason::TooLarge)));
}

#[test]
fn the_largest_reply_comes_back() {
    let (near, far) = pair(&[]);
    let (_echo, largest) = (Echo::at(&far), pattern(2, MAX_MESSAGE));
    assert!(sender(&near, far.address()).call(&largest) == Outcome::Done(largest));
}

/// Lets through only what the sender says before it has heard `flights` answers.
fn allow_flights(relay: &Relay, flights: u32) {
    let (mut answers, mut last) = (0, Direction::Back);
    relay.set_filter(move |direction, _| {
        answers += u32::from((last, direction) == (Direction::Out, Direction::Back));
        last = direction;
        direction == Direction::Back || answers < flights
    });
}

#[test]
fn a_first_contact_takes_two_round_trips_and_a_new_process_after_it_takes_one() {
    let [near, far] = [(); 2].map(|()| keyless_daemon(&[]));
    let _echo = Echo::at(&far);
    let call = |relay: &Relay, flights, timeout| {
        allow_flights(relay, flights);
        run(
            &mut amo(
                &near,
                &["call", &format!("{}/test", relay.address()), "hi", "--timeout", timeout],
            ),
            b"",
        )
    };
    assert_eq!(
        call(&relay(&far), 1, "300ms").status,
        Some(4),
        "one round trip is not enough at first"
    );
    assert_eq!(count(&far, "messages_delivered"), 0);

    let relay = relay(&far);
    assert_eq!(call(&relay, 2, "30s").text(), "hi\n");
    until("the id is back in the pool", || census(&near, "spare_ids") == 1);
    // Its farewells have been dropped; a late one must not count as the next flight.
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!(call(&relay, 1, "30s").text(), "hi\n");
    assert_eq!(count(&far, "cache_hits"), 1);
}

#[test]
fn pipelined_calls_may_be_answered_in_any_order() {
    let (near, far) = pair(&[]);
    let (listener, sender) = (listener(&far), sender(&near, far.address()));
    let calls: Vec<_> = (0..500).map(|n| sender.start_call(format!("{n}"))).collect();
    let mut held: Vec<_> = (0..500).map(|_| next(&listener).into_parts()).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut held);
    held.into_iter().for_each(|(bytes, receipt)| receipt.reply([&b"re "[..], &bytes].concat()));
    for (n, call) in calls.into_iter().enumerate() {
        assert_eq!(call.wait(), Outcome::Done(format!("re {n}").into_bytes()));
    }
}

#[test]
fn every_kind_of_address_reaches_its_service() {
    let has_ipv6 = std::net::UdpSocket::bind("[::1]:0").is_ok();
    let listen = ["--shards", "2", "--listen", "127.0.0.1:0", "--listen", "[::1]:0"];
    let (near, far) = pair(&listen[..if has_ipv6 { 6 } else { 4 }]);
    let (here, there, client) =
        (listener(&near), listener(&far), near.options().connect().unwrap());
    let mut cases =
        vec![(String::new(), &here), (format!("localhost:{}", far.address().port()), &there)];
    let addresses: Vec<String> =
        serde_json::from_value(far.status().unwrap()["listen"].clone()).unwrap();
    cases.extend(addresses.into_iter().map(|address| (address, &there)));
    for (host, listener) in cases {
        let pending = client.sender(&format!("{host}/test")).unwrap().start_send(&host);
        let message = next(listener);
        assert_eq!((&*message, message.source().is_none()), (host.as_bytes(), host.is_empty()));
        assert_eq!(message.source().is_some_and(|source| source.is_ipv6()), host.starts_with('['));
        message.ack();
        assert_eq!(pending.wait(), Outcome::Done(()));
    }
    if !has_ipv6 {
        skip("the IPv6 case: this host has no IPv6 loopback");
    }
}

#[test]
fn listeners_on_one_service_share_its_senders_and_each_sender_keeps_to_one() {
    let (near, far) = pair(&[]);
    let echoes = [Echo::at(&far), Echo::at(&far)];
    let senders: Vec<_> = (0..4).map(|_| sender(&near, far.address())).collect();
    let mut pending = VecDeque::new();
    for index in 0..100 {
        pending
            .extend(senders.iter().zip(0..).map(|(sender, who)| sender.start_send([who, index])));
    }
    assert!(pending.into_iter().all(|it| it.wait().is_done()));
    for mut seen in echoes.map(Echo::finish) {
        seen.sort_by_key(|message| message[0]);
        assert_eq!(seen.len(), 200);
        assert!(
            seen.iter().enumerate().all(|(place, message)| usize::from(message[1]) == place % 100)
        );
    }
}
