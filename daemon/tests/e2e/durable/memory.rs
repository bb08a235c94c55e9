//! What streams take of memory and of the store, and that it is shown and given back.

use std::io::{Read, Write};

use super::*;

/// The process's private memory, in MiB.
#[cfg(target_env = "gnu")]
fn resident_mib(daemon: &Daemon) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.process.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() >> 10
}

#[cfg(target_env = "gnu")]
#[test]
fn the_memory_of_a_burst_is_given_back() {
    let (a, b) = stateful_pair();
    let (address, listener) = (format!("{}/test", b.address()), listener(&b));
    let open = |index| a.options().stream(&format!("s{index}"), &address).unwrap();
    let all: Vec<_> = (0..40).map(open).collect();
    let (sender_before, receiver_before) = (resident_mib(&a), resident_mib(&b));
    for stream in &all {
        (0..30).for_each(|_| _ = stream.start_send([7; 50_000]).unwrap());
    }
    until("the receiver holds the burst", || resident_mib(&b) > receiver_before + 45);
    (0..40 * 30).for_each(|_| next(&listener).ack());
    assert!(all.iter().all(|stream| outcome(stream, 30).is_done()));
    until("the sender has given it back", || resident_mib(&a) < sender_before + 16);
    until("the receiver has given it back", || resident_mib(&b) < receiver_before + 16);
}

#[test]
fn replies_that_the_sender_has_not_confirmed_are_shown_at_the_receiver() {
    let (mut a, mut b) = (stateful(&[]), stateful(&["metrics=127.0.0.1:0"]));
    let (stream, listener) = (open(&a, &b), listener(&b));
    stream.start_call("x").unwrap();
    let call = expect(&listener, 1, false);
    a.process.kill();
    call.reply(vec![7; 3 << 20]);
    drop(listener);
    b.restart().unwrap();
    until("it is shown", || streams(&b)["unconfirmed_bytes"].as_u64() > Some(3 << 20));
    let status = streams(&b);
    let size = &status["unconfirmed_bytes"];
    assert_eq!(
        (&status["incoming"][0]["unconfirmed_bytes"], &status["stored_bytes"]),
        (size, &0.into())
    );
    let ran = run(&mut amo(&b, &["streams"]), b"");
    assert!(ran.text().contains("MiB of replies unconfirmed"), "{}", ran.text());
    assert!(ran.text().lines().last().unwrap().contains(" MiB"), "{}", ran.text());

    let address = b.status().unwrap()["metrics"].as_str().unwrap().to_owned();
    let (mut scrape, mut page) = (std::net::TcpStream::connect(address).unwrap(), String::new());
    scrape.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    scrape.read_to_string(&mut page).unwrap();
    assert!(page.contains(&format!("\namo_unconfirmed_bytes {size}\n")), "{page}");

    let _echo = Echo::at(&b);
    a.restart().unwrap();
    assert!(stream.call("y").unwrap().1.is_done());
    until("it is confirmed", || streams(&b)["unconfirmed_bytes"] == 0);
}
