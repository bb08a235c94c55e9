//! Clients that break the rules.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use amo::Outcome::Done;
use amo_ring::attach::{self, Reply, Request};
use amo_ring::{Doorbell, Down, Identity, Memory, RingPair, Side, Up};
use fastrand::Rng;

use crate::bed::*;

/// A client with no library between it and its memory.
struct Raw {
    file: File,
    rings: RingPair,
    doorbell: Doorbell,
}

impl Raw {
    fn attach(host: &Daemon, request: &Request) -> Self {
        let mut socket = UnixStream::connect(host.socket()).unwrap();
        socket.write_all(&request.encode()).unwrap();
        let (mut bytes, mut descriptors) = (Vec::new(), Vec::new());
        until("it is welcomed", || attach::receive(&socket, &mut bytes, &mut descriptors).is_ok());
        let Ok(Some(Reply::Welcome { geometry, .. })) = Reply::decode(&bytes) else { panic!() };
        let [file, doorbell] = descriptors.try_into().unwrap();
        let rings = RingPair::new(Arc::new(Memory::map(&file, geometry).unwrap()), 0, Side::Client);
        Self { file: file.into(), rings, doorbell: doorbell.into() }
    }

    fn write(&mut self, record: Up, payload: &[u8]) {
        self.rings.write(record, payload).unwrap();
        let _ = (self.rings.flush(), self.doorbell.ring());
    }

    /// Opens slot 0 and sends one message.
    fn send(&mut self, address: &str, claim: Option<Identity>) {
        let words = claim.iter().flatten().flat_map(|word| word.to_le_bytes());
        let payload: Vec<_> = words.chain(address.bytes()).collect();
        self.write(Up::Open { slot: 0, returning: claim.is_some(), takes_back: false }, &payload);
        self.write(Up::Send { slot: 0, number: 0, call: true, timeout: None }, b"raw");
    }

    /// The identity that a new sender gets when it claims this one.
    fn claim(&mut self, claim: Option<Identity>) -> Identity {
        self.send("/test", claim);
        until("it has its outcome", || self.rings.peek::<Down>().unwrap().is_some());
        self.rings.slot(0).unwrap().identity().unwrap()
    }

    fn contents(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.rings.geometry().bytes()];
        self.file.read_exact_at(&mut bytes, 0).unwrap();
        bytes
    }

    /// Overwrites some words, or all. Small numbers get past more checks than large ones do.
    fn scribble(&self, rng: &mut Rng, is_total: bool) {
        let len = self.rings.geometry().bytes();
        if is_total {
            self.file.write_all_at(&pattern(rng.u64(..), len), 0).unwrap();
        }
        for _ in 0..40 {
            // Cursors and records lie at the starts of blocks.
            let place = rng.usize(..len / 4096) * 4096 + rng.usize(..7) * 128 + rng.usize(..4) * 8;
            let word = (rng.u64(..) >> rng.u32(..64)) | (rng.u64(..8) * rng.u64(..2)) << 32;
            self.file.write_all_at(&word.to_le_bytes(), place as u64).unwrap();
        }
        let _ = self.doorbell.ring();
    }
}

const TINY: [&str; 5] =
    ["shards=1", "ring_size=4KiB", "max_message=2KiB", "senders_per_client=8", "spin=0s"];

/// A message whose every byte can be checked.
fn whole(seed: u64, len: usize) -> Vec<u8> {
    [&seed.to_le_bytes()[..], &(len as u64).to_le_bytes(), &pattern(seed, len)].concat()
}

fn is_whole(message: &[u8]) -> bool {
    let seed = message.first_chunk().copied().map(u64::from_le_bytes);
    seed.zip(message.len().checked_sub(16)).is_some_and(|(seed, len)| message == whole(seed, len))
}

#[test]
fn a_client_that_scribbles_on_its_memory_harms_only_itself() {
    let host = daemon(&settings(&TINY));
    let (echo, _prey) = (Echo::at(&host), Echo::on(host.options().listen("prey").unwrap()));
    let client = host.options().connect().unwrap();
    let (bystander, mut rng) = (client.sender("/test").unwrap(), Rng::with_seed(1));
    let rounds = scale(200, 5000);
    for round in 0..rounds {
        let listens = round % 2 == 0;
        let request = if listens { Request::Listen("raw".into()) } else { Request::Send };
        let mut raw = Raw::attach(&host, &request);
        let to_raw = listens.then(|| client.sender("/raw").unwrap().start_call("hello"));
        if !listens {
            raw.send("/prey", Some([(); 4].map(|()| rng.u64(..))));
        }
        for turn in 0..5 {
            let message = whole(round * 5 + turn, 1000);
            let mut call = bystander.start_call(&message);
            raw.scribble(&mut rng, turn == 4);
            assert_eq!(call.wait_timeout(LONG), Some(Done(message)));
        }
        drop(raw);
        assert!(to_raw.is_none_or(|mut call| call.wait_timeout(LONG).is_some()));
    }
    assert!(count(&host, "clients_revoked") > rounds / 2);
    assert!(echo.finish().into_iter().eq((0..rounds * 5).map(|seed| whole(seed, 1000))));
    until("nothing of it is left", || host.status().unwrap()["users"][0]["clients"] == 2);
}

/// Writes half of a message, and is killed.
fn die_writing(message: &[u8], place: &mut [u8]) {
    place[..message.len() / 2].copy_from_slice(&message[..message.len() / 2]);
    rustix::process::kill_process(rustix::process::getpid(), Signal::KILL).unwrap();
}

#[test]
fn a_client_killed_in_mid_write_never_yields_part_of_a_message() {
    let message = |seed| whole(seed, Rng::with_seed(seed).usize(..20_000));
    if let Some(round) = child_argument().map(|part| part.parse::<u64>().unwrap()) {
        let (client, last) = (amo::connect().unwrap(), message(!round));
        let (listener, sender) =
            (client.listen("doomed").unwrap(), client.sender("/test").unwrap());
        let _before = sender.start_send(message(round));
        if round % 2 == 0 {
            drop(sender.start_send_with(last.len(), |place| die_writing(&last, place)));
        }
        let receipt = next(&listener).into_parts().1;
        return receipt.reply_with(last.len(), |place| die_writing(&last, place));
    }
    let host = daemon(&[]);
    let (echo, client) = (Echo::at(&host), host.options().connect().unwrap());
    let (caller, kills) = (client.sender("/doomed").unwrap(), scale(200, 1000));
    for round in 0..kills {
        let mut doomed = spawn(&mut rerun_in_child(&host, &round.to_string()));
        // In odd rounds it dies in the middle of a reply.
        until("it has taken a call", || {
            round % 2 == 0 || {
                let outcome = caller.call("");
                assert!(!outcome.is_done());
                outcome == amo::Outcome::Unknown(amo::Reason::ListenerGone)
            }
        });
        assert_eq!(std::os::unix::process::ExitStatusExt::signal(&doomed.wait().unwrap()), Some(9));
    }
    until("all that was whole has come", || count(&host, "outcomes_done") == kills);
    let seen = echo.finish();
    assert!(seen.len() as u64 == kills && seen.iter().all(|message| is_whole(message)));
    until("nothing of them is left", || host.status().unwrap()["users"][0]["clients"] == 1);
    assert_eq!(count(&host, "clients_revoked"), 0);
}

#[test]
fn a_clients_memory_holds_nothing_of_anothers_and_cannot_be_resized() {
    let host = daemon(&settings(&TINY));
    let (_echo, early) = (Echo::at(&host), Raw::attach(&host, &Request::Send));
    assert_eq!(sender(&host, host.address()).call([0x5e; 2000]), Done(vec![0x5e; 2000]));
    for mut raw in [early, Raw::attach(&host, &Request::Send)] {
        raw.claim(None);
        let holds = |bytes: &[u8]| raw.contents().windows(bytes.len()).any(|it| it == bytes);
        assert!(holds(b"raw") && !holds(&[0x5e; 8]));
        assert_eq!(raw.file.set_len(0).unwrap_err().kind(), io::ErrorKind::PermissionDenied);
    }
}

#[test]
fn a_client_id_is_of_no_use_to_a_second_claimant_or_to_another_user_after_a_restart() {
    if !is_root("a claim by another user") {
        return;
    }
    let mut host = public_daemon(&settings(&["shards=1", "startup_grace=0s"]));
    let attach = |host: &Daemon, uid| as_user(uid, &[], || Raw::attach(host, &Request::Send));
    let mut owner = attach(&host, 61_001);
    let identity = owner.claim(None);
    let gets_it = |raw: &mut Raw| raw.claim(Some(identity))[..2] == identity[..2];
    assert!(!gets_it(&mut attach(&host, 61_001)), "it is in use");
    host.restart().unwrap();
    assert!(!gets_it(&mut attach(&host, 61_002)), "it is another user's");
    assert!(gets_it(&mut attach(&host, 61_001)));
}

#[test]
fn callers_that_say_nothing_or_nonsense_hold_up_nobody() {
    let host = daemon(&[]);
    let connect = || UnixStream::connect(host.socket()).unwrap();
    let silent: Vec<_> = (0..300).map(|_| connect()).collect();
    let overlong = Request::Listen("x".repeat(2000)).encode();
    for (request, complaint) in [
        (&b"GET / HTTP/1.0\r\n"[..], "ring version"),
        (&overlong[..1000], "malformed"),
        (&Request::Listen("x".repeat(256)).encode(), "1 to 255 bytes"),
        (&Request::Listen("amo.ping".into()).encode(), "the daemon's own"),
    ] {
        let (mut socket, mut answer) = (connect(), Vec::new());
        socket.write_all(request).unwrap();
        socket.read_to_end(&mut answer).unwrap();
        assert!(String::from_utf8_lossy(&answer).contains(complaint), "{complaint}");
    }
    silent[0].set_nonblocking(true).unwrap();
    assert_eq!((&silent[0]).read(&mut [0]).unwrap(), 0, "the oldest has made room");
}

/// The released library leaves `takes_back` clear, and knows no record that gives a message back.
#[test]
fn a_shutdown_gives_a_message_back_only_to_a_sender_that_asked_for_that() {
    let lost = amo_ring::Verdict::NotDelivered(amo::Reason::DaemonLost);
    let failed = Down::Outcome { slot: 0, first: 0, count: 1, verdict: lost };
    let given_back = Down::GiveBack { slot: 0, number: 0, call: true };
    for (takes_back, drain_time, expected, payload) in
        [(false, "drain_time=2s", failed, &b""[..]), (true, "drain_time=60s", given_back, b"raw")]
    {
        let mut host = daemon(&settings(&["wait=10s", drain_time]));
        let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = format!("{}/test", silent.local_addr().unwrap());
        let mut raw = Raw::attach(&host, &Request::Send);
        raw.write(Up::Open { slot: 0, returning: false, takes_back }, address.as_bytes());
        raw.write(Up::Send { slot: 0, number: 0, call: true, timeout: None }, b"raw");
        until("it is taken", || count(&host, "messages_accepted") == 1);
        host.process.signal(Signal::TERM);
        assert!(host.process.wait().unwrap().success());
        let frame = raw.rings.peek::<Down>().unwrap().unwrap();
        assert_eq!((frame.record, raw.rings.payload(&frame)), (expected, payload));
        raw.rings.consume(&frame);
        assert!(raw.rings.peek::<Down>().unwrap().is_none());
    }
}
