//! Addresses and port forwards that change under a caller who keeps trying.

use std::net::UdpSocket;
use std::time::Duration;

use super::*;

/// Calls until one is answered, giving each little time and leaving no pause.
#[track_caller]
fn retry_until_done(from: &Daemon, address: SocketAddr) {
    let call = || sender(from, address).with_timeout(Duration::from_millis(300)).call("again");
    until("a call is answered", || call().is_done());
}

#[test]
fn a_busy_caller_goes_on_when_its_hosts_address_is_replaced() {
    with_and_without_a_key(|key| {
        for (peer, old, new, gateway) in [
            ("[fd02::2]:7461", "fd01::2/64", "fd01::3/64", "fd01::1"),
            ("10.0.2.2:7461", "10.0.1.2/24", "10.0.1.3/24", "10.0.1.1"),
        ] {
            let Some(network) = network(1500) else { return };
            // Only the listening port is let through, so a new port cannot hide the fault.
            firewall(&network.router, &[("forward", "iifname to-near udp sport != 7461 drop")]);
            let (near, far) = pair_on(&network, &[key, &["--shards", "1"]].concat());
            let (_echo, sender) = (Echo::at(&far), sender(&near, peer.parse().unwrap()));
            assert!((0..1500).all(|_| sender.call("before").is_done()));
            for change in [
                format!("ip address delete {old} dev eth0"),
                format!("ip address add {new} dev eth0"),
                format!("ip route replace default via {gateway}"),
            ] {
                network.near.run(&change).unwrap();
                // These keep the shard awake, and the connected socket in use.
                drop(sender.start_call("during"));
            }
            let mut pending = sender.start_call("after");
            until("the call has its outcome", || {
                drop(sender.start_call("meanwhile"));
                pending
                    .try_wait()
                    .inspect(|outcome| assert!(outcome.is_done(), "{outcome:?}"))
                    .is_some()
            });
        }
    });
}

/// Has the router forward its own port to `backend`. Flows that it knows keep their old backend.
fn forward_to(network: &Routed, backend: &str) {
    let chain = format!(
        "type nat hook prerouting priority dstnat; ip daddr 10.0.1.1 udp dport {PORT} dnat to {backend}"
    );
    let table = format!("table ip nat {{ chain forward {{ {chain}; }}; }}");
    network.router.run(&format!("nft flush ruleset; {table}")).unwrap();
}

#[test]
fn a_caller_follows_a_port_forward_to_its_new_backend() {
    with_and_without_a_key(|key| {
        let Some(network) = network(1500) else { return };
        let public = "10.0.1.1:7461".parse().unwrap();
        let near = daemon_on(&network.near, &[key, &["--shards", "2"]].concat());
        // The last move is made only once the caller has begun to try new ports.
        for (backend, is_late) in
            [("10.0.2.2:7001", false), ("10.0.2.2:7002", false), ("10.0.2.2:7003", true)]
        {
            if is_late {
                let before = count(&near, "port_probes_sent");
                let _pending = sender(&near, public).start_call("into the gap");
                until("it tries a new port", || count(&near, "port_probes_sent") > before);
            }
            let host = network.far.clone();
            let arguments = [key, &["--insecure", "--listen", backend]].concat();
            let far = Daemon::start(move || host.confine(amod()), &arguments).unwrap();
            let _echo = Echo::at(&far);
            forward_to(&network, backend);
            retry_until_done(&near, public);
            let (sender, message) = (sender(&near, public), pattern(1, 100_000));
            until("a large call is echoed", || {
                sender.call(&message) == Outcome::Done(message.clone())
            });
        }
    });
}

#[test]
fn a_temporary_port_takes_no_requests_and_is_closed_again() {
    let Some(network) = network(1500) else { return };
    let silent = network.far.within(|| UdpSocket::bind(FAR)).unwrap();
    silent.set_read_timeout(Some(LONG)).unwrap();
    let near = daemon_on(&network.near, &["--set", "wait=2s"]);
    let sockets = || network.near.run("ss --udp --all --no-header").unwrap().lines().count();
    let (_echo, before) = (Echo::at(&near), sockets());
    let pending = sender(&near, FAR).start_send("hi");
    let mut sources = std::iter::repeat_with(|| silent.recv_from(&mut [0; 2000]).unwrap().1);
    assert!(sources.any(|source| source.port() != PORT));
    assert_eq!(pending.wait(), Outcome::NotDelivered(amo::Reason::Unreachable));
    until("the ports are closed", || sockets() == before);

    let _pending = sender(&near, FAR).start_send("hi");
    let other = daemon_at(&network.router, &["10.0.1.1"]);
    let mut requests = Vec::new();
    until("a request to such a port is dropped", || {
        requests.push(sender(&near, FAR).start_send("hi"));
        let temporary = sources.find(|source| source.port() != PORT).unwrap();
        requests.push(sender(&other, temporary).start_send("let me in"));
        count(&near, "dropped_malformed") > 0
    });
    assert_eq!(count(&near, "messages_delivered"), 0);
}
