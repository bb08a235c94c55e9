//! The kernel's addresses, routes and neighbours change under a running daemon.

use amo_rig::LinkEnd;

use super::*;

/// Runs `scene` while calls go from a host on xdp, over each family.
fn with_calls(scene: impl Fn(&Routed, &Daemon, &mut Traffic, [&str; 2])) {
    for (address, hops) in [(FAR, ["10.0.2.2", "10.0.1.1"]), (FAR_V6, ["fd02::2", "fd01::1"])] {
        let Some(network) = network(1500) else { return };
        let (near, far) = (xdp_on(&network.near, &[]), daemon_on(&network.far, &SOCKETS));
        let mut traffic = Traffic::start(&near, &far, address, 5000);
        await_bypass(&mut traffic, &near);
        scene(&network, &near, &mut traffic, hops);
        await_bypass(&mut traffic, &near);
        traffic.finish();
    }
}

#[test]
fn a_gateway_or_an_interface_that_changes_its_ethernet_address_is_followed() {
    with_calls(|network, near, traffic, [_, gateway]| {
        network.router.run("ip link set to-near address 02:00:00:00:00:11").unwrap();
        let replace = format!("ip neighbour replace {gateway} dev eth0 lladdr 02:00:00:00:00:11");
        network.near.run(&replace).unwrap();
        await_bypass(traffic, near);
        network.near.run("ip link set eth0 address 02:00:00:00:00:22").unwrap();
        forget_neighbours(&network.router);
    });
}

#[test]
fn the_kernel_goes_on_checking_a_neighbour_that_only_xdp_sends_to() {
    with_calls(|network, _, traffic, [_, gateway]| {
        let entry = format!("{gateway} dev eth0");
        network.near.run(&format!("ip neighbour change {entry} nud stale")).unwrap();
        traffic.until("it is checked", || {
            !network.near.run(&format!("ip neighbour show {entry}")).unwrap().contains("STALE")
        });
    });
}

#[test]
fn a_route_that_moves_to_another_interface_takes_the_socket_until_it_comes_back() {
    with_calls(|network, near, traffic, [far, gateway]| {
        let router = LinkEnd::new(&network.router, "side", &["10.0.3.1/24", "fd03::1/64"]);
        Namespace::join(
            router,
            LinkEnd::new(&network.near, "eth1", &["10.0.3.2/24", "fd03::2/64"]),
            1500,
        )
        .unwrap();
        network.router.set("ipv4/conf/all/rp_filter", "2").unwrap();
        network.near.set("ipv4/conf/all/rp_filter", "2").unwrap();
        firewall(&network.router, &[("forward", "iifname side counter")]);
        let side = gateway.replace(".1.", ".3.").replace("01:", "03:");
        network.near.run(&format!("ip route add {far} via {side}")).unwrap();
        traffic.until("the new route is used", || counted(&network.router) > 100);
        assert!(count(near, "batches_by_socket") > 10);
        network.near.run(&format!("ip route delete {far}")).unwrap();
    });
}

#[test]
fn an_interface_that_shrinks_or_goes_down_and_up_is_used_again() {
    with_calls(|network, near, traffic, [_, gateway]| {
        network.near.bring_up("eth0", &[], 1300).unwrap();
        traffic.until("the size has fallen", || {
            near.status().unwrap()["peers"][0]["datagram_bytes"].as_u64() < Some(1300)
        });
        network.near.set("ipv6/conf/eth0/keep_addr_on_down", "1").unwrap();
        network.near.run("ip link set eth0 down").unwrap();
        traffic.push(20);
        until("a send fails", || count(near, "send_errors_no_route") > 0);
        network.near.run("ip link set eth0 up").unwrap();
        until("the route is back", || {
            network.near.run(&format!("ip route add default via {gateway}")).is_ok()
        });
    });
}

#[test]
fn an_address_is_served_from_when_it_is_added_until_it_is_deleted() {
    let Some(network) = network(1500) else { return };
    let (near, far) =
        (xdp_on(&network.router, &["--set", "xdp.interface=to-far"]), xdp_on(&network.far, &[]));
    network.far.bring_up("eth0", &["10.0.2.3/24"], 1500).unwrap();
    network.router.bring_up("to-far", &["fe80::3/64"], 1500).unwrap();
    for (from, to, host) in [(&near, &far, "10.0.2.3"), (&far, &near, "[fe80::3]")] {
        let mut traffic = Traffic::start(from, to, format!("{host}:{PORT}").parse().unwrap(), 5000);
        [&near, &far].into_iter().for_each(|it| await_bypass(&mut traffic, it));
        traffic.finish();
    }

    network.far.run("ip address delete 10.0.2.3/24 dev eth0").unwrap();
    firewall(&network.far, &[("prerouting", "ip daddr 10.0.2.3 udp length 13 counter")]);
    let socket = network.router.within(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    until("the kernel gets what is sent there", || {
        socket.send_to(b"stray", ("10.0.2.3", PORT)).unwrap();
        counted(&network.far) > 0
    });
}

#[test]
fn a_daemon_whose_interface_is_deleted_says_so_and_goes_on_by_its_sockets() {
    let Some(network) = network(1500) else { return };
    let (near, far) = (xdp_on(&network.near, &[]), daemon_on(&network.far, &SOCKETS));
    let mut traffic = Traffic::start(&near, &far, FAR, 5000);
    await_bypass(&mut traffic, &near);
    network.near.run("ip link delete eth0").unwrap();
    let router = LinkEnd::new(&network.router, "to-near", &["10.0.1.1/24"]);
    Namespace::join(router, LinkEnd::new(&network.near, "eth0", &["10.0.1.2/24"]), 1500).unwrap();
    network.near.run("ip route add default via 10.0.1.1").unwrap();
    traffic.advance(50);
    traffic.finish();
    until("it says so", || near.log().contains("lost its interface"));
}
