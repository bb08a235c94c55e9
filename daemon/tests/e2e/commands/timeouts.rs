//! `--timeout` against a daemon that is paused.

use std::io::Write;
use std::time::{Duration, Instant};

use crate::bed::*;

/// Far above the timeouts given here, and below the 10 s that the library waits by default.
const PROMPTLY: Duration = Duration::from_secs(8);

#[test]
fn a_daemon_that_is_paused_from_the_start_is_given_up_with_nothing_sent() {
    let mut host = daemon(&["--state-dir=state"]);
    let (echo, own) = (Echo::at(&host), host.address().to_string());
    stop(&mut host.process);
    let refusal = "{\"index\":0,\"outcome\":\"not_delivered\",\"reason\":\"deadline\"}\n";
    for (arguments, status, said) in [
        (&["send", "/test"][..], 3, "nothing was sent"),
        (&["call", "/test", "hi", "--json"], 3, refusal),
        (&["send", "/test", "hi", "--json", "--durable", "jobs"], 3, refusal),
        (&["ping", &own], 3, "nothing was sent"),
        (&["doctor"], 1, "FAIL  socket"),
    ] {
        let start = Instant::now();
        let ran = run(amo(&host, arguments).args(["--timeout", "100ms"]), b"line\n");
        assert!(start.elapsed() < PROMPTLY, "{arguments:?} took {:?}", start.elapsed());
        assert_eq!(ran.status, Some(status), "{ran:?}");
        assert!(ran.text().contains(said) || ran.stderr.contains(said), "{ran:?}");
    }
    host.process.signal(Signal::CONT);
    assert!(sender(&host, host.address()).send("later").is_done());
    assert_eq!(echo.finish(), [b"later"]);
}

#[test]
fn a_daemon_that_is_paused_later_leaves_the_message_in_doubt() {
    for more in [&[][..], &["--durable", "jobs"], &["--durable", "jobs", "--stored"]] {
        let mut host = daemon(&["--state-dir=state"]);
        let listener = listener(&host);
        // A busy machine may take longer than the timeout to attach, or to carry the first line.
        let (mut process, mut output) = (0..20)
            .find_map(|_| {
                let mut command = amo(&host, &["send", "/test", "--json", "--timeout", "500ms"]);
                let mut sending = spawn(command.args(more));
                let _ = writeln!(sending.stdin.as_mut().unwrap(), "first");
                let first = listener.recv_timeout(Duration::from_secs(3)).unwrap()?;
                first.ack();
                let mut output = lines(&mut sending);
                let is_sound = !output.next()?.contains("reason");
                is_sound.then_some((sending, output))
            })
            .expect("a first line that gets through");
        stop(&mut host.process);
        let start = Instant::now();
        writeln!(process.stdin.take().unwrap(), "second").unwrap();
        until("it ends", || process.try_wait().unwrap().is_some());
        assert!(start.elapsed() < PROMPTLY, "{more:?} took {:?}", start.elapsed());
        assert_eq!(
            output.next().unwrap(),
            r#"{"index":1,"outcome":"unknown","reason":"deadline"}"#
        );
        assert_eq!(process.wait().unwrap().code(), Some(4));
    }
}
