//! Hosts with many addresses, and senders behind NAT.

use amo_rig::LinkEnd;

use super::names::named;
use super::*;

#[test]
fn a_daemon_on_a_wildcard_replies_from_the_address_that_was_dialled() {
    let Some(network) = network(1500) else { return };
    network.far.bring_up("eth0", &["10.0.2.3/24", "fd02::3/64"], 1500).unwrap();
    // As any stateful firewall does, this drops a reply that comes from another address.
    firewall(&network.router, &[("forward", "iifname to-far ct state != established drop")]);
    let (near, far) = pair_on(&network, &["--shards", "2"]);
    let _echo = Echo::at(&far);
    for host in ["10.0.2.2", "10.0.2.3", "[fd02::2]", "[fd02::3]"] {
        let sender = sender(&near, format!("{host}:{PORT}").parse().unwrap());
        // One datagram, and then whole batches.
        for message in [pattern(1, 10), pattern(2, 100_000)] {
            let is_echo = sender.call(&message).map(|reply| reply == message);
            assert_eq!(is_echo, Outcome::Done(true), "{host}");
        }
    }
}

/// Shows the near host as `public`, and forgets any mapping that it had before.
fn translate(network: &Routed, public: SocketAddr) {
    let (ip, port) = (public.ip(), public.port());
    let out = format!("oifname to-far udp sport {PORT} ip saddr set {ip} udp sport set {port}");
    let back = format!("ip daddr {ip} udp dport {port} ip daddr set 10.0.1.2 udp dport set {PORT}");
    firewall(&network.router, &[("postrouting", &out), ("prerouting", &back)]);
}

#[test]
fn a_sender_behind_nat_goes_on_when_its_port_or_its_address_changes() {
    let Some(network) = network(1500) else { return };
    network.router.bring_up("to-far", &["10.0.2.9/24"], 1500).unwrap();
    let mappings = ["10.0.2.1:40001", "10.0.2.1:40002", "10.0.2.9:40002", "10.0.2.1:40001"];
    let mappings = mappings.map(|public| public.parse::<SocketAddr>().unwrap());
    translate(&network, mappings[0]);
    let (near, far) = pair_on(&network, &["--shards", "2"]);
    let mut traffic = Traffic::start(&near, &far, FAR, 20_000);
    for public in mappings {
        traffic.push(20);
        translate(&network, public);
        traffic.advance(50);
        assert_eq!(far.status().unwrap()["peers"][0]["address"], public.to_string());
    }
    traffic.finish();
    assert_eq!(count(&far, "cache_misses"), 1, "one connection carried it all");
}

#[test]
fn a_reply_finds_a_caller_whose_port_changed_while_it_waited() {
    let Some(network) = network(1500) else { return };
    translate(&network, "10.0.2.1:40001".parse().unwrap());
    let (near, far) = pair_on(&network, &[]);
    let (listener, sender) = (listener(&far), sender(&near, FAR));
    let (call, request) = (sender.start_call("ask"), next(&listener));
    assert_eq!(request.source(), "10.0.2.1:40001".parse().ok());
    until("the request is acknowledged", || {
        near.status().unwrap()["peers"][0]["in_flight_bytes"] == 0
    });
    translate(&network, "10.0.2.1:40002".parse().unwrap());
    request.reply(pattern(1, 100_000));
    assert!(call.wait() == Outcome::Done(pattern(1, 100_000)));
}

#[test]
fn a_daemon_with_no_key_sends_nothing_beyond_loopback() {
    let Some(network) = network(1500) else { return };
    let host = network.near.clone();
    let near = Daemon::start(move || host.confine(keyless_amod()), &[]).unwrap();
    let far = launch_on(&network.far, keyless_amod, &[]);
    assert_eq!(sender(&near, FAR).send("hi"), Outcome::NotDelivered(amo::Reason::LoopbackOnly));
    assert_eq!((count(&near, "datagrams_sent"), count(&far, "datagrams_received")), (0, 0));
}

/// Joins the near host's `interface` to a new host's `eth0`. Neither has a route beyond the other.
fn neighbour(network: &Routed, interface: &str, here: &str, there: &str) -> Namespace {
    let host = Namespace::new().unwrap();
    Namespace::join(
        LinkEnd::new(&network.near, interface, &[here]),
        LinkEnd::new(&host, "eth0", &[there]),
        1500,
    )
    .unwrap();
    host
}

#[test]
fn a_daemon_on_two_networks_calls_each_from_its_address_there() {
    let Some(network) = network(1500) else { return };
    let side = neighbour(&network, "eth1", "10.0.3.1/24", "10.0.3.2/24");
    network.near.bring_up("eth1", &["10.0.3.7/24", "fd03::1/64"], 1500).unwrap();
    side.bring_up("eth0", &["fd03::2/64"], 1500).unwrap();
    let (far, side) = (daemon_on(&network.far, &[]), daemon_on(&side, &[]));
    let (at_far, at_side) = (listener(&far), listener(&side));
    // The kernel would send from 10.0.3.1, on which the daemon does not listen.
    for listen in [
        ["10.0.1.2", "10.0.3.7", "fd01::2", "fd03::1"],
        ["fd03::1", "fd01::2", "10.0.3.7", "10.0.1.2"],
    ] {
        let near = daemon_at(&network.near, &listen);
        for (listener, host, source) in [
            (&at_far, "10.0.2.2", "10.0.1.2:7461"),
            (&at_side, "10.0.3.2", "10.0.3.7:7461"),
            (&at_far, "[fd02::2]", "[fd01::2]:7461"),
            (&at_side, "[fd03::2]", "[fd03::1]:7461"),
        ] {
            let mut pending = named(&near, host).start_send("hi");
            until("it arrives", || {
                assert_eq!(pending.try_wait(), None, "{host}");
                let message = listener.try_recv().unwrap();
                message.map(|it| (assert_eq!(it.source(), source.parse().ok()), it.ack())).is_some()
            });
            assert_eq!(pending.wait(), Outcome::Done(()));
        }
    }
}

#[test]
fn link_local_addresses_are_told_apart_by_their_interfaces() {
    let Some(network) = network(1500) else { return };
    // Both links have the same two addresses.
    let hosts = ["eth1", "eth2"].map(|it| neighbour(&network, it, "fe80::1/64", "fe80::2/64"));
    let one = daemon_at(&hosts[0], &["[fe80::2%eth0]:7461"]);
    let two = daemon_on(&hosts[1], &[]);
    let (echo_one, echo_two) = (Echo::at(&one), Echo::at(&two));
    let shown = network.near.run("ip link show eth2").unwrap();
    let by_index = format!("[fe80::2%{}]:7461", shown.split(':').next().unwrap());

    for listen in [&["[::]"][..], &["fe80::1%eth1", "[fe80::1%eth2]"]] {
        let near = daemon_at(&network.near, listen);
        for (host, message) in [("[fe80::2%eth1]", "one"), (&by_index, "two")] {
            assert_eq!(named(&near, host).call(message), Outcome::Done(message.into()), "{host}");
        }
        let unknown = named(&near, "[fe80::2%eth9]").send("nobody");
        assert_eq!(unknown, Outcome::NotDelivered(amo::Reason::Unresolved));

        if listen.len() == 2 {
            // Each reply has to leave by the socket of the right interface.
            let _echo = Echo::at(&near);
            for caller in [&one, &two] {
                assert_eq!(
                    named(caller, "fe80::1%eth0").call("back"),
                    Outcome::Done(b"back".into())
                );
            }
        }
    }
    assert_eq!(
        (echo_one.finish(), echo_two.finish()),
        (vec![b"one".into(); 2], vec![b"two".into(); 2])
    );
}
