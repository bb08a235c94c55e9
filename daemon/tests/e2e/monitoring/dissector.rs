//! `docs/amo.lua`, run by tshark on a capture of real daemons in a network of their own.

use std::net::UdpSocket;
use std::path::Path;
use std::process::Command;

use amo::Outcome::{Done, NotDelivered};
use amo::Reason;
use amo_rig::Namespace;

use crate::bed::*;

const FIELDS: [&str; 8] = [
    "udp.dstport",
    "amo.kind",
    "amo.service",
    "amo.payload",
    "amo.record.length",
    "amo.malformed",
    "_ws.lua.error",
    "_ws.col.Info",
];

/// The lines of fields that tshark gives for what passes port 7461 during `traffic`.
fn dissect(traffic: impl FnOnce()) -> Vec<Vec<String>> {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("capture");
    let mut dumpcap = Command::new("dumpcap");
    dumpcap.args(["-q", "-i", "lo", "-B", "32", "-f", "udp port 7461", "-a", "duration:300", "-w"]);
    let mut capture = spawn(dumpcap.arg(&file));
    // Once a mark is in the file, so is all that came before it.
    let socket = UdpSocket::bind("127.0.0.2:7461").unwrap();
    let mark = |text: &[u8]| {
        until("a mark is captured", || {
            socket.send_to(text, "127.0.0.2:7461").unwrap();
            std::fs::read(&file).is_ok_and(|bytes| bytes.windows(text.len()).any(|it| it == text))
        });
    };
    mark(b"the first mark");
    traffic();
    mark(b"the last mark");
    capture.signal(Signal::TERM);
    capture.wait().unwrap();

    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/amo.lua");
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-2", "-Y", "ip.dst != 127.0.0.2", "-T", "fields", "-X"]);
    tshark.arg(format!("lua_script:{}", script.display())).arg("-r").arg(&file);
    tshark.args(FIELDS.into_iter().flat_map(|field| ["-e", field])).env("HOME", directory.path());
    let ran = run(&mut tshark, b"");
    assert!(ran.status == Some(0) && !ran.stderr.contains("Lua"), "{}", ran.stderr);
    ran.text().lines().map(|line| line.split('\t').map(Into::into).collect()).collect()
}

/// Returns how many datagrams the far daemon received.
fn converse(arguments: &[&str]) -> u64 {
    let start = |more: &[&str]| {
        Daemon::start(keyless_amod, &[arguments, &NO_GRACE, more].concat()).unwrap()
    };
    let (near, far) = (start(&[]), start(&["--listen", "127.0.0.1:7461"]));
    let (_echo, client) = (Echo::at(&far), near.options().connect().unwrap());
    let to = |service| client.sender(&format!("127.0.0.1/{service}")).unwrap();
    assert_eq!(to("absent").send("hi"), NotDelivered(Reason::NoService));
    let sender = to("test");
    assert!(sender.send(vec![7; 100_000]).is_done());
    let calls: Vec<_> = (0..2000).map(|_| sender.start_call([1; 130])).collect();
    assert!(calls.into_iter().all(|call| call.wait().is_done()));
    assert_eq!(sender.call("last"), Done(b"last".into()));
    count(&far, "datagrams_received")
}

#[test]
fn tshark_reads_a_real_capture_plain_or_sealed() {
    if !is_root("a capture") || !super::has("tshark", "the dissector") {
        return;
    }
    enter_lan();
    Namespace::new().unwrap().enter().unwrap();
    let (key, mut received) = (Daemon::key_file().unwrap(), 0);
    let rows = dissect(|| {
        received = converse(&[]) + converse(&["--key-file", key.to_str().unwrap()]);
        let sink = UdpSocket::bind("127.0.0.1:7461").unwrap();
        sink.send_to(b"\x01\x01\0\0linklink\x06\xff\xff", sink.local_addr().unwrap()).unwrap();
    });
    let values = |port_is_7461: bool, field: usize| {
        let rows = rows.iter().filter(move |row| (row[0] == "7461") == port_is_7461);
        rows.flat_map(move |row| row[field].split(',')).filter(|value| !value.is_empty())
    };
    let info: String = rows.iter().map(|row| format!("{}, ", row[7])).collect();
    for word in
        ["CR absent", "REJ no_service", "CRR,", "CRRACK", "Data", "Hello", "Welcome", "Sealed 1"]
    {
        assert!(info.contains(word), "{word}: {info}");
    }
    assert!(values(true, 1).count() as u64 > received, "batches are taken apart");
    assert!(values(true, 2).any(|service| service == "test"));
    for is_to_server in [true, false] {
        assert!(values(is_to_server, 3).any(|payload| payload == "6c617374"), "it keeps its place");
        assert!(values(is_to_server, 4).filter(|&length| length == "130").count() >= 2000);
        assert!(values(is_to_server, 4).all(|length| ["100000", "130", "4"].contains(&length)));
        assert_eq!(values(is_to_server, 5).count(), usize::from(is_to_server), "only the cut one");
        assert_eq!(values(is_to_server, 6).next(), None);
    }
}
