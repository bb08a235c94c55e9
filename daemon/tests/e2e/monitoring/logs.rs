//! The log.

use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use serde_json::Value;

use crate::bed::*;

fn entries(host: &Daemon) -> Vec<Value> {
    let log = host.log();
    let whole = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole.map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn a_flood_of_lines_is_cut_and_every_one_is_accounted_for() {
    let host = daemon(&settings(&["log=debug", "log_format=json"]));
    let ready = entries(&host).into_iter().find(|it| it["message"] == "ready").unwrap();
    assert!(ready["level"] == "info" && ready["socket"] == host.socket().to_str().unwrap());
    let mut asked = 0;
    until("some were left out, and a later line says how many", || {
        asked += 1;
        assert!(host.options().listen("amo.own").is_err());
        asked % 50 == 0 && entries(&host).iter().any(|it| it["suppressed"].as_u64() > Some(0))
    });
    until("each is written or counted", || {
        let written = entries(&host).iter().filter(|it| it["message"] == "asked to attach").count();
        written as u64 + count(&host, "log_lines_suppressed") == asked
    });
}

#[test]
fn a_reload_changes_the_level_and_the_format() {
    let config = tempfile::NamedTempFile::new().unwrap();
    let mut host = daemon(&["--config", config.path().to_str().unwrap()]);
    drop(host.options().listen("quiet"));
    until("it is gone", || host.status().unwrap()["services"]["quiet"].is_null());
    std::fs::write(&config, "log = 'debug'\nlog_format = 'json'").unwrap();
    assert!(host.reload().unwrap());
    drop(host.options().listen("loud"));
    until("a shard logs it", || host.log().contains(r#""message":"detached""#));
    let log = host.log();
    assert!(log.contains(" INFO ready ") && !log.contains("quiet") && !log.contains("restart"));
}

/// A daemon in `directory` whose standard error is `log`.
fn logging_to(log: Stdio, directory: &std::path::Path, journal: &str) -> (Process, amo::Options) {
    let (mut command, socket) = (amod(), directory.join("amo.sock"));
    command.args(["--listen", "127.0.0.1:0", "--set", "log=debug", "--socket"]).arg(&socket);
    let process = Process::spawn(command.env("JOURNAL_STREAM", journal).stderr(log)).unwrap();
    (process, amo::Options::new().socket(socket).wait_for_daemon(LONG))
}

#[test]
fn a_log_that_is_full_or_closed_holds_up_no_message_and_no_stop() {
    for is_closed in [false, true] {
        let (reader, mut writer) = UnixStream::pair().unwrap();
        writer.set_nonblocking(true).unwrap();
        while writer.write(&[0; 1000]).is_ok() {}
        writer.set_nonblocking(false).unwrap();
        let (_reader, directory) = ((!is_closed).then_some(reader), tempfile::tempdir().unwrap());
        let log = std::os::fd::OwnedFd::from(writer).into();
        let (mut process, options) = logging_to(log, directory.path(), "");
        let _echo = Echo::on(options.listen("test").unwrap());
        // The shard logs each one that leaves.
        for _ in 0..20 {
            let sender = options.connect().unwrap().sender("/test").unwrap();
            assert!(sender.with_timeout(LONG).send("hi").is_done());
        }
        process.signal(Signal::TERM);
        until("it stops", || process.try_wait().unwrap().is_some());
    }
}

#[test]
fn the_journal_gets_priorities_in_place_of_times() {
    let (directory, (mut reader, writer)) =
        (tempfile::tempdir().unwrap(), std::io::pipe().unwrap());
    let file = std::fs::File::from(std::os::fd::OwnedFd::from(writer));
    let stream = file.metadata().map(|it| format!("{}:{}", it.dev(), it.ino())).unwrap();
    let (mut process, options) = logging_to(file.into(), directory.path(), &stream);
    options.status().unwrap();
    process.signal(Signal::TERM);
    let mut log = String::new();
    reader.read_to_string(&mut log).unwrap();
    assert!(log.contains("<6>ready listen=") && log.lines().all(|it| it.starts_with('<')), "{log}");
}
