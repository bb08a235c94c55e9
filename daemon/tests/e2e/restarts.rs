//! Planned restarts, which cost no message.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use amo::Outcome::{Done, NotDelivered, Unknown};
use amo::{Reason, Sender};

use crate::bed::*;

/// With a state directory, as the package runs it, so that durable streams have to stop too.
fn patient(more: &[&str]) -> Daemon {
    diskless(&[&["--state-dir=state"], more].concat())
}

/// Every wait is long, so that a loaded machine cannot outlast one.
fn diskless(more: &[&str]) -> Daemon {
    let waits = ["startup_grace=60s", "drain_time=60s", "wait=60s", "shards=2"];
    daemon(&[&settings(&waits), more].concat())
}

fn client(from: &Daemon) -> amo::Client {
    from.options().wait_for_daemon(LONG).wait_for_restart(LONG).connect().unwrap()
}

/// Sends SIGTERM, and waits until it has been noticed.
fn begin_stopping(daemon: &mut Daemon) {
    let stops = |daemon: &Daemon| daemon.log().matches("stopping").count();
    let before = stops(daemon);
    daemon.process.signal(Signal::TERM);
    until("it is stopping", || stops(daemon) > before);
}

/// A message that holds its number. Some span many datagrams.
fn numbered(number: u64) -> Vec<u8> {
    let len = if number.is_multiple_of(50) { 100_000 } else { 8 };
    [&number.to_le_bytes()[..], &pattern(number, len)].concat()
}

/// Calls with `depth` in flight while `restart` runs three times, and checks both ends' views.
fn under_load(
    echo: Echo,
    depth: usize,
    sender: impl Fn() -> Sender + Sync,
    mut restart: impl FnMut(),
) {
    let (done, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let mut pending = VecDeque::new();
            for number in 0.. {
                if !is_over.load(Relaxed) {
                    pending.push_back(sender().start_call(numbered(number)));
                }
                if pending.len() >= depth || is_over.load(Relaxed) {
                    let Some(oldest) = pending.pop_front() else { return };
                    let expected = numbered(done.load(Relaxed));
                    assert_eq!(oldest.wait().map(|reply| reply == expected), Done(true));
                    done.fetch_add(1, Relaxed);
                }
            }
        });
        let _finish = SetOnDrop(&is_over);
        for round in 0..4 {
            let enough = done.load(Relaxed) + 200;
            until("more is done", || done.load(Relaxed) > enough || load.is_finished());
            if round < 3 {
                restart();
            }
        }
    });
    assert!(echo.finish().into_iter().eq((0..done.into_inner()).map(numbered)));
}

#[test]
fn either_daemon_restarts_under_load_and_every_call_is_done_once() {
    let key = Daemon::key_file().unwrap();
    for arguments in [&[][..], &["--key-file", key.to_str().unwrap(), "--state-dir=state"]] {
        for victim in 0..2 {
            let mut hosts = [diskless(arguments), diskless(arguments)];
            let sender = client(&hosts[0]).sender(&format!("{}/test", hosts[1].address())).unwrap();
            let echo = Echo::at(&hosts[1]);
            under_load(echo, 64, || sender.clone(), || hosts[victim].restart_gracefully().unwrap());
        }
    }
}

#[test]
fn both_daemons_stop_under_load_before_either_starts_and_every_call_is_done_once() {
    // A stop waits a two-hundredth of `wait` for a busy peer to stop too.
    let mut hosts = [(); 2].map(|()| patient(&["--set", "wait=30m"]));
    let sender = client(&hosts[0]).sender(&format!("{}/test", hosts[1].address())).unwrap();
    let restart = |[near, far]: &mut [Daemon; 2]| {
        begin_stopping(far);
        std::thread::sleep(std::time::Duration::from_millis(200));
        near.process.signal(Signal::TERM);
        for host in [&mut *far, &mut *near] {
            assert!(host.process.wait().unwrap().success());
            assert!(!host.log().contains("drain_time"), "{}", host.log());
        }
        [far, near].into_iter().for_each(|host| host.restart().unwrap());
    };
    under_load(Echo::at(&hosts[1]), 64, || sender.clone(), || restart(&mut hosts));
}

/// Sends SIGTERM, and checks that the daemon exits without waiting out `drain_time`.
fn stop_promptly(daemon: &mut Daemon) {
    daemon.process.signal(Signal::TERM);
    assert!(daemon.process.wait().unwrap().success());
    assert!(!daemon.log().contains("drain_time"), "{}", daemon.log());
}

#[test]
fn the_daemons_stop_and_start_one_after_the_other_in_any_order_and_every_call_is_done_once() {
    let key = Daemon::key_file().unwrap();
    for (stops_first, arguments) in [(0, &[][..]), (1, &["--key-file", key.to_str().unwrap()])] {
        let mut hosts = [patient(arguments), patient(arguments)];
        let sender = client(&hosts[0]).sender(&format!("{}/test", hosts[1].address())).unwrap();
        let (echo, mut starts_first) = (Echo::at(&hosts[1]), 0);
        let restart = || {
            [stops_first, 1 - stops_first].into_iter().for_each(|it| stop_promptly(&mut hosts[it]));
            [starts_first, 1 - starts_first]
                .into_iter()
                .for_each(|it| hosts[it].restart().unwrap());
            starts_first = 1 - starts_first;
        };
        under_load(echo, 64, || sender.clone(), restart);
    }
}

/// Two daemons that have talked, of which the second has stopped; a sender to it; its listener.
fn with_stopped_peer() -> (Daemon, Daemon, Sender, Echo) {
    let (near, mut far) = (patient(&["--set", "ring_size=64KiB"]), patient(&[]));
    let sender = client(&near).sender(&format!("{}/test", far.address())).unwrap();
    let echo = Echo::at(&far);
    assert_eq!(sender.send([0; 1000]), Done(()));
    stop_promptly(&mut far);
    (near, far, sender, echo)
}

/// Sends, and has the daemon take, three times as much as the ring of [`with_stopped_peer`] holds.
fn overfill(near: &Daemon, sender: &Sender) -> (Vec<Vec<u8>>, amo::Batch) {
    let messages: Vec<_> = (1..=200).map(|number| vec![number; 1000]).collect();
    let batch = sender.start_batch(&messages);
    until("all are taken", || count(near, "messages_accepted") == 201);
    (messages, batch)
}

#[test]
fn more_than_a_ring_holds_is_given_back_and_keeps_its_deadlines() {
    let (mut near, mut far, sender, echo) = with_stopped_peer();
    let (messages, batch) = overfill(&near, &sender);
    let brief = sender.with_timeout(std::time::Duration::from_secs(3)).start_send("brief");
    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| batch.wait());
        stop_promptly(&mut near);
        assert_eq!(brief.wait(), NotDelivered(Reason::Deadline));
        [&mut near, &mut far].into_iter().for_each(|host| host.restart().unwrap());
        assert!(waiter.join().unwrap().iter().all(|outcome| outcome == Done(())));
    });
    assert_eq!(echo.finish()[1..], messages);
}

#[test]
fn a_daemon_killed_while_it_gives_back_leaves_true_outcomes() {
    let (mut near, mut far, sender, echo) = with_stopped_peer();
    let (messages, batch) = overfill(&near, &sender);
    // Nobody reads the ring, so the daemon fills it and then waits for room.
    begin_stopping(&mut near);
    std::thread::sleep(std::time::Duration::from_secs(1));
    near.process.signal(Signal::KILL);
    near.process.wait().unwrap();
    [&mut near, &mut far].into_iter().for_each(|host| host.restart().unwrap());
    let outcomes: Vec<_> = batch.wait().iter().collect();
    let done = outcomes.iter().take_while(|outcome| **outcome == Done(())).count();
    // On a slow machine the kill may come before the first message is given back.
    let rest =
        if done > 0 { NotDelivered(Reason::DaemonLost) } else { Unknown(Reason::DaemonLost) };
    assert_eq!(outcomes[done..], vec![rest; 200 - done]);
    assert_eq!(sender.send("last"), Done(()));
    assert_eq!(echo.finish()[1..], [&messages[..done], &[b"last".into()]].concat());
}

#[test]
fn a_sender_that_is_dropped_hands_what_it_was_given_back_to_the_next_daemon() {
    let (mut near, mut far, sender, echo) = with_stopped_peer();
    drop(sender.start_send("unwatched"));
    until("it is taken", || count(&near, "messages_accepted") == 2);
    stop_promptly(&mut near);
    [&mut near, &mut far].into_iter().for_each(|host| host.restart().unwrap());
    drop(sender);
    until("it arrives", || count(&far, "messages_delivered") == 1);
    until("it is settled", || count(&near, "outcomes_done") == 1);
    assert_eq!(echo.finish()[1..], [b"unwatched"]);
}

#[test]
fn a_durable_stream_to_a_stopped_peer_does_not_delay_a_stop() {
    let (mut near, mut far, _sender, echo) = with_stopped_peer();
    let address = format!("{}/test", far.address());
    let stream = near.options().wait_for_restart(LONG).stream("orders", &address).unwrap();
    stream.send("stored").unwrap();
    until("its call is taken", || count(&near, "messages_accepted") > 1);
    stop_promptly(&mut near);
    [&mut far, &mut near].into_iter().for_each(|host| host.restart().unwrap());
    assert_eq!(stream.outcome(1).unwrap().map(drop), Done(()));
    assert_eq!(echo.finish()[1..], [b"stored"]);
}

#[test]
fn brief_senders_lose_no_first_flight() {
    let (near, mut far) = (patient(&[]), patient(&[]));
    let (client, address) = (client(&near), format!("{}/test", far.address()));
    let sender = || client.sender(&address).unwrap();
    under_load(Echo::at(&far), 1, sender, || far.restart_gracefully().unwrap());
    assert!(count(&far, "cache_hits") > 0);
}

#[test]
fn a_daemon_that_calls_itself_restarts_without_waiting_for_itself() {
    let mut only = patient(&[]);
    for host in [String::new(), only.address().to_string()] {
        let sender = client(&only).sender(&format!("{host}/test")).unwrap();
        under_load(Echo::at(&only), 64, || sender.clone(), || only.restart_gracefully().unwrap());
    }
    assert!(!only.log().contains("drain_time"), "{}", only.log());
}

#[test]
fn a_listener_may_call_another_service_in_order_to_settle() {
    let (near, mut middle, far) = (patient(&[]), patient(&[]), patient(&[]));
    let (_echo, listener) = (Echo::at(&far), listener(&middle));
    let onward = sender(&middle, far.address());
    let pending = sender(&near, middle.address()).start_call("question");
    let (question, receipt) = next(&listener).into_parts();
    begin_stopping(&mut middle);
    for _ in 0..100 {
        assert_eq!(onward.call(&question), Done(question.clone()));
    }
    receipt.reply("answer");
    assert_eq!(pending.wait(), Done(b"answer".into()));
    assert!(middle.process.wait().unwrap().success());
}

#[test]
fn a_stop_waits_for_a_slow_listener_and_a_newcomer_for_the_next_daemon() {
    let (mut near, far) = (patient(&[]), patient(&[]));
    let (listener, address) = (listener(&far), format!("{}/test", far.address()));
    let slow = sender(&near, far.address()).start_call("slow");
    let held = next(&listener);
    begin_stopping(&mut near);
    let mut newcomer = spawn(&mut amo(&near, &["call", &address]));
    newcomer.stdin.take().unwrap().write_all(b"new\n").unwrap();
    held.reply("at last");
    assert_eq!(slow.wait(), Done(b"at last".into()));
    let _echo = Echo::on(listener);
    assert!(near.process.wait().unwrap().success());
    near.restart().unwrap();
    assert_eq!(lines(&mut newcomer).collect::<Vec<_>>(), ["new"]);
}

#[test]
fn a_stop_ends_at_drain_time_or_at_a_second_signal_and_doubts_only_what_it_must() {
    for (drain_time, is_hurried) in [("drain_time=100ms", false), ("drain_time=1h", true)] {
        let (near, mut far) = (patient(&[]), patient(&["--set", drain_time]));
        let (listener, sender) = (listener(&far), sender(&near, far.address()));
        let stuck = sender.start_send("stuck");
        let _held = next(&listener);
        begin_stopping(&mut far);
        if is_hurried {
            far.process.signal(Signal::INT);
        }
        assert_eq!(stuck.wait(), Unknown(Reason::PeerRestarted));
        let later = sender.start_send("later");
        assert!(far.process.wait().unwrap().success() && far.log().contains("see drain_time"));
        far.restart().unwrap();
        let echo = Echo::on(listener);
        assert_eq!((later.wait(), echo.finish()), (Done(()), vec![b"later".into()]));
    }
}

#[test]
fn a_listener_that_is_too_slow_for_its_queue_leaves_nothing_in_doubt() {
    let (near, mut far) = (patient(&[]), patient(&["--set", "drain_time=5s"]));
    let (listener, sender) = (listener(&far), sender(&near, far.address()));
    let batch = sender.start_batch(&[[0]; 2000]);
    until("all are in its ring", || count(&far, "messages_delivered") == 2000);
    begin_stopping(&mut far);
    let mut seen = 0;
    while far.process.try_wait().unwrap().is_none() {
        seen += listener.try_recv().unwrap().map(amo::Incoming::ack).iter().count();
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    let (outcomes, rest) =
        (batch.wait().iter().collect::<Vec<_>>(), NotDelivered(Reason::PeerRestarted));
    assert!(seen > 0 && outcomes[..seen].iter().all(|it| *it == Done(())));
    assert_eq!(outcomes[seen..].iter().find(|it| **it != rest), None);
}

#[test]
fn what_never_left_a_stopping_daemon_is_not_delivered() {
    let mut near = patient(&["--set", "drain_time=50ms"]);
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let pending = sender(&near, silent.local_addr().unwrap()).start_send("waiting");
    until("it is taken", || count(&near, "messages_accepted") == 1);
    near.restart_gracefully().unwrap();
    assert_eq!(pending.wait(), NotDelivered(Reason::DaemonLost));
}
