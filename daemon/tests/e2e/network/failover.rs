//! Names with several addresses, of which some do not answer.

use std::time::Duration;

use amo::Reason;

use super::names::{Etc, named};
use super::*;

/// A call that waited for an address to time out would miss even the longest deadline.
const NO_TIMEOUT: [&str; 2] = ["--set", "wait=10m"];

/// `many.test` is dead at the addresses that are tried first, and the far host at the last.
fn many_addresses(dead: u8) -> Etc {
    let dead: String = (1..=dead).map(|host| format!("10.0.0.{host} many.test\n")).collect();
    Etc::new(&format!("{dead}10.0.2.2 many.test\n"))
}

/// `two.test` is the router and then the far host.
fn two_hosts() -> Etc {
    Etc::new("10.0.1.1 two.test\n10.0.2.2 two.test\n")
}

/// The router has no XDP interface, so its daemon is always on sockets.
fn daemon_on_router(network: &Routed, arguments: &[&str]) -> Daemon {
    let (host, fixed) = (network.router.clone(), ["--insecure", "--listen", "10.0.1.1"]);
    Daemon::start(move || host.confine(amod()), &[&fixed, arguments].concat()).unwrap()
}

#[test]
fn every_command_reaches_the_one_live_address_of_a_name() {
    with_and_without_a_key(|key| {
        let Some(network) = network(1500) else { return };
        let (etc, far) = (many_addresses(20), daemon_on(&network.far, key));
        let echo = Echo::at(&far);
        for command in
            [&["call", "many.test/test", "hi"][..], &["ping", "-c1", "--timeout=30s", "many.test"]]
        {
            let near = etc.daemon(&network.near, &[key, &NO_TIMEOUT, &["--shards", "2"]].concat());
            for _ in 0..3 {
                let ran = run(&mut amo(&near, command), b"");
                assert_eq!(ran.status, Some(0), "{ran:?}");
            }
        }
        assert_eq!(echo.finish(), [b"hi"; 3]);
    });
}

#[test]
fn messages_that_waited_for_a_live_address_arrive_once_and_in_order() {
    let Some(network) = network(1500) else { return };
    let etc = many_addresses(1);
    let (near, far) = (etc.daemon(&network.near, &NO_TIMEOUT), daemon_on(&network.far, &[]));
    let (echo, sender) = (Echo::at(&far), named(&near, "many.test"));
    let messages: Vec<_> = (0..200).map(|seed| pattern(seed, 500)).collect();
    let pending: Vec<_> = messages.iter().map(|message| sender.start_send(message)).collect();
    assert!(pending.into_iter().all(|pending| pending.wait().is_done()));
    assert!(echo.finish() == messages);
}

#[test]
fn callers_whose_deadlines_are_shorter_than_the_search_still_get_there() {
    let Some(network) = network(1500) else { return };
    let etc = many_addresses(20);
    let (near, far) = (etc.daemon(&network.near, &NO_TIMEOUT), daemon_on(&network.far, &[]));
    let _echo = Echo::at(&far);
    let call = || named(&near, "many.test").with_timeout(Duration::from_millis(50)).call("hi");
    until("a call is answered", || call().is_done());
}

#[test]
fn a_durable_stream_reaches_the_one_live_address_of_a_name() {
    let Some(network) = network(1500) else { return };
    let (etc, arguments) = (many_addresses(1), [NO_TIMEOUT, ["--state-dir", "state"]].concat());
    let (near, far) = (etc.daemon(&network.near, &arguments), daemon_on(&network.far, &arguments));
    let (_echo, stream) = (Echo::at(&far), near.options().stream("s", "many.test/test").unwrap());
    let sequence = stream.send("hi").unwrap();
    assert_eq!(stream.outcome_timeout(sequence, LONG).unwrap(), Some(Outcome::Done(Vec::new())));
}

#[test]
fn a_durable_stream_stays_with_its_receiver_through_a_restart() {
    let Some(network) = network(1500) else { return };
    let (etc, arguments) = (two_hosts(), [NO_TIMEOUT, ["--state-dir", "state"]].concat());
    let (near, mut first) =
        (etc.daemon(&network.near, &arguments), daemon_on_router(&network, &arguments));
    let stream = near.options().stream("s", "two.test/test").unwrap();
    let call = |first: &Daemon, text: &str| {
        let (_echo, sequence) = (Echo::at(first), stream.send(text).unwrap());
        assert_eq!(
            stream.outcome_timeout(sequence, LONG).unwrap(),
            Some(Outcome::Done(Vec::new()))
        );
    };
    call(&first, "before");

    // Ordinary senders move to the second host meanwhile.
    let second = daemon_on(&network.far, &arguments);
    first.process.signal(Signal::TERM);
    first.process.wait().unwrap();
    stream.send("during").unwrap();
    let echo = Echo::at(&second);
    assert_eq!(named(&near, "two.test").send("ordinary"), Outcome::Done(()));
    first.restart().unwrap();
    call(&first, "after");
    assert_eq!(echo.finish(), [b"ordinary"]);
}

#[test]
fn a_durable_stream_leaves_an_address_that_has_stopped_answering() {
    let Some(network) = network(1500) else { return };
    let (etc, arguments) = (two_hosts(), ["--set", "wait=1s", "--state-dir", "state"]);
    let near = etc.daemon(&network.near, &arguments);
    let stream = near.options().stream("s", "two.test/test").unwrap();

    // The first host answers but has no store, so the stream is not yet bound when it dies.
    let mut first = daemon_on_router(&network, &[]);
    let sequence = stream.send("hi").unwrap();
    until("the first host has been reached", || census(&first, "links") > 0);
    std::thread::sleep(Duration::from_millis(500));
    first.process.kill();

    let second = daemon_on(&network.far, &arguments);
    let _echo = Echo::at(&second);
    assert_eq!(stream.outcome_timeout(sequence, LONG).unwrap(), Some(Outcome::Done(Vec::new())));
}

#[test]
fn a_durable_stream_that_reached_another_store_finds_its_own_again() {
    let Some(network) = network(1500) else { return };
    let (etc, arguments) = (two_hosts(), ["--set", "wait=1s", "--state-dir", "state"]);
    let (near, mut first) =
        (etc.daemon(&network.near, &arguments), daemon_on_router(&network, &arguments));
    let stream = near.options().stream("s", "two.test/test").unwrap();
    let (echo, sequence) = (Echo::at(&first), stream.send("before").unwrap());
    assert!(stream.outcome_timeout(sequence, LONG).unwrap().is_some());
    echo.finish();

    let second = daemon_on(&network.far, &arguments);
    let at_second = Echo::at(&second);
    first.process.signal(Signal::TERM);
    first.process.wait().unwrap();
    let sequence = stream.send("during").unwrap();
    let refused = stream.outcome_timeout(sequence, LONG);
    assert!(matches!(refused, Err(amo::Error::Broken { .. })), "{refused:?}");

    first.restart().unwrap();
    let listener = listener(&first);
    assert_eq!(next(&listener).into_parts().0, b"during");
    assert!(at_second.finish().is_empty());
}

#[test]
fn a_name_moves_on_when_the_host_in_use_stops_or_dies() {
    with_and_without_a_key(|key| {
        for signal in [Signal::TERM, Signal::KILL] {
            let Some(network) = network(1500) else { return };
            let etc = two_hosts();
            let near = etc.daemon(&network.near, &[key, &NO_TIMEOUT, &["--shards", "1"]].concat());
            let mut first = daemon_on_router(&network, key);
            let at_first = Echo::at(&first);
            assert_eq!(named(&near, "two.test").send("one"), Outcome::Done(()));
            assert_eq!(at_first.finish(), [b"one"]);

            let second = daemon_on(&network.far, key);
            let at_second = Echo::at(&second);
            first.process.signal(signal);
            first.process.wait().unwrap();
            if signal == Signal::KILL {
                // For this long the address is trusted with a first flight.
                std::thread::sleep(Duration::from_millis(500));
            }
            assert_eq!(named(&near, "two.test").send("two"), Outcome::Done(()));
            assert_eq!(at_second.finish(), [b"two"]);
        }
    });
}

#[test]
fn a_message_that_may_have_reached_one_address_never_goes_to_another() {
    let Some(network) = network(1500) else { return };
    let etc = two_hosts();
    let near = etc.daemon(&network.near, &["--set", "wait=3s"]);
    let mut first = daemon_on_router(&network, &[]);
    let (listener, sender) = (listener(&first), named(&near, "two.test"));
    let (pending, _taken) = (sender.start_send("in doubt"), next(&listener));
    let second = daemon_on(&network.far, &[]);
    let echo = Echo::at(&second);
    first.process.kill();
    assert_eq!(pending.wait(), Outcome::Unknown(Reason::Unreachable));
    assert_eq!(sender.send("next"), Outcome::Done(()));
    assert_eq!(echo.finish(), [b"next"]);
}

#[test]
fn a_name_with_no_address_that_works_gives_the_reason_and_then_falls_quiet() {
    let Some(network) = network(1500) else { return };
    let etc = Etc::new("10.0.2.2 dual.test\nfd02::2 dual.test\n");
    let keys = [(); 2].map(|()| Daemon::key_file().unwrap());
    let [ours, theirs] = keys.each_ref().map(|key| ["--key-file", key.to_str().unwrap()]);
    let near = etc.daemon(&network.near, &[ours, ["--set", "wait=1s"]].concat());
    assert_eq!(named(&near, "dual.test").send("hi"), Outcome::NotDelivered(Reason::Unreachable));
    let _far = daemon_on(&network.far, &theirs);
    assert_eq!(named(&near, "dual.test").send("hi"), Outcome::NotDelivered(Reason::KeyMismatch));
    until("its links are dropped", || census(&near, "links") == 0);
}
