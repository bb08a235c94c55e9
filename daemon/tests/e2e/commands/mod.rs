//! The command line.

mod pipelines;
pub(crate) mod terminal;
mod timeouts;

use std::io::Write;
use std::process::Stdio;

use crate::bed::*;

#[test]
fn with_no_daemon_the_client_says_where_it_looked_and_how_to_start_one() {
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("absent.sock");
    let ran = run(bare_amo(&["send", "/test", "hi"]).env("AMO_SOCKET", &socket), b"");
    assert_eq!(ran.status, Some(1));
    assert!(
        ran.stderr.contains(socket.to_str().unwrap())
            && ran.stderr.contains("start one with `amod`"),
        "{ran:?}"
    );
}

#[test]
fn any_bytes_pass_unchanged() {
    let host = daemon(&[]);
    let echo = Echo::at(&host);
    let input = b"\xef\xbb\xbfa\r\n\n\0\xff\x1b[2J\nlast";
    let ran = run(&mut amo(&host, &["call", "/test"]), input);
    assert_eq!((ran.status, ran.stdout), (Some(0), [&input[..], b"\n"].concat()));
    let ran = run(&mut amo(&host, &["call", "/test", "--file", "-", "--json"]), b"\xff\n");
    assert_eq!(ran.text(), "{\"index\":0,\"outcome\":\"done\",\"reply_base64\":\"/wo=\"}\n");
    assert_eq!(echo.finish().len(), 5);
}

#[test]
fn an_overlong_line_fails_alone() {
    let host = daemon(&["--set", "max_message=4"]);
    let _echo = Echo::at(&host);
    let ran = run(&mut amo(&host, &["call", "/test"]), b"four\nfive!\nmuch too long\nok\n");
    assert_eq!(
        (ran.status, ran.text(), ran.stderr.lines().count()),
        (Some(3), "four\nok\n", 2),
        "{ran:?}"
    );
}

#[test]
fn endless_input_is_refused_in_every_mode_of_reading() {
    let host = daemon(&["--state-dir=state", "--set", "max_message=4KiB"]);
    for reading in [&[][..], &["--file", "-"], &["--file", "/dev/zero"]] {
        for storing in [&[][..], &["--durable", "zeros"]] {
            let mut command =
                amo(&host, &[&["send", "/test", "--json"], reading, storing].concat());
            command.stdin(std::fs::File::open("/dev/zero").unwrap());
            let mut sending =
                Process::spawn(command.stdout(Stdio::piped()).stderr(Stdio::null())).unwrap();
            until("it ends", || sending.try_wait().unwrap().is_some());
            let refusal = r#"{"index":0,"outcome":"not_delivered","reason":"too_large"}"#;
            assert_eq!(lines(&mut sending).collect::<Vec<_>>(), [refusal], "{command:?}");
            assert_eq!(sending.wait().unwrap().code(), Some(3));
        }
    }
}

#[test]
fn no_format_character_is_shown_raw() {
    const NAME: &str = "a\u{202e}b\u{200f}c\u{e0041}";
    let host = daemon(&["--state-dir=state", "--set", "metrics=127.0.0.1:0", "--set", "log=debug"]);
    let (_echo, address) = (Echo::on(host.options().listen(NAME).unwrap()), format!("/{NAME}"));
    drop(host.options().listen(NAME).unwrap());
    let assert_escaped = |shown: &str| {
        assert!(shown.contains("202e"), "{shown}");
        assert!(!shown.contains(['\u{202e}', '\u{200f}', '\u{e0041}']), "{shown:?}");
    };
    for arguments in [
        &["call", &address, NAME, "--json"][..],
        &["call", &address, NAME, "--json", "--durable", NAME],
        &["status"],
        &["status", "--json"],
        &["streams"],
        &["streams", "--json"],
        &["top", "--count", "1", "--interval", "10ms"],
    ] {
        assert_escaped(run(&mut amo(&host, arguments), b"").text());
    }
    assert_escaped(&run(&mut amo(&host, &["ping", NAME]), b"").stderr);
    assert_eq!(host.status().unwrap()["services"][NAME], 1);
    terminal::Terminal::run(amo(&host, &["call", &address, NAME]))
        .await_text(r"a\u{202e}b\u{200f}c\u{e0041}");
    until("the listener's end is logged", || host.log().contains("202e"));
    assert_escaped(&host.log());

    let metrics = host.status().unwrap()["metrics"].as_str().unwrap().to_owned();
    let mut scrape = std::net::TcpStream::connect(metrics).unwrap();
    scrape.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    assert_escaped(&std::io::read_to_string(scrape).unwrap());
}

#[test]
fn outcomes_are_printed_as_they_are_known() {
    let host = daemon(&[]);
    let listener = listener(&host);
    let mut sending = spawn(&mut amo(&host, &["send", "/test", "--json"]));
    let mut output = lines(&mut sending);
    writeln!(sending.stdin.as_mut().unwrap(), "slow\nquick").unwrap();
    let slow = next(&listener);
    next(&listener).ack();
    assert_eq!(output.next().unwrap(), r#"{"index":1,"outcome":"done"}"#);
    drop(slow);
    assert_eq!(output.next().unwrap(), r#"{"index":0,"outcome":"unknown","reason":"dropped"}"#);
    assert_eq!(sending.wait().unwrap().code(), Some(4));
}

#[test]
fn mistakes_in_usage_exit_with_2_and_name_the_fix() {
    let ran = run(&mut bare_amo(&["send", "echo", "hi"]), b"");
    assert!(ran.status == Some(2) && ran.stderr.contains("host[:port]/service"), "{ran:?}");
    let ran = run(&mut bare_amo(&["send", "/echo", "hi", "--timeout", "5"]), b"");
    assert!(ran.status == Some(2) && ran.stderr.contains("with its unit"), "{ran:?}");
    let ran = run(amod().args(["--set", "windw=3"]), b"");
    assert!(ran.status == Some(2) && ran.stderr.contains("did you mean window?"), "{ran:?}");
}

#[test]
fn status_and_ping_show_the_peer() {
    let (near, far) = pair(&[]);
    let (_listener, address) = (listener(&near), far.address().to_string());
    let ran = run(
        &mut amo(
            &near,
            &["ping", &address, "--count", "2", "--interval", "0s", "--timeout", "30s"],
        ),
        b"",
    );
    assert!(ran.status == Some(0) && ran.text().ends_with("2 of 2 answered\n"), "{ran:?}");
    let ran = run(&mut amo(&near, &["status"]), b"");
    assert!(ran.text().contains(&address) && ran.text().contains("\ntest "), "{}", ran.text());
}

#[test]
fn the_demo_counts_every_message() {
    let ran = run(&mut bare_amo(&["demo", "--messages", "5000"]), b"");
    assert_eq!(ran.status, Some(0), "{ran:?}");
    let told = ran
        .text()
        .lines()
        .filter(|line| line.starts_with("  "))
        .map(|row| row.split_whitespace().nth(1).unwrap());
    assert_eq!(told.map(|count| count.parse::<u32>().unwrap()).sum::<u32>(), 5000);
}

#[test]
fn a_socket_path_that_is_too_long_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let ran = run(amod().args(["--socket", &"s".repeat(107)]).current_dir(&directory), b"");
    assert!(ran.status == Some(1) && ran.stderr.contains("longer than 106 bytes"), "{ran:?}");
}

#[test]
fn check_config_checks_the_key_file_and_the_users_too() {
    let (config, key) = (tempfile::NamedTempFile::new().unwrap(), Daemon::key_file().unwrap());
    let check = |text: &str| {
        std::fs::write(&config, text).unwrap();
        run(bare_amo(&["check-config", "--key-file"]).arg(&key).arg(config.path()), b"")
    };
    assert!(check("listen = '0.0.0.0'").text().contains("listen = [\"0.0.0.0:7461\"]"));
    assert!(check("socket_group = 'no such'").stderr.contains("there is no group \"no such\""));
    chmod(&key, 0o644);
    assert!(check("").stderr.contains("run chmod 600"));
}

#[test]
fn check_config_prints_what_a_daemon_then_runs_with() {
    let config = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&config, "\u{feff}max_clients = 80 \r\nwait = '5 s'\r\n").unwrap();
    let ran = run(bare_amo(&["check-config"]).arg(config.path()), b"");
    std::fs::write(&config, ran.text()).unwrap();
    let status = daemon(&["--config", config.path().to_str().unwrap()]).status().unwrap();
    let shards = format!("\n# shards = {} ", status["shards"].as_array().unwrap().len());
    for line in ["\nwait = \"5s\"\n", "\n# clients_per_user = 70 ", &shards] {
        assert!(ran.text().contains(line), "{line}: {}", ran.text());
    }
    assert_eq!(status["limits"]["max_clients"], 80);
}
