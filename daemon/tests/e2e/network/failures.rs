//! Peers that vanish, sends that fail, and datagrams that make no sense.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use amo::Reason::Unreachable;

use super::*;

#[test]
fn a_peer_that_vanishes_gives_every_outcome_within_the_wait_and_is_forgotten() {
    let Some(network) = network(1500) else { return };
    let (near, far) = pair_on(&network, &["--set", "wait=2s"]);
    let listener = listener(&far);
    let [idle, calling, stranger] = [(); 3].map(|()| sender(&near, FAR));
    let greeting = idle.start_send("hi");
    next(&listener).ack();
    assert_eq!(greeting.wait(), Outcome::Done(()));
    let (call, request) = (calling.start_call("ask"), next(&listener));

    firewall(&network.router, &[("forward", "drop")]);
    let vanished = Instant::now();
    request.reply("lost");
    let (after_idling, first) = (idle.start_send("lost"), stranger.start_send("never sent"));
    assert_eq!(call.wait(), Outcome::Unknown(Unreachable));
    assert_eq!(after_idling.wait(), Outcome::Unknown(Unreachable));
    assert_eq!(first.wait(), Outcome::NotDelivered(Unreachable));
    assert!(vanished.elapsed() < Duration::from_secs(9), "it took the default wait");
    until("the far end forgets", || census(&far, "incoming_connections") == 0);

    firewall(&network.router, &[]);
    let again = calling.start_send("back");
    let message = next(&listener);
    assert_eq!(&*message, b"back");
    message.ack();
    assert_eq!(again.wait(), Outcome::Done(()));
}

/// For faults in a part of the kernel that xdp bypasses.
fn pair_on_sockets(network: &Routed, arguments: &[&str]) -> (Daemon, Daemon) {
    let backend = format!("backend={}", crate::backends::on_sockets());
    pair_on(network, &[&["--set", &backend], arguments].concat())
}

/// Calls go on through a fault of the near host, which lasts until `counter` has counted it.
fn survives(counter: &str, fault: impl Fn(&Namespace), repair: impl Fn(&Namespace)) {
    let Some(network) = network(1500) else { return };
    let (near, far) = pair_on_sockets(&network, &[]);
    let mut traffic = Traffic::start(&near, &far, FAR, 50_000);
    traffic.advance(50);
    let before = count(&near, counter);
    fault(&network.near);
    traffic.push(20);
    until("the error is counted", || count(&near, counter) > before);
    repair(&network.near);
    traffic.advance(50);
    traffic.finish();
}

#[test]
fn a_firewall_that_refuses_sends_is_survived_and_counted() {
    survives(
        "send_errors_denied",
        |host| firewall(host, &[("output", "meta l4proto udp drop")]),
        |host| firewall(host, &[]),
    );
}

#[test]
fn an_interface_that_goes_down_is_survived_and_counted() {
    survives(
        "send_errors_no_route",
        |host| drop(host.run("ip link set eth0 down").unwrap()),
        |host| {
            host.run("ip link set eth0 up").unwrap();
            host.run("ip route add default via 10.0.1.1").unwrap();
        },
    );
}

#[test]
fn a_full_send_buffer_is_survived_and_counted() {
    let Some(network) = network(1500) else { return };
    // What waits in this queue is charged to the socket, which overflows first.
    network.near.run("tc qdisc add dev eth0 root tbf rate 50mbit burst 4k limit 10m").unwrap();
    let (near, far) = pair_on_sockets(&network, &["--set", "socket_buffer=64KiB"]);
    let mut traffic = Traffic::start(&near, &far, FAR, 50_000);
    traffic.until("the error is counted", || count(&near, "send_errors_no_buffer") > 0);
    traffic.finish();
}

#[test]
fn an_interface_that_shrinks_below_the_size_in_use_is_survived_and_counted() {
    let Some(network) = network(1500) else { return };
    let (near, far) = pair_on(&network, &[]);
    let mut traffic = Traffic::start(&near, &far, FAR, 50_000);
    traffic.until("a probe is too large", || count(&near, "send_errors_too_large") > 0);
    assert_eq!(count(&near, "segmentation_failures"), 0, "a probe goes alone");
    network.near.bring_up("eth0", &[], 1300).unwrap();
    traffic.until("a batch is refused", || count(&near, "segmentation_failures") > 0);
    traffic.advance(50);
    traffic.finish();
    assert_eq!(count(&near, "send_errors_other"), 0);
}

/// The sum of the counters of everything that a daemon drops.
fn dropped(daemon: &Daemon) -> u64 {
    let status = daemon.status().unwrap();
    let counters = status["counters"].as_object().unwrap().iter();
    let drops = counters.filter(|(name, _)| name.starts_with("dropped_"));
    drops.map(|(_, count)| count.as_u64().unwrap()).sum()
}

#[test]
fn empty_and_random_datagrams_are_counted_and_harm_nobody() {
    let (near, far) = pair(&["--shards", "2"]);
    let (_echo, socket) = (Echo::at(&far), UdpSocket::bind("127.0.0.1:0").unwrap());
    let lengths = (0..100).chain([0, 0, 1200, 1472, 9000, 65_507, 0]);
    for (sent, len) in (1..).zip(lengths) {
        socket.send_to(&pattern(sent, len), far.address()).unwrap();
        until("it is counted", || dropped(&far) == sent);
    }
    assert_eq!(sender(&near, far.address()).call("hi"), Outcome::Done(b"hi".into()));
    assert_eq!(count(&far, "messages_delivered"), 1);
}

#[test]
fn datagrams_cut_short_on_the_way_are_counted_and_change_no_message() {
    let (near, far) = pair(&[]);
    let (relay, mut random) = (relay(&far), fastrand::Rng::with_seed(1));
    relay.set_filter(move |_, datagram| {
        if random.u8(..5) == 0 {
            datagram.truncate(random.usize(..datagram.len()));
        }
        true
    });
    let mut traffic = Traffic::start(&near, &far, relay.address(), 5000);
    traffic.advance(200);
    traffic.finish();
    assert!(dropped(&near) > 20 && dropped(&far) > 20);
}

#[test]
fn a_message_that_a_full_cache_puts_in_doubt_is_not_blamed_on_a_restart() {
    let (near, far) = pair(&["--shards", "1", "--set", "cache_entries=1"]);
    let (_echo, relay) = (Echo::at(&far), relay(&far));
    let await_closed = || until("they are closed", || census(&far, "incoming_connections") == 0);
    assert!(sender(&near, relay.address()).send("warms an id").is_done());
    await_closed();

    relay.set_filter(|_, _| false);
    let before = count(&near, "segments_sent");
    let delayed = sender(&near, relay.address()).start_send("first flight");
    until("it has left", || count(&near, "segments_sent") > before);
    // These evict its entry, and then one with a later hand-over.
    let others = [(); 2].map(|()| sender(&near, far.address()));
    assert!(others.iter().all(|sender| sender.send("evicts").is_done()));
    drop(others);
    await_closed();
    relay.set_filter(|_, _| true);
    assert_eq!(delayed.wait(), Outcome::Unknown(amo::Reason::PeerForgot));
}
