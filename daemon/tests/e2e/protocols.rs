//! Every admission and every guard, over real sockets.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use amo::Outcome::{Done, NotDelivered};
use amo::Reason;

use crate::bed::*;

fn settings<'a>(settings: &[&'a str]) -> Vec<&'a str> {
    settings
        .iter()
        .flat_map(|&setting| ["--set", setting])
        .chain(["--state-dir", "state"])
        .collect()
}

/// Five senders in turn, each with `each` calls in flight.
fn exercise(arguments: &[&str], faults: Faults, each: u64) -> (Daemon, Daemon) {
    let (near, far) = pair(&settings(arguments));
    let (echo, relay) = (Echo::at(&far), Relay::start(far.address(), faults).unwrap());
    for round in 0..5 {
        let sender = sender(&near, relay.address());
        let calls: Vec<_> = (round * each..(round + 1) * each)
            .map(|seed| (seed, sender.start_call(pattern(seed, 900))))
            .collect();
        calls.into_iter().for_each(|(seed, call)| {
            assert_eq!(call.wait(), Done(pattern(seed, 900)), "{arguments:?}")
        });
        drop(sender);
        until("it has closed", || census(&near, "senders") == 0);
    }
    assert!(
        echo.finish().into_iter().eq((0..5 * each).map(|seed| pattern(seed, 900))),
        "{arguments:?}"
    );
    (near, far)
}

#[test]
fn every_admission_carries_calls_through_faults() {
    for (setting, hits) in [
        ("admission=cached", 4),
        ("trust_packet_lifetime=true", 4),
        ("admission=clock", 4),
        ("admission=handshake", 0),
    ] {
        let (_near, far) = exercise(&[setting], Faults::all(0.1), 50);
        assert_eq!(count(&far, "cache_hits"), hits, "{setting}");
    }
}

#[test]
fn every_guard_carries_calls_while_its_numbers_wrap() {
    std::thread::scope(|scope| {
        for guard in ["guard=rate", "guard=sent-and-acked", "guard=acked", "guard=block"] {
            // Each connection sends 38 segments each way. The lifetime covers a loaded machine.
            let tiny = [
                guard,
                "sequence_modulus=29",
                "window=4",
                "packet_lifetime=500ms",
                "segment_interval=25ms",
                "reply_time=100ms",
                "wait=60s",
            ];
            let faults = if guard == "guard=block" {
                Faults { loss: 0.005, ..Faults::default() }
            } else {
                Faults::all(0.05)
            };
            scope.spawn(move || exercise(&tiny, faults, 60));
        }
    });
}

#[test]
fn a_handshake_takes_five_packets_and_leaves_no_state() {
    // With these timers, nothing is sent again or acknowledged apart, however loaded the machine.
    let arguments = settings(&[
        "admission=handshake",
        "wait=20m",
        "cache_age=2h",
        "initial_rtt=30s",
        "reply_time=60s",
    ]);
    let [near, far] = [(); 2].map(|()| keyless_daemon(&arguments));
    let (_echo, relay, packets) = (Echo::at(&far), relay(&far), Arc::new(AtomicUsize::new(0)));
    let counted = packets.clone();
    relay.set_filter(move |_, _| counted.fetch_add(1, Relaxed) < usize::MAX);
    assert_eq!(sender(&near, relay.address()).send("hi"), Done(()));
    until("the server forgets", || census(&far, "incoming_connections") == 0);
    assert_eq!(
        (packets.load(Relaxed), census(&far, "cache_entries"), census(&near, "spare_ids")),
        (5, 0, 0)
    );
}

#[test]
fn a_clock_admits_a_first_flight_with_no_entry_but_not_its_replay_after_a_restart() {
    let (near, mut far) =
        pair(&settings(&["admission=clock", "cache_entries=1", "startup_grace=60s"]));
    let (echo, relay) = (Echo::at(&far), relay(&far));
    let (keep, kept) = std::sync::mpsc::channel();
    relay.set_filter(move |direction, datagram| {
        direction == Direction::Back || keep.send(datagram.clone()).is_ok()
    });
    for _ in 0..2 {
        let senders = [(); 3].map(|()| sender(&near, relay.address()));
        assert!(senders.iter().all(|sender| sender.send("hi").is_done()));
        drop(senders);
        until("they have closed", || census(&far, "incoming_connections") == 0);
        // Stamps are coarse, and the next must lie above the floor.
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    assert!(count(&far, "cache_evictions") >= 2);
    assert_eq!(count(&far, "cache_hits"), 3);

    far.restart().unwrap();
    let replayed = kept.try_iter().map(|datagram| relay.inject(Direction::Out, &datagram)).count();
    until("the replay has arrived", || count(&far, "datagrams_received") >= replayed as u64);
    assert_eq!((count(&far, "cache_hits"), echo.finish().len()), (0, 6));
}

#[test]
fn ends_that_disagree_refuse_by_name() {
    let near = daemon(&[]);
    for (setting, reason) in [
        ("guard=acked", Reason::GuardMismatch),
        ("sequence_modulus=4200000000", Reason::SequenceMismatch),
        ("window=7", Reason::WindowMismatch),
        ("incarnation_modulus=4200000000", Reason::IncarnationMismatch),
    ] {
        let far = daemon(&["--set", setting]);
        assert_eq!(sender(&near, far.address()).send("hi"), NotDelivered(reason));
    }
}
