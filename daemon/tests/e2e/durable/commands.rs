//! `amo send --durable`, `amo streams`, and the metrics.

use std::io::{Read, Write};

use super::*;

#[track_caller]
fn check(at: &Daemon, line: &str, input: &str, status: i32) -> Ran {
    let ran = run(&mut amo(at, &line.split(' ').collect::<Vec<_>>()), input.as_bytes());
    assert_eq!(ran.status, Some(status), "{line}: {ran:?}");
    ran
}

#[test]
fn a_script_can_store_now_collect_later_and_replay_its_input() {
    let a = stateful(&[]);
    let ran = check(&a, "call --durable jobs /test --stored --json", "a\nb\n", 0);
    let stored = |it: u8| format!(r#"{{"index":{it},"outcome":"stored","sequence":{}}}"#, it + 1);
    assert!(ran.text().lines().eq([0, 1].map(stored)), "{ran:?}");
    let ran = check(&a, "send --durable jobs /test c --timeout 1ms", "", 4);
    assert!(ran.stderr.contains(r#"message 3 of stream "jobs": it is stored"#), "{ran:?}");
    until("it says why", || check(&a, "streams", "", 0).text().contains("waiting: nobody listens"));
    assert!(check(&a, "status", "", 0).text().contains("backlog 3"));

    let echo = Echo::at(&a);
    let ran = check(&a, "call --durable jobs /test --sequence 3", "c\nd\n", 0);
    assert_eq!(ran.text(), "\nd\n");
    assert!(ran.stderr.contains("--collect"));
    assert_eq!(check(&a, "streams --collect jobs", "", 0).text(), "a\nb\nd\n");
    assert_eq!(check(&a, "streams --collect jobs --json", "", 0).text(), "");
    let ran = check(&a, "send --durable jobs /test --sequence 4 --json", "d\ne\n", 0);
    assert!(ran.text().ends_with("{\"index\":1,\"outcome\":\"done\",\"sequence\":5}\n"), "{ran:?}");
    assert!(
        check(&a, "send --durable jobs /test x --sequence 7", "", 1).stderr.contains("not from 7")
    );
    assert_eq!(echo.finish().concat(), b"abcde");
    until("nothing is kept", || streams(&a)["outgoing"][0]["uncollected"] == 0);
    check(&a, "send /test x --stored", "", 2);
}

#[test]
fn a_refused_line_ends_the_input() {
    let a = stateful(&["max_stored=2000", "max_message=4096"]);
    for (long, reason) in [(3000, "quota"), (5000, "too_large")] {
        let input = format!("a\n{}\nb\n", "x".repeat(long));
        let ran = check(&a, &format!("send --durable {reason} /test --stored --json"), &input, 3);
        let refusal = format!(r#"{{"index":1,"outcome":"not_delivered","reason":"{reason}"}}"#);
        assert_eq!(ran.text().lines().last(), Some(&*refusal));
        assert_eq!(a.options().existing_stream(reason).unwrap().last_stored(), 1);
    }
}

#[test]
fn a_stream_is_listed_measured_and_dropped_at_both_ends() {
    let (a, b) = (stateful(&["metrics=127.0.0.1:0"]), stateful(&[]));
    let stream = a.options().stream("q\"\u{202e}", &format!("{}/test", b.address())).unwrap();
    stream.send("waits").unwrap();
    until("it ages", || streams(&a)["outgoing"][0]["age_seconds"].as_f64() > Some(0.0));
    until("it is known there", || check(&b, "streams", "", 0).text().contains("q\"\\u{202e}"));
    let listed: Value = check(&a, "streams --json", "", 0).text().parse().unwrap();
    assert_eq!(
        (&listed["outgoing"][0]["backlog"], &listed["outgoing"][0]["open"]),
        (&1.into(), &true.into())
    );

    let mut scrape =
        std::net::TcpStream::connect(a.status().unwrap()["metrics"].as_str().unwrap()).unwrap();
    let (mut page, uid) = (String::new(), rustix::process::geteuid().as_raw());
    scrape.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    scrape.read_to_string(&mut page).unwrap();
    let backlog =
        format!("amo_stream_backlog_messages{{user=\"{uid}\",stream=\"q\\\"\\\\u{{202e}}\"}} 1\n");
    for line in
        [&backlog, "amo_stream_age_seconds{", "amo_store_up 1\n", "amo_stream_messages_total 1\n"]
    {
        assert!(page.contains(line), "{line} in {page}");
    }

    let name = stream.name();
    assert!(check(&b, &format!("streams --drop {name}"), "", 1).stderr.contains("give its id"));
    check(&a, &format!("streams --drop {name}"), "", 0);
    assert_says(stream.outcome_timeout(1, LONG), "Broken", "dropped");
    assert_eq!(streams(&a)["stored_bytes"], 0);
    until("the receiver forgets it", || streams(&b)["incoming"] == Value::Array(Vec::new()));
    assert!(check(&daemon(&[]), "streams", "", 1).stderr.contains("--state-dir"));
}
