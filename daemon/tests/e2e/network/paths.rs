//! What a link finds out about its path: the size that it carries, and its congestion marks.

use amo::Reason;

use super::*;

const FAR_V6: SocketAddr = SocketAddr::new(std::net::IpAddr::V6(Routed::FAR_V6), PORT);

/// Runs `traffic` through `rules` until far more datagrams of `size` have crossed than probes would.
fn await_size(network: &Routed, rules: &[(&str, &str)], traffic: &mut Traffic, size: usize) {
    let counter = format!("iifname to-near udp length {} counter", size + 8);
    firewall(&network.router, &[rules, &[("forward", &counter)]].concat());
    traffic.until(&format!("datagrams have {size} bytes"), || counted(&network.router) > 200);
}

#[test]
fn the_size_rises_to_all_that_the_path_carries() {
    for (mtu, sizes) in [(1500, [1472, 1452]), (9000, [8972, 8952])] {
        let Some(network) = network(mtu) else { return };
        let (near, far) = pair_on(&network, &[]);
        for (address, size) in [FAR, FAR_V6].into_iter().zip(sizes) {
            let mut traffic = Traffic::start(&near, &far, address, 100_000);
            await_size(&network, &[], &mut traffic, size);
            traffic.finish();
        }
    }
}

#[test]
fn a_narrow_hop_on_the_way_sets_the_size_and_nothing_is_fragmented() {
    let Some(network) = network(9000) else { return };
    network.router.bring_up("to-far", &[], 1420).unwrap();
    network.far.bring_up("eth0", &[], 1420).unwrap();
    firewall(&network.far, &[("prerouting", "ip frag-off & 0x3fff != 0 counter")]);
    let (near, far) = pair_on(&network, &[]);
    let mut traffic = Traffic::start(&near, &far, FAR, 100_000);
    await_size(&network, &[], &mut traffic, 1392);
    traffic.finish();
    assert_eq!(counted(&network.far), 0);
}

#[test]
fn a_path_that_silently_starts_to_drop_large_datagrams_still_completes_and_is_tried_again() {
    let Some(network) = network(9000) else { return };
    let (near, far) = pair_on(&network, &[]);
    let mut traffic = Traffic::start(&near, &far, FAR, 100_000);
    // A pause of a loaded machine may have lowered the size just before the path changes.
    until("the change catches large segments in flight", || {
        await_size(&network, &[], &mut traffic, 8972);
        traffic.push(20);
        await_size(&network, &[("forward", "meta length > 1400 drop")], &mut traffic, 1372);
        count(&near, "size_fallbacks") > 0 && count(&near, "segments_split") > 0
    });
    await_size(&network, &[], &mut traffic, 8972);
    traffic.finish();
}

#[test]
fn plain_loss_does_not_pin_the_size_low() {
    let Some(network) = network(1500) else { return };
    let loss = [("forward", "meta l4proto udp numgen random mod 100 < 15 drop")];
    firewall(&network.router, &loss);
    let (near, far) = pair_on(&network, &[]);
    let mut traffic = Traffic::start(&near, &far, FAR, 20_000);
    await_size(&network, &loss, &mut traffic, 1472);
    traffic.finish();
    assert!(count(&near, "segments_resent") > 10);
}

#[test]
fn a_path_narrower_than_the_base_size_carries_calls_and_replies() {
    with_and_without_a_key(|key| {
        // The last two drop in silence, and only one way.
        for (mtu, rule) in [
            (1220, "accept"),
            (1500, "iifname to-near meta length > 576 drop"),
            (1500, "iifname to-far meta length > 576 drop"),
        ] {
            let Some(network) = network(1500) else { return };
            network.router.bring_up("to-far", &[], mtu).unwrap();
            network.far.bring_up("eth0", &[], mtu).unwrap();
            firewall(&network.router, &[("forward", rule)]);
            let (near, far) = pair_on(&network, key);
            let (_echo, sender) = (Echo::at(&far), sender(&near, FAR));
            for message in [pattern(1, 2000), pattern(2, 100_000)] {
                let is_echo = sender.call(&message).map(|reply| reply == message);
                assert_eq!(is_echo, Outcome::Done(true), "MTU {mtu}, {rule}");
            }
        }
    });
}

#[test]
fn a_path_too_narrow_for_a_call_or_its_reply_is_unreachable_and_not_a_restart() {
    // Under `handshake` a server keeps no record of a connection that it has dropped.
    for (side, admission) in [("near", "cached"), ("far", "cached"), ("far", "handshake")] {
        let Some(network) = network(1500) else { return };
        let rule = format!("iifname to-{side} meta length > 400 drop");
        firewall(&network.router, &[("forward", &rule)]);
        let admission = format!("admission={admission}");
        let (near, far) = pair_on(&network, &settings(&["wait=2s", &admission]));
        let (_echo, sender) = (Echo::at(&far), sender(&near, FAR));
        assert_eq!(
            sender.call([0; 2000]),
            Outcome::Unknown(Reason::Unreachable),
            "{rule}, {admission}"
        );
        assert_eq!(sender.call("small"), Outcome::Done(b"small".into()));
    }
}

fn window(daemon: &Daemon) -> u64 {
    daemon.status().unwrap()["peers"][0]["window_bytes"].as_u64().unwrap()
}

#[test]
fn congestion_marks_slow_a_sender_that_loses_nothing() {
    // On Linux 7, `ip6 ecn set ce` changes nothing, so the header's first word is written whole.
    let marks = ["ip ecn ect0 ip ecn set ce", "ip6 ecn ect0 @nh,0,32 set @nh,0,32 | 0x300000"];
    for (address, mark) in [FAR, FAR_V6].into_iter().zip(marks) {
        let Some(network) = network(1500) else { return };
        // With this, no pause of a loaded machine is taken for a loss.
        let (near, far) =
            pair_on(&network, &settings(&["reply_time=2s", "wait=60s", "datagram_size=1200"]));
        let mut traffic = Traffic::start(&near, &far, address, 50_000);
        traffic.until("the window has opened", || window(&near) > 100_000);
        firewall(&network.router, &[("forward", &format!("iifname to-near {mark}"))]);
        traffic.until("it has closed", || window(&near) < 10_000);
        assert!(count(&far, "congestion_marks") > 0);
        assert_eq!(near.status().unwrap()["peers"][0]["segments_lost"], 0);
        traffic.finish();
    }
}

#[test]
fn with_ecn_off_no_datagram_asks_for_marks() {
    let Some(network) = network(1500) else { return };
    firewall(&network.router, &[("forward", "iifname to-near ip ecn != not-ect counter")]);
    let (near, far) = pair_on(&network, &["--set", "ecn=false"]);
    Traffic::start(&near, &far, FAR, 1000).finish();
    assert_eq!(counted(&network.router), 0);
}
