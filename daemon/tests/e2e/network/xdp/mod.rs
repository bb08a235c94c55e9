//! The xdp backend. These run whatever `AMO_TEST_BACKEND` says.

mod changes;
mod frames;
mod setup;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use amo_daemon::{Backend, Config, Embedded};
use amo_rig::{Lan, LinkEnd};
use serde_json::json;

use super::*;

const FAR_V6: SocketAddr = SocketAddr::new(std::net::IpAddr::V6(Routed::FAR_V6), PORT);
const SOCKETS: [&str; 2] = ["--set", "backend=auto"];

fn xdp_on(host: &Namespace, arguments: &[&str]) -> Daemon {
    daemon_on(host, &[&Lan::XDP, arguments].concat())
}

fn has_program(host: &Namespace) -> bool {
    host.run("ip link show eth0").unwrap().contains("xdp")
}

fn forget_neighbours(host: &Namespace) {
    // `ip` gives up if traffic keeps bringing them back.
    until("they are flushed", || host.run("ip neighbour flush all").is_ok());
}

/// Goes on until a hundred frames go each way, and no batch meanwhile by the socket.
#[track_caller]
fn await_bypass(traffic: &mut Traffic, daemon: &Daemon) {
    let counts =
        || ["frames_sent", "frames_received", "batches_by_socket"].map(|it| count(daemon, it));
    let mut start = counts();
    traffic.until("it bypasses the socket", || {
        let now = counts();
        start = if now[2] == start[2] { start } else { now };
        now[0] > start[0] + 100 && now[1] > start[1] + 100
    });
}

/// Every `dropped_*` counter that has risen, but for those that a resend can raise.
fn drops(daemon: &Daemon) -> Vec<String> {
    let status = daemon.status().unwrap();
    let counters = status["counters"].as_object().unwrap().iter().filter(|it| it.1 != 0);
    let names = counters.filter_map(|(name, _)| name.strip_prefix("dropped_"));
    names.filter(|name| !["duplicate", "replayed"].contains(name)).map(String::from).collect()
}

#[test]
fn calls_cross_though_both_kernels_drop_all_udp() {
    for (mode, reported) in [("auto", "native"), ("generic", "generic")] {
        let Some(network) = network(1500) else { return };
        let (key, mode) = (Daemon::key_file().unwrap(), format!("xdp.mode={mode}"));
        let arguments = ["--set", &mode, "--key-file", key.to_str().unwrap()];
        let [near, far] = [&network.near, &network.far].map(|host| xdp_on(host, &arguments));
        let status = far.status().unwrap();
        let xdp = json!({ "interface": "eth0", "mode": reported, "zero_copy": false, "queues": 1 });
        assert_eq!((&status["backend"], &status["xdp"]), (&json!("xdp"), &xdp));
        let line = format!("eth0: {reported} mode, copying, 1 queue");
        assert!(run(&mut amo(&far, &["status"]), b"").text().contains(&line));
        until("the mode is logged", || far.log().contains(&line));
        for address in [FAR, FAR_V6] {
            let mut traffic = Traffic::start(&near, &far, address, 20_000);
            [&near, &far].into_iter().for_each(|it| await_bypass(&mut traffic, it));
            let deaf = ["input", "output"].map(|hook| (hook, "meta l4proto udp drop"));
            [&network.near, &network.far].into_iter().for_each(|host| firewall(host, &deaf));
            traffic.advance(50);
            traffic.finish();
            [&network.near, &network.far].into_iter().for_each(|host| firewall(host, &[]));
        }
    }
}

/// The other host's kernel checks the sums of what is built, and leaves its own unfinished.
#[test]
fn it_talks_to_a_host_on_sockets_whichever_calls() {
    let Some(network) = network(1500) else { return };
    let (near, far) = (daemon_on(&network.near, &SOCKETS), xdp_on(&network.far, &[]));
    let [back, back_v6] = ["10.0.1.2:7461", "[fd01::2]:7461"].map(|it| it.parse().unwrap());
    for (from, to, address) in
        [(&near, &far, FAR), (&near, &far, FAR_V6), (&far, &near, back), (&far, &near, back_v6)]
    {
        let mut traffic = Traffic::start(from, to, address, 20_001);
        await_bypass(&mut traffic, &far);
        traffic.finish();
    }
    assert_eq!([drops(&near), drops(&far)], [[""; 0]; 2]);
}

#[test]
fn batches_that_were_never_cut_up_and_jumbo_datagrams_arrive_whole() {
    // Three datagrams of this size fit one buffer, where they would look like one.
    let (small, jumbo) = ("datagram_size=512", "datagram_size=8972");
    for (mode, size, len) in
        [("generic", small, 1000), ("auto", small, 1000), ("auto", jumbo, 50_000)]
    {
        let Some(network) = network(9000) else { return };
        network.near.run("ip link set eth0 gso_max_segs 64").unwrap();
        let near = daemon_on(&network.near, &settings(&["backend=auto", size]));
        let far = xdp_on(&network.far, &settings(&[&format!("xdp.mode={mode}"), size]));
        for address in [FAR, FAR_V6] {
            let (echo, sender) = (Echo::at(&far), sender(&near, address));
            (0..50).for_each(|seed| assert!(sender.send(pattern(seed, len)).is_done()));
            assert!(echo.finish().into_iter().eq((0..50).map(|seed| pattern(seed, len))));
        }
        let mut traffic = Traffic::start(&near, &far, FAR, len);
        let is_full =
            |peer: &serde_json::Value| size == format!("datagram_size={}", peer["datagram_bytes"]);
        traffic.until("the far end has found the size", || {
            far.status().unwrap()["peers"].as_array().unwrap().iter().any(is_full)
        });
        traffic.advance(20);
        traffic.finish();
        assert_eq!(drops(&far), [""; 0], "{mode}, {size}");
    }
}

#[test]
fn tcp_other_ports_and_forwarded_traffic_are_undisturbed_from_start_to_kill() {
    let Some(network) = network(1500) else { return };
    let server = network.far.within(|| TcpListener::bind(FAR)).unwrap();
    let mut client = network.near.within(|| TcpStream::connect(FAR)).unwrap();
    let mut server = server.accept().unwrap().0;
    let other = network.far.within(|| UdpSocket::bind("[::]:7462")).unwrap();
    let sending = network.near.within(|| UdpSocket::bind("[::]:0")).unwrap();
    other.set_read_timeout(Some(LONG)).unwrap();
    server.set_read_timeout(Some(LONG)).unwrap();
    let mut all_else_works = || {
        // So that ARP and neighbour discovery must pass too.
        forget_neighbours(&network.router);
        let (sent, mut received) = (pattern(1, 1 << 20), vec![0; 1 << 20]);
        std::thread::scope(|scope| {
            scope.spawn(|| client.write_all(&sent).unwrap());
            server.read_exact(&mut received).unwrap();
        });
        assert!(received == sent);
        for address in ["[::ffff:10.0.2.2]:7462", "[fd02::2]:7462"] {
            sending.send_to(b"not amo's", address).unwrap();
            assert_eq!(other.recv(&mut [0; 100]).unwrap(), 9);
        }
    };
    all_else_works();

    let router = xdp_on(&network.router, &["--set", "xdp.interface=to-near"]);
    let (near, mut far) = (xdp_on(&network.near, &[]), xdp_on(&network.far, &[]));
    for _ in 0..2 {
        let mut traffic = Traffic::start(&near, &far, FAR, 20_000);
        await_bypass(&mut traffic, &far);
        traffic.push(50);
        all_else_works();
        traffic.finish();
        assert!(has_program(&network.far));
        far.process.kill();
        until("the program is gone", || !has_program(&network.far));
        all_else_works();
        far.restart().unwrap();
    }
    assert_eq!(count(&router, "frames_received"), 0);
}

#[test]
fn every_queue_is_read_and_a_frame_reaches_its_shard_from_any() {
    for (queues, shards) in [(1, "3"), (4, "2")] {
        let join =
            |a: LinkEnd<'_>, b: LinkEnd<'_>, mtu| Namespace::join_with_queues(a, b, mtu, queues);
        let Some(network) =
            is_root("a network of namespaces").then(|| Routed::with_far_hop(1500, join).unwrap().0)
        else {
            return;
        };
        // The veth picks a queue by the flow, so each address of the far host may take another.
        let addresses: Vec<_> = (10..42).map(|host| format!("10.0.2.{host}")).collect();
        for address in &addresses {
            network.far.run(&format!("ip address add {address}/24 dev eth0")).unwrap();
        }
        let near = daemon_on(&network.near, &["--set", "backend=auto", "--shards", "6"]);
        let far = xdp_on(&network.far, &["--shards", shards]);
        assert_eq!(far.status().unwrap()["xdp"]["queues"], queues);
        firewall(&network.far, &[("input", "meta l4proto udp drop")]);
        let _echo = Echo::at(&far);
        for (seed, address) in (0..).zip(addresses) {
            let (address, message) = (format!("{address}:{PORT}"), pattern(seed, 30_000));
            assert!(
                sender(&near, address.parse().unwrap()).call(&message) == Outcome::Done(message)
            );
        }
        let shards = far.status().unwrap()["shards"].take();
        assert!(shards.as_array().unwrap().iter().all(|it| it["datagrams_received"] != 0));
        assert!(count(&far, "batches_forwarded") > 0 && count(&far, "frames_sent") > 0);
    }
}

#[test]
fn an_embedded_node_spins_with_no_system_call_and_still_hears_its_sockets() {
    let Some(network) = network(1500) else { return };
    let (near, far) = (network.near.clone(), xdp_on(&network.far, &[]));
    let local = daemon_on(&near, &["--set", "backend=auto", "--set", "listen=127.0.0.1:7000"]);
    let _echoes = [Echo::at(&far), Echo::at(&local)];
    let mut config = Config::default();
    (config.backend, config.xdp.interface) = (Backend::Xdp, Some("eth0".into()));
    (config.insecure, config.spin) = (true, LONG.into());
    config.key_file = shared_key();
    let embed = || {
        let node = Embedded::start(config).unwrap();
        let count = |name: &str| {
            let status: serde_json::Value = node.options().status().unwrap().parse().unwrap();
            status["counters"][name].as_u64().unwrap()
        };
        let client = node.connect().unwrap();
        let [wire, loopback] = [FAR, local.address()]
            .map(|address| client.sender(&format!("{address}/test")).unwrap().with_timeout(LONG));
        until("frames go both ways", || {
            assert_eq!(wire.call("far"), Outcome::Done(b"far".into()));
            assert_eq!(loopback.call("near"), Outcome::Done(b"near".into()));
            count("frames_sent") > 10 && count("frames_received") > 10
        });
        until("a hundred turns make no system call", || {
            let before = count("system_calls");
            (0..100).for_each(|_| node.poll(Duration::ZERO));
            count("system_calls") == before
        });
        assert!(has_program(&near));
        Ok(())
    };
    near.within(embed).unwrap();
    until("the program is gone", || !has_program(&near));
}
