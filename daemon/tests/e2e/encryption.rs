//! What the network can see and do.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use amo::{Outcome, Reason};
use tempfile::TempPath;

use crate::bed::*;

const SERVICE: &str = "a-secret-service";
const SECRET: &[u8] = b"attack at dawn, attack at dawn";

type Capture = Arc<Mutex<Vec<(Direction, Vec<u8>)>>>;

fn node(key: Option<&TempPath>) -> Daemon {
    let key = key.iter().flat_map(|key| ["--key-file", key.to_str().unwrap()]);
    keyless_daemon(&key.chain(NO_GRACE).collect::<Vec<_>>())
}

/// Two daemons, and all that passes between them.
struct Tapped {
    near: Daemon,
    far: Daemon,
    relay: Relay,
    capture: Capture,
    _key: Option<TempPath>,
}

impl Tapped {
    fn new(key: Option<TempPath>) -> Self {
        let (near, far) = (node(key.as_ref()), node(key.as_ref()));
        let (relay, capture) = (relay(&far), Capture::default());
        let kept = capture.clone();
        relay.set_filter(move |direction, datagram| {
            kept.lock().unwrap().push((direction, datagram.clone()));
            true
        });
        Self { near, far, relay, capture, _key: key }
    }

    /// Makes calls from new senders, so that there are first flights to capture.
    fn converse(&self, calls: usize) {
        let echo = Echo::on(self.far.options().listen(SERVICE).unwrap());
        let client = self.near.options().connect().unwrap();
        for _ in 0..calls {
            let sender = client.sender(&format!("{}/{SERVICE}", self.relay.address())).unwrap();
            assert_eq!(sender.call(SECRET), Outcome::Done(SECRET.into()));
        }
        assert_eq!(echo.finish().len(), calls);
    }

    fn captured(&self) -> Vec<(Direction, Vec<u8>)> {
        self.capture.lock().unwrap().clone()
    }

    /// Sends datagrams, and waits until each daemon has dropped all of its share.
    fn expect_drops(&self, datagrams: &[(Direction, Vec<u8>)]) {
        for (direction, daemon) in [(Direction::Out, &self.far), (Direction::Back, &self.near)] {
            let share: Vec<_> = datagrams.iter().filter(|it| it.0 == direction).collect();
            for batch in share.chunks(64) {
                let before = drops(daemon);
                batch.iter().for_each(|(direction, bytes)| self.relay.inject(*direction, bytes));
                until("each is dropped", || drops(daemon) >= before + batch.len() as u64);
            }
        }
    }
}

/// Every datagram dropped unread. An answer that is withheld is not another.
fn drops(daemon: &Daemon) -> u64 {
    let status = daemon.status().unwrap();
    let counters = status["counters"].as_object().unwrap().iter();
    let is_drop = |name: &str| name.starts_with("dropped_") && name != "dropped_rate_limit";
    counters.filter(|(name, _)| is_drop(name)).map(|(_, count)| count.as_u64().unwrap()).sum()
}

#[test]
fn a_capture_holds_no_message_service_name_or_client_id() {
    // How often the commonest run of 14 bytes comes, after the header. A client id is 16.
    let look = |key| {
        let tapped = Tapped::new(key);
        tapped.converse(20);
        let capture = tapped.captured();
        let holds =
            |text: &[u8]| capture.iter().any(|it| it.1.windows(text.len()).any(|w| w == text));
        let mut distinct: Vec<_> = capture.iter().map(|it| &it.1[12..]).collect();
        distinct.sort();
        distinct.dedup();
        let mut runs: Vec<_> = distinct.iter().flat_map(|it| it.windows(14)).collect();
        runs.sort();
        let repeats = runs.chunk_by(|a, b| a == b).map(<[_]>::len).max().unwrap();
        (holds(SECRET), holds(SERVICE.as_bytes()), repeats > 1)
    };
    assert_eq!(look(None), (true, true, true), "a plain link shows them all");
    assert_eq!(look(Some(Daemon::key_file().unwrap())), (false, false, false));
}

#[test]
fn a_whole_capture_replayed_delivers_nothing_before_or_after_a_restart() {
    let mut tapped = Tapped::new(Some(Daemon::key_file().unwrap()));
    tapped.converse(20);
    let capture = tapped.captured();
    let listener = tapped.far.options().listen(SERVICE).unwrap();
    tapped.expect_drops(&capture);
    assert_eq!(count(&tapped.far, "messages_delivered"), 20);

    tapped.far.restart().unwrap();
    // The old Hello is answered, as any is. Nothing that follows opens with the keys that it gives.
    let (hellos, rest): (Vec<_>, Vec<_>) = capture.into_iter().partition(|it| it.1[1] == 5);
    tapped.relay.inject(Direction::Out, &hellos[0].1);
    until("it is answered", || count(&tapped.far, "handshakes_answered") > 0);
    tapped.expect_drops(&rest);
    assert!(count(&tapped.far, "dropped_forged") >= 20);
    for counter in ["messages_delivered", "cache_hits", "cache_misses"] {
        assert_eq!(count(&tapped.far, counter), 0, "{counter}");
    }
    drop(listener);
    tapped.converse(1);
}

#[test]
fn each_flipped_bit_is_dropped_and_counted() {
    let tapped = Tapped::new(Some(Daemon::key_file().unwrap()));
    let listener = tapped.far.options().listen("test").unwrap();
    let sender = sender(&tapped.near, tapped.relay.address());
    let first = sender.start_send(b"first");
    next(&listener).ack();
    assert_eq!(first.wait(), Outcome::Done(()));

    // This one is held back, so that its copies are not dropped merely as repeats.
    let kept = tapped.capture.clone();
    tapped.relay.set_filter(move |direction, datagram| {
        kept.lock().unwrap().push((direction, datagram.clone()));
        false
    });
    let message = pattern(1, 150);
    let second = sender.start_send(&message);
    let held =
        || tapped.captured().into_iter().find(|it| it.0 == Direction::Out && it.1.len() > 200);
    until("it is sent", || held().is_some());
    let (direction, datagram) = held().unwrap();
    let flip = |bit: usize| {
        let mut copy = datagram.clone();
        copy[bit / 8] ^= 1 << (bit % 8);
        (direction, copy)
    };
    tapped.expect_drops(&(0..datagram.len() * 8).map(flip).collect::<Vec<_>>());
    assert_eq!(count(&tapped.far, "messages_delivered"), 1);

    tapped.relay.inject(direction, &datagram);
    assert_eq!(*next(&listener), *message, "the true one still opens");
    drop(second);
}

#[test]
fn a_mismatch_is_not_delivered_with_its_cause_and_is_counted() {
    let keys = [(); 2].map(|()| Daemon::key_file().unwrap());
    let (ours, theirs) = (Some(&keys[0]), Some(&keys[1]));
    for (near, far, version, reason, counter) in [
        (ours, theirs, 1, Reason::KeyMismatch, "dropped_key_mismatch"),
        (None, theirs, 1, Reason::KeyRequired, "dropped_key_required"),
        (ours, None, 1, Reason::PeerHasNoKey, "dropped_no_key"),
        (ours, ours, 2, Reason::VersionMismatch, "dropped_version"),
    ] {
        let (near, far) = (node(near), node(far));
        let (relay, _listener) = (relay(&far), listener(&far));
        relay.set_filter(move |_, datagram| {
            datagram[0] = version;
            true
        });
        let sender = sender(&near, relay.address());
        let _unhurried = sender.start_send(b"");
        until("the peer objects", || count(&near, "mismatch_notices") > 0);
        let outcome = sender.with_timeout(Duration::from_millis(50)).send(b"hi");
        assert_eq!(outcome, Outcome::NotDelivered(reason));
        assert!(count(&far, counter) > 0);
    }
}

#[test]
fn keys_are_renewed_many_times_under_load_and_loss() {
    let key = Daemon::key_file().unwrap();
    let (near, far) = pair(&["--key-file", key.to_str().unwrap(), "--set", "rekey_after=16"]);
    let (relay, echo) = (Relay::start(far.address(), Faults::all(0.05)).unwrap(), Echo::at(&far));
    let (sender, mut sent) = (sender(&near, relay.address()), Vec::new());
    until("there have been ten sessions", || {
        let message = pattern(sent.len() as u64, 30_000);
        assert!(sender.call(&message) == Outcome::Done(message.clone()));
        sent.push(message);
        count(&far, "handshakes_completed") >= 10
    });
    assert!(echo.finish() == sent);
}

#[test]
fn after_either_restart_both_ends_shake_hands_afresh_and_with_no_data() {
    const HELLO: u8 = 5;
    const WELCOME: u8 = 6;
    let mut tapped = Tapped::new(Some(Daemon::key_file().unwrap()));
    tapped.converse(1);
    for _ in 0..2 {
        tapped.near.restart().unwrap();
        tapped.converse(1);
        tapped.far.restart().unwrap();
        // A call that crossed the restart could be `Unknown`.
        let ping = format!("{}/amo.ping", tapped.relay.address());
        let ping = tapped.near.options().connect().unwrap().sender(&ping).unwrap();
        until("the link is back", || ping.call(SECRET).is_done());
    }
    let capture = tapped.captured();
    for kind in [HELLO, WELCOME] {
        let mut greetings: Vec<_> =
            capture.iter().map(|it| &it.1).filter(|it| it[1] == kind).collect();
        assert!(greetings.iter().all(|it| it.len() == 96), "there is no room in it for data");
        // A link's keys, and so its nonces, are new if the ephemeral key of either end is.
        greetings.sort_by_key(|it| &it[16..48]);
        greetings.dedup();
        assert!(
            greetings.len() >= 5 && greetings.windows(2).all(|it| it[0][16..48] != it[1][16..48])
        );
    }
}
