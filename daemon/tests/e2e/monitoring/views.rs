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
        let _finish = crate::keys::SetOnDrop(&is_over);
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
