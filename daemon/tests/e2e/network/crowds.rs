//! Senders that share a bottleneck. `amo-bench congestion` measures how fast they go.

use super::*;

/// How many packets the bottleneck's queue has dropped.
fn overflow(network: &Routed) -> u64 {
    let queue = network.router.run("tc -s qdisc show dev to-far").unwrap();
    queue.split_once("dropped ").unwrap().1.split(',').next().unwrap().parse().unwrap()
}

/// Each sender sends 128 KiB through a queue of 100 packets. Returns the copies of each segment
/// that were sent again, on average.
fn converge(daemons: usize, senders_each: usize) -> Option<f64> {
    let network = network(1500)?;
    network.limit_rate(100, 150_000).unwrap();
    let far = daemon_on(&network.far, &[]);
    let start = |_| {
        let host = network.near.clone();
        let arguments =
            ["--insecure", "--listen", "0.0.0.0:0", "--shards", "1", "--set", "spin=0s"];
        Daemon::start(move || host.confine(amod()), &arguments).unwrap()
    };
    let (listener, nears) = (listener(&far), (0..daemons).map(start).collect::<Vec<_>>());
    let senders = nears.iter().flat_map(|near| (0..senders_each).map(|_| sender(near, FAR)));
    let (senders, message) = (senders.collect::<Vec<_>>(), pattern(1, 128 << 10));
    let pending: Vec<_> = senders.iter().map(|sender| sender.start_send(&message)).collect();
    for _ in &pending {
        let arrived = next(&listener);
        assert!(*arrived == message);
        arrived.ack();
    }
    pending.into_iter().for_each(|pending| assert_eq!(pending.wait(), Outcome::Done(())));
    assert!(overflow(&network) > 0);
    let total = |counter| nears.iter().map(|near| count(near, counter)).sum::<u64>() as f64;
    Some(total("segments_resent") / total("segments_sent"))
}

#[test]
fn a_hundred_senders_into_one_receiver_do_not_collapse() {
    for (daemons, senders_each) in [(1, 100), (10, 10)] {
        let Some(resent) = converge(daemons, senders_each) else { return };
        assert!(resent < 1.0, "{daemons} daemons sent each segment {resent} times again");
    }
}

#[test]
fn senders_with_one_packet_each_in_flight_slow_down_together() {
    let Some(network) = network(1500) else { return };
    network.limit_rate(20, 30_000).unwrap();
    let (near, far) = pair_on(&network, &["--shards", "1"]);
    let (listener, client) = (listener(&far), near.options().connect().unwrap());
    let senders: Vec<_> =
        (0..300).map(|_| client.sender(&format!("{FAR}/test")).unwrap()).collect();
    for _ in 0..8 {
        let pending: Vec<_> = senders.iter().map(|sender| sender.start_send([0; 1000])).collect();
        pending.iter().for_each(|_| next(&listener).ack());
        pending.into_iter().for_each(|pending| assert_eq!(pending.wait(), Outcome::Done(())));
    }
    // None of them can see a later segment of its own overtake the one that was lost.
    // Resends would be no measure of that, since each pause of a loaded machine makes them all probe.
    let (sent, dropped) = (count(&near, "segments_sent"), overflow(&network));
    assert!((1..sent / 3).contains(&dropped), "the queue dropped {dropped} of {sent} segments");
    assert!(near.status().unwrap()["peers"][0]["segments_lost"].as_u64() > Some(0));
}

#[test]
fn a_small_call_is_not_stuck_behind_another_senders_bulk() {
    let Some(network) = network(1500) else { return };
    // The bulk would take over a minute.
    network.limit_rate(2, 8000).unwrap();
    let (near, far) = pair_on(&network, &["--shards", "1"]);
    let (_echo, client) = (Echo::at(&far), near.options().connect().unwrap());
    let [bulk, sibling] = [(); 2].map(|()| client.sender(&format!("{FAR}/test")).unwrap());
    let mut transfer = bulk.start_send(vec![0; 16 << 20]);
    until("the bulk is under way", || count(&near, "segments_sent") > 30);
    for small in [sibling, sender(&near, FAR)] {
        (0..5).for_each(|_| assert_eq!(small.call("hi"), Outcome::Done(b"hi".into())));
    }
    assert_eq!(transfer.try_wait(), None);
}

#[test]
fn when_a_program_with_a_crowd_of_senders_exits_their_connections_end_at_once() {
    const CROWD: usize = 20_000;
    if let Some(address) = child_argument() {
        let client = amo::connect().unwrap();
        let senders: Vec<_> = (0..CROWD).map(|_| client.sender(&address).unwrap()).collect();
        for some in senders.chunks(1000) {
            let pending: Vec<_> = some.iter().map(|sender| sender.start_send("hi")).collect();
            assert!(pending.into_iter().all(|message| message.wait().is_done()));
        }
        return std::thread::sleep(LONG);
    }
    // Without word from the client they would last for half an hour.
    for admission in ["admission=cached", "admission=handshake"] {
        let (near, far) = pair(&settings(&["wait=10m", admission]));
        let (mut listener, mut senders) = (listener(&far), 0);
        let mut program = spawn(&mut rerun_in_child(&near, &format!("{}/test", far.address())));
        while senders < CROWD {
            senders += listener.recv_batch(CROWD, |_, _| ()).unwrap();
        }
        until("all are done", || count(&near, "outcomes_done") == CROWD as u64);
        assert_eq!(census(&far, "incoming_connections"), CROWD as u64);
        program.kill();
        until("they have ended", || census(&far, "incoming_connections") == 0);
    }
}
