//! A short chaos run passes, and one with a planted fault or a doctored history does not.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

/// Whether it passed, and all that it printed.
fn chaos(arguments: &str, path: Option<&Path>) -> (bool, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_amo-bench"));
    let output = command.arg("chaos").args(arguments.split(' ')).args(path).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

/// The number after `kind` in the line of the tally that has this heading, or 0.
fn tally(output: &str, heading: &str, kind: &str) -> u64 {
    let line = output.lines().find(|line| line.starts_with(heading)).unwrap();
    let mut words = line.split([' ', ',']).skip_while(|&word| word != kind);
    words.nth(1).map_or(0, |count| count.parse().unwrap())
}

/// Each line is a time and an entry.
type Lines = Vec<Value>;

/// Judges the history in `directory` with one change: `doctor` gets the last entry of this kind.
fn doctored(directory: &Path, kind: &str, doctor: impl FnOnce(Value) -> Lines) -> String {
    let last_of = |path: PathBuf| {
        let text = fs::read_to_string(&path).unwrap();
        let start = text[..text.rfind(&format!(",{{\"{kind}\":"))?].rfind('[')?;
        let place = start..start + text[start..].find('\n')? + 1;
        let line: Value = serde_json::from_str(&text[place.clone()]).unwrap();
        Some((line, place, text, path))
    };
    let files = fs::read_dir(directory).unwrap().map(|file| file.unwrap().path());
    let (line, place, original, path) =
        files.filter_map(last_of).max_by_key(|(line, ..)| line[0].as_u64()).unwrap();
    let lines: String = doctor(line).iter().map(|line| format!("{line}\n")).collect();
    fs::write(&path, [&original[..place.start], &lines, &original[place.end..]].concat()).unwrap();
    let (passed, output) = chaos("judge", Some(directory));
    fs::write(&path, original).unwrap();
    assert!(!passed, "{kind}: {output}");
    output
}

fn with(pointer: &str, value: Value) -> impl FnOnce(Value) -> Lines {
    move |mut line| {
        *line.pointer_mut(pointer).unwrap() = value;
        vec![line]
    }
}

fn failed_as(outcome: &str) -> impl FnOnce(Value) -> Lines {
    move |line| {
        vec![json!([line[0], { outcome: { "id": line[1]["done"]["id"], "reason": "busy" } }])]
    }
}

#[test]
fn a_short_run_passes_and_no_doctored_copy_of_its_history_does() {
    let parent = tempfile::tempdir().unwrap();
    let run = &parent.path().join("run");
    let (passed, output) = chaos("--seed 1 --kills 30 --key --wait 2s --keep", Some(run));
    assert!(passed, "{output}\nthe history is in {:?}", parent.keep());
    assert!(output.lines().any(|line| line.split_whitespace().take(2).eq(["kills", "30"])));
    for client in ["blocking", "tokio", "blocking_stream", "tokio_stream"] {
        assert!(tally(&output, "done by", client) > 0, "{client}: {output}");
    }
    assert!(tally(&output, "seen by", "tokio") > 0, "{output}");
    assert!(tally(&output, "not delivered", "full") > 0, "{output}");
    // `client-lib/check` builds the Python package, and has a run that requires asyncio.
    assert_ne!(output.contains("skipped asyncio"), tally(&output, "done by", "asyncio") > 0);
    let shown_after_all = |refusal: Value| {
        let seen =
            json!({ "id": refusal[1]["refused"]["id"], "service": 0, "reader": 0, "digest": 0 });
        vec![json!([refusal[0], { "seen": seen }]), refusal]
    };

    for (violation, output) in [
        ("Duplicate", doctored(run, "seen", |line| vec![line.clone(), line])),
        ("Changed", doctored(run, "seen", with("/1/seen/digest", json!(1)))),
        ("FalseDone", doctored(run, "settled", |_| Vec::new())),
        ("WrongReply", doctored(run, "done", with("/1/done/reply", json!(1)))),
        ("FalseNotDelivered", doctored(run, "done", failed_as("not_delivered"))),
        ("FalseNotDelivered", doctored(run, "refused", shown_after_all)),
        ("NumberReused", doctored(run, "stored", with("/1/stored/sequence", json!(1)))),
        ("NeedlessFailure", doctored(run, "done", failed_as("unknown"))),
        ("NoOutcome", doctored(run, "done", |_| Vec::new())),
        ("LateOutcome", doctored(run, "done", with("/0", json!(u64::MAX / 2)))),
        ("Chatter", doctored(run, "ended", |end| vec![json!([end[0], "last_packet"]), end])),
        ("StateLeft", doctored(run, "ended", with("/1/ended/pieces", json!(1)))),
        ("broke off", doctored(run, "ended", |_| Vec::new())),
        (
            "corrupt_streams",
            doctored(run, "counters", with("/1/counters/corrupt_streams", json!(1))),
        ),
    ] {
        assert!(output.contains(violation), "{violation}: {output}");
    }

    // What a kill leaves of a line is no entry.
    fs::write(run.join("99999.history"), r#"[1,{"seen":{"id":[1,"#).unwrap();
    assert!(chaos("judge", Some(run)).0);
}

#[test]
fn a_sender_that_sends_twice_fails_the_run_whose_history_is_kept() {
    let (passed, output) = chaos("--kills 0 --wait 2s --plant-duplicate", None);
    assert!(!passed && output.contains("promise 1: Duplicate"), "{output}");
    let kept = Path::new(output.split_once("logs are in \"").unwrap().1.split('"').next().unwrap());
    assert!(fs::read_to_string(kept.join("daemon0.log")).unwrap().contains("ready"));
    assert!(chaos("judge", Some(kept)).1.contains("promise 1: Duplicate"));
    fs::remove_dir_all(kept).unwrap();
}

#[test]
fn a_run_passes_with_one_host_on_xdp() {
    if !rustix::process::geteuid().is_root() {
        assert!(std::env::var_os("AMO_TEST_STRICT").is_none(), "it needs root");
        let _ = writeln!(std::io::stderr(), "SKIPPED a chaos run on xdp, which needs root");
        return;
    }
    let (passed, output) = chaos("--seed 2 --kills 10 --wait 2s --backend xdp,auto", None);
    assert!(passed, "{output}");
    assert!(tally(&output, "daemons", "frames_received") > 100, "{output}");
}

#[test]
fn a_python_that_is_named_must_have_the_package() {
    let parent = tempfile::tempdir().unwrap();
    let (passed, output) = chaos("--python false --keep", Some(&parent.path().join("run")));
    assert!(!passed && output.contains("\"false\" cannot use amo.aio"), "{output}");
}
