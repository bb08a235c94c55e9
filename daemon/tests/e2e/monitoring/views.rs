//! `amo status` and `amo top`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::bed::*;
use crate::commands::terminal::Terminal;

/// The cells of the line that starts with `first`.
#[track_caller]
fn row<'a>(text: &'a str, first: &str) -> Vec<&'a str> {
    let line =
        text.lines().find(|line| line.starts_with(first)).unwrap_or_else(|| panic!("{text}"));
    line.split("  ").map(str::trim).filter(|cell| !cell.is_empty()).collect()
}

#[test]
fn status_shows_a_peers_round_trip_its_loss_and_its_queue() {
    let (near, far) = pair(&["--shards", "1", "--set", "wait=60s"]);
    let (relay, listener) = (relay(&far), listener(&far));
    let (sender, address) = (sender(&near, relay.address()), relay.address().to_string());
    let peer = || near.status().unwrap()["peers"][0].clone();
    let text = |host| run(&mut amo(host, &["status"]), b"").text().to_owned();

    relay.set_filter(|_, _| false);
    let pending = sender.start_send(vec![0; 1 << 20]);
    until("it is queued", || peer()["queued_bytes"].as_u64() >= Some(1 << 20));
    assert_eq!(row(&text(&near), &address)[..6], [&address, "out", "-", "0", "-", "1 MiB"]);

    let delay = std::time::Duration::from_millis(2);
    relay.set_faults(Faults { loss: 0.02, delay, ..Faults::default() });
    relay.set_filter(|_, _| true);
    let held = next(&listener);
    until("the queue is empty", || peer()["queued_bytes"] == 0);
    assert!(peer()["rtt_us"].as_u64() > Some(2000) && peer()["segments_lost"].as_u64() > Some(0));
    assert!(row(&text(&near), &address)[4].ends_with('%'));
    assert!(row(&text(&near), "pending")[1].starts_with("1, in 1 MiB of "));
    assert_eq!(row(&text(&far), "test"), ["test", "1", "1", "1"]);
    let pid = std::process::id().to_string();
    assert_eq!(row(&text(&far), &format!("{pid} "))[2..], ["1", "listens on test"]);
    held.ack();
    assert!(pending.wait().is_done());
    assert_eq!(row(&text(&near), "outcomes ")[1], "1 done, 0 not delivered, 0 unknown");
    assert_eq!(row(&text(&far), "test")[3], "0");
}

#[test]
fn top_shows_rates_and_off_a_terminal_is_plain_text() {
    let host = daemon(&NO_GRACE);
    let (_echo, client) = (Echo::at(&host), host.options().connect().unwrap());
    assert!(!client.sender("/absent").unwrap().send("").is_done());
    let (sender, is_over) = (client.sender("/test").unwrap(), AtomicBool::new(false));
    let frame = || run(&mut amo(&host, &["top", "--count", "1", "--interval", "50ms"]), b"");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                assert!(sender.send("").is_done());
            }
        });
        let _finish = SetOnDrop(&is_over);
        until("the service is busy", || row(frame().text(), "test")[2] != "0");
    });
    let idle = frame();
    assert!(idle.status == Some(0) && !idle.stdout.contains(&0x1b), "{idle:?}");
    assert_eq!(row(idle.text(), "test"), ["test", "1", "0", "0"]);
    assert_eq!(row(idle.text(), "not_delivered")[..], ["not_delivered: no_service", "0", "1"]);
}

#[test]
fn top_outlasts_a_restart_and_gives_the_terminal_back_however_it_ends() {
    let mut host = daemon(&[]);
    for (key, status) in [("q", Some(0)), ("\x03", None)] {
        let mut terminal = Terminal::run(amo(&host, &["top", "--interval", "20ms"]));
        terminal.await_text(&format!("pid {},", host.process.id()));
        assert!(!terminal.echoes());
        host.process.kill();
        terminal.await_text("no amo daemon answers");
        host.restart().unwrap();
        terminal.await_text(&format!("pid {},", host.process.id()));
        terminal.press(key);
        terminal.await_text("\x1b[?25h\x1b[?1049l");
        assert_eq!(terminal.process.wait().unwrap().code(), status);
        assert!(terminal.echoes());
    }
}
