//! Prometheus metrics.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::process::Command;
use std::time::{Duration, Instant};

use amo::Outcome::{Done, NotDelivered, Unknown};
use amo::Reason;

use crate::bed::*;

const ODD: &str = r#"a"b\c{é},"#;

fn exporter(more: &[&str]) -> Daemon {
    daemon(&settings(&[&["metrics=127.0.0.1:0", "startup_grace=0s"], more].concat()))
}

fn connect(host: &Daemon) -> TcpStream {
    let socket = TcpStream::connect(host.status().unwrap()["metrics"].as_str().unwrap()).unwrap();
    socket.set_read_timeout(Some(LONG)).unwrap();
    socket
}

fn ask(host: &Daemon, request: &str) -> String {
    let (mut socket, mut response) = (connect(host), String::new());
    socket.write_all(request.as_bytes()).unwrap();
    socket.read_to_string(&mut response).unwrap();
    response
}

fn page(host: &Daemon) -> String {
    let response = ask(host, "GET /metrics?x=1 HTTP/1.1\r\nHost: amo\r\n\r\n");
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.starts_with("HTTP/1.1 200 ") && head.contains(&format!(": {}\r", body.len())));
    body.into()
}

fn scrape(host: &Daemon) -> BTreeMap<String, f64> {
    let (page, mut series) = (page(host), BTreeMap::new());
    for line in page.lines().filter(|line| !line.starts_with('#')) {
        let (name, value) = line.rsplit_once(' ').unwrap();
        assert_eq!(series.insert(name.into(), value.parse().unwrap()), None, "{name} comes twice");
    }
    series
}

/// Two daemons of two shards that have seen each kind of outcome, and what keeps their state.
fn busy_pair() -> (Daemon, Daemon, impl Sized) {
    let near = exporter(&["shards=2", r#"rules=[{service="shut", send=[]}]"#]);
    let far = exporter(&["shards=2"]);
    let (echo, odd) = (Echo::at(&far), far.options().listen(ODD).unwrap());
    let to = |service| {
        let address = format!("{}/{service}", far.address());
        near.options().connect().unwrap().sender(&address).unwrap()
    };
    let senders = ["test", "test", "absent", "shut", ODD].map(to);
    for sender in &senders[..2] {
        let calls: Vec<_> = (0..500).map(|_| sender.start_call([0; 64])).collect();
        assert!(calls.into_iter().all(|call| call.wait().is_done()));
    }
    (0..3).for_each(|_| assert_eq!(senders[2].send(""), NotDelivered(Reason::NoService)));
    assert_eq!(senders[3].send(""), NotDelivered(Reason::Denied));
    let [dropped, held] = [(); 2].map(|()| senders[4].start_send(""));
    drop(next(&odd));
    assert_eq!(dropped.wait(), Unknown(Reason::Dropped));
    let message = next(&odd);
    (near, far, (echo, odd, senders, held, message))
}

#[test]
fn every_message_is_in_its_outcome_its_reason_and_the_histograms() {
    let (near, far, _state) = busy_pair();
    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b"", far.address()).unwrap();
    until("it is dropped", || count(&far, "dropped_malformed") == 1);
    let (sent, received) = (scrape(&near), scrape(&far));
    for (series, name, expected) in [
        (&sent, r#"amo_outcomes_total{outcome="done"}"#, 1000),
        (&sent, r#"amo_outcomes_total{outcome="not_delivered"}"#, 4),
        (&sent, r#"amo_failures_total{outcome="not_delivered",reason="no_service"}"#, 3),
        (&sent, r#"amo_failures_total{outcome="not_delivered",reason="denied"}"#, 1),
        (&sent, r#"amo_failures_total{outcome="unknown",reason="dropped"}"#, 1),
        (&sent, "amo_pending_messages", 1),
        (&sent, r#"amo_done_duration_seconds_bucket{le="+Inf"}"#, 1000),
        (&received, "amo_settle_duration_seconds_count", 1001),
        (&received, "amo_cache_misses_total", 3),
        (&received, r#"amo_drops_total{reason="malformed"}"#, 1),
        (&received, r#"amo_service_unsettled_messages{service="a\"b\\c{é},"}"#, 1),
    ] {
        assert_eq!(series.get(name), Some(&f64::from(expected)), "{name}");
    }
    assert!(
        sent[&format!(r#"amo_peer_rtt_seconds{{peer="{}",direction="out"}}"#, far.address())] > 0.0
    );
}

#[test]
fn the_histograms_hold_the_time_that_a_slow_message_took_and_not_that_of_the_next() {
    let host = exporter(&[]);
    let (listener, sender) = (listener(&host), sender(&host, host.address()));
    let start = Instant::now();
    let (slow, held) = (sender.start_send("slow"), next(&listener));
    std::thread::sleep(Duration::from_millis(300));
    let pause = Instant::now();
    let quick = sender.start_send("quick");
    next(&listener).ack();
    held.ack();
    assert_eq!((slow.wait(), quick.wait()), (Done(()), Done(())));
    let (most, series) = ((start.elapsed() + pause.elapsed()).as_secs_f64(), scrape(&host));
    for family in ["amo_done_duration_seconds", "amo_settle_duration_seconds"] {
        assert!((0.3..most).contains(&series[&format!("{family}_sum")]), "{most} {series:?}");
        assert!(series[&format!(r#"{family}_bucket{{le="0.262144"}}"#)] <= 1.0);
    }
}

#[test]
fn promtool_finds_no_fault() {
    if !super::has("promtool", "the metrics' form") {
        return;
    }
    let check =
        |page: &str| run(Command::new("promtool").args(["check", "metrics"]), page.as_bytes());
    let (near, far, _state) = busy_pair();
    for host in [&near, &far, &exporter(&[])] {
        let ran = check(&page(host));
        assert!(ran.status == Some(0) && ran.stderr.is_empty(), "{ran:?}");
    }
    assert_ne!(check(&page(&near).replace("_total", "")).status, Some(0));
}

#[test]
fn what_the_kernel_drops_at_a_full_socket_is_counted() {
    let mut host = exporter(&["socket_buffer=64KiB", "shards=1"]);
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    stop(&mut host.process);
    (0..500).for_each(|_| assert!(socket.send_to(&[0; 1000], host.address()).is_ok()));
    host.process.signal(Signal::CONT);
    until("each is counted once", || {
        let series = scrape(&host);
        let dropped = series[r#"amo_drops_total{reason="socket_buffer"}"#];
        dropped > 0.0 && dropped + series["amo_datagrams_received_total"] == 500.0
    });
}

#[test]
fn visitors_that_say_nothing_or_nonsense_hold_up_nobody() {
    let mut host = exporter(&[]);
    let silent: Vec<_> = (0..12).map(|_| connect(&host)).collect();
    for (request, status) in [
        ("GET / HTTP/1.0\r\n\r\n", "404"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
        ("\x16\x03\x01", "400"),
        (&format!("GET /{}", "x".repeat(8187)), "400"),
    ] {
        assert!(ask(&host, request).starts_with(&format!("HTTP/1.1 {status} ")), "{request}");
    }
    assert!(ask(&host, "HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("close\r\n\r\n"));
    assert_eq!(scrape(&host)["amo_clients"], 0.0);
    assert_eq!((&silent[0]).read(&mut [0]).unwrap(), 0, "the oldest has made room");
    host.process.signal(Signal::TERM);
    assert!(host.process.wait().unwrap().success());
}

#[test]
fn metrics_are_off_by_default_and_an_address_that_is_taken_is_named() {
    assert!(daemon(&[]).status().unwrap()["metrics"].is_null());
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let refusal = Daemon::start(amod, &["--set", &format!("metrics={address}")]).err().unwrap();
    assert!(refusal.to_string().contains(&format!("cannot serve metrics on {address}")));
}
