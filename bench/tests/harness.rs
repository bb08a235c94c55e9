//! Tiny real runs of the harness. They assert on what is reported, never on speed.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::Duration;

use amo_rig::{LinkEnd, Namespace, Process};
use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use serde_json::{Value, json};

const BENCH: &str = env!("CARGO_BIN_EXE_amo-bench");
const BRIEF: &str = "--rounds 1 --duration 100ms --json --peers /nonexistent";
const SERVER: &str = "10.0.0.2:7462";

fn run(mut command: Command, line: &str) -> Vec<Value> {
    let output = command.args(line.split(' ')).args(BRIEF.split(' ')).output().unwrap();
    let [lines, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success(), "{lines}{errors}");
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn assert_measured(rows: &[Value], count: usize) {
    assert_eq!(rows.len(), count, "{rows:?}");
    for row in rows {
        let figure = |key: &str| row[key].as_f64().unwrap_or_else(|| panic!("no {key} in {row}"));
        assert!(0.0 < figure("p50_us") && figure("p50_us") <= figure("p99_us"), "{row}");
        assert!(figure("p99_us") <= figure("p999_us"), "{row}");
        assert!(figure("messages_per_second") > 0.0 && figure("cpu_us_per_message") > 0.0, "{row}");
        assert!(row["waits"].is_string() && row["encrypted"].is_boolean(), "{row}");
        assert!(row["system"] != "amo" || figure("system_calls_per_message") > 0.0, "{row}");
    }
}

fn namespaces() -> Option<[Namespace; 2]> {
    if !rustix::process::geteuid().is_root() {
        let what = "a run between namespaces, which needs root";
        assert!(std::env::var_os("AMO_TEST_STRICT").is_none(), "cannot test {what}");
        let _ = writeln!(std::io::stderr(), "SKIPPED {what}");
        return None;
    }
    let [a, b] = [(); 2].map(|()| Namespace::new().unwrap());
    Namespace::join(
        LinkEnd::new(&a, "eth0", &["10.0.0.1/24"]),
        LinkEnd::new(&b, "eth0", &["10.0.0.2/24"]),
        1500,
    )
    .unwrap();
    Some([a, b])
}

#[test]
fn a_target_has_its_ratio_unless_a_peer_is_absent() {
    let lines = run(Command::new(BENCH), "compare --only call/tcp,call/zeromq,connect,memory/idle");
    let target = |name: &str| lines.iter().find(|line| line["target"] == name).unwrap();
    let p50 = |system: &str| {
        lines.iter().find(|line| line["system"] == system).unwrap()["p50_us"].as_f64().unwrap()
    };
    let ratio = target("call/tcp")["ratio"].as_f64().unwrap();
    assert!((ratio * p50("tcp") / p50("amo") - 1.0).abs() < 1e-9);
    assert_eq!(target("call/tcp")["met"], ratio <= 0.5);
    assert!(target("connect/tcp")["ratio"].as_f64().unwrap() > 0.0);
    assert!(target("memory/idle")["amo"].as_f64().unwrap() > 1e5);

    let absent = target("call/zeromq");
    assert_eq!((&absent["ratio"], &absent["met"]), (&Value::Null, &json!(false)));
    assert!(absent["absent"].as_str().unwrap().contains("bench/peers/install"));
}

#[test]
fn every_pattern_runs_on_loopback_and_is_written_in_every_form() {
    let directory = tempfile::tempdir().unwrap();
    let mut command = Command::new(BENCH);
    command.args(["compare", "--out"]).arg(directory.path());
    let line = "--loopback --systems amo,tcp --pattern call,stream --rate 500,1000 --size 70000 \
        --senders 3";
    assert_measured(&run(command, line)[1..], 7);

    let read = |name| fs::read_to_string(directory.path().join(name)).unwrap();
    assert!(read("results.md").contains("### 70000 B stream, 3 senders\n\n| System |"));
    assert_eq!(read("results.jsonl").lines().count(), 8);
    let log = read("latencies.hlog");
    let entries = IntervalLogIterator::new(log.as_bytes()).map(Result::unwrap);
    assert_eq!(entries.filter(|entry| matches!(entry, LogEntry::Interval(_))).count(), 7);
    for plot in ["percentiles-70000-b-call-1000-a-second-3-senders", "load-70000-b-call-3-senders"]
    {
        let svg = fs::read_to_string(directory.path().join(plot).with_extension("svg")).unwrap();
        assert!(svg.contains("<polyline") && svg.contains("\namo\n") && svg.contains("\ntcp\n"));
    }
}

#[test]
fn serve_runs_the_jobs_that_it_knows_and_no_others() {
    let Some([near, far]) = namespaces() else { return };
    let mut command = far.command(BENCH);
    command.args(["serve", "--listen", SERVER, "--for", "2min"]);
    let mut serve = Process::spawn(command.stdout(Stdio::piped()).stderr(Stdio::piped())).unwrap();
    let mut notice = String::new();
    let mut log = BufReader::new(serve.stderr.take().unwrap());
    log.read_line(&mut notice).unwrap();
    assert!(notice.contains("unauthenticated"), "{notice}");

    let job = |system: &str, size: u64| {
        let load = json!({ "pattern": "call", "size": size, "senders": 1 });
        json!({ "system": system, "load": load, "duration": Duration::from_secs(1) }).to_string()
    };
    for (request, refusal) in [
        (job("/bin/true", 64), "there is no system"),
        (job("tcp", 1 << 40), "the size is"),
        ("hello".into(), "not this release"),
    ] {
        let (mut stream, mut answer) =
            (near.within(|| TcpStream::connect(SERVER)).unwrap(), String::new());
        writeln!(stream, "{request}").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        assert!(answer.contains("Failed") && answer.contains(refusal), "{answer}");
    }
    assert_measured(
        &run(near.command(BENCH), "run 10.0.0.2 --systems amo,amo-embedded,tcp,udp --size 64")[1..],
        4,
    );

    serve.kill();
    let output = near.command(BENCH).args(["run", SERVER]).output().unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("start `amo-bench serve` there"));
}

#[test]
fn a_stream_is_whole_after_loss() {
    if namespaces().is_some() {
        let line = "compare --systems amo --pattern stream --size 64KiB --loss 1";
        assert_measured(&run(Command::new(BENCH), line)[1..], 1);
    }
}

#[test]
fn the_xdp_rows_run_between_namespaces_and_nowhere_else_unasked() {
    let rows = run(Command::new(BENCH), "compare --loopback --systems amo-xdp --size 64");
    assert!(rows[1]["absent"].as_str().unwrap().contains("xdp.interface"), "{rows:?}");
    if namespaces().is_some() {
        let line = "compare --systems amo-xdp,amo-embedded-xdp,xdp-spin --size 64";
        assert_measured(&run(Command::new(BENCH), line)[1..], 3);
    }
}
