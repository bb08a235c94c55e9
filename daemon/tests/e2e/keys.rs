//! Key files, and their rotation.

use std::collections::VecDeque;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use amo::Outcome::{Done, NotDelivered};
use amo::Reason;
use rustix::fs::{XattrFlags, setxattr};

use crate::bed::*;

fn keygen() -> String {
    run(&mut bare_amo(&["keygen"]), b"").text().into()
}

fn save(path: &Path, contents: impl AsRef<[u8]>) {
    fs::write(path, contents).unwrap();
    chmod(path, 0o600);
}

fn keyed(path: &Path) -> Daemon {
    daemon(&["--key-file", path.to_str().unwrap()])
}

/// Fails if `text` has any part of `key`.
#[track_caller]
fn assert_hidden(key: &str, text: &str) {
    assert!((5..key.len() - 12).all(|start| !text.contains(&key[start..start + 12])), "{text}");
}

#[test]
fn a_key_is_the_same_however_its_file_was_saved() {
    let (key, other, directory) = (keygen(), keygen(), tempfile::tempdir().unwrap());
    assert_ne!(key, other);
    let path = directory.path().join("amo.key");
    save(&path, &key);
    let far = keyed(&path);
    let _echo = Echo::at(&far);
    let windows = format!("\u{feff}# Café\r\n\r\n \t{}\u{a0} # new\r\n{other}", key.trim());
    for contents in [
        key.trim().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
    ] {
        save(&path, contents);
        let near = keyed(&path);
        assert_eq!(sender(&near, far.address()).send("hi"), Done(()));
        let status = run(&mut amo(&near, &["status"]), b"");
        assert!(status.text().contains(" encrypted") && !status.text().contains("not encrypted"));
        assert_hidden(&key, &format!("{}{}{}", near.status().unwrap(), near.log(), status.text()));
    }
}

#[test]
fn keygen_makes_a_new_file_private_and_a_second_key_can_be_appended() {
    let directory = tempfile::tempdir().unwrap();
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"umask 022; "$0" keygen >k; "$0" keygen >>k"#]).current_dir(&directory);
    assert_eq!(run(shell.arg(bare_amo(&[]).get_program()), b"").status, Some(0));
    assert_eq!(keyed(&directory.path().join("k")).status().unwrap()["keys"], 2);
}

#[test]
fn a_bad_key_file_is_refused_by_name_and_never_quoted() {
    let (key, directory) = (keygen(), tempfile::tempdir().unwrap());
    let path = directory.path().join("cluster.key");
    let refused = |complaint: &str| {
        let mut amod = amod();
        amod.args(["--listen", "127.0.0.1:0", "--socket", "s", "--key-file"]).arg(&path);
        let ran = run(amod.current_dir(&directory), b"");
        let is_named = ran.stderr.contains("cluster.key") && ran.stderr.contains(complaint);
        assert!(ran.status == Some(1) && is_named, "{complaint}: {ran:?}");
        assert_hidden(&key, &ran.stderr);
    };
    refused("No such file");
    let slip = if &key[9..10] == "0" { "1" } else { "0" };
    for (contents, complaint) in [
        ("# none\n".into(), "it has no key"),
        (key[5..].into(), "line 1 does not start with amo1-"),
        (format!("{key}\n{}", &key[..50]), "line 3 does not have just 72"),
        (format!("{}{slip}{}", &key[..9], &key[10..]), "fails its checksum"),
        (key.replace("amo1", "amo2"), "version 2; upgrade"),
        ((0..9).map(|_| keygen()).collect(), "more than 8 keys"),
        (key.repeat(1000), "larger than 64 KiB"),
    ] {
        save(&path, contents);
        refused(complaint);
    }
    save(&path, &key);
    for mode in [0o644, 0o640, 0o604, 0o602] {
        chmod(&path, mode);
        refused("run chmod 600");
    }
}

#[test]
fn a_key_in_the_wrong_place_is_not_repeated() {
    let file = Daemon::key_file().unwrap();
    let key = fs::read_to_string(&file).unwrap();
    for arguments in [
        ["--config", file.to_str().unwrap()],
        ["--key-file", key.trim()],
        ["--set", &format!("key={key}")],
        ["--set", &format!("key_file={key}")],
    ] {
        let ran = run(amod().args(arguments), b"");
        assert!(ran.status == Some(2) && ran.stderr.contains("(hidden)"), "{ran:?}");
        assert_hidden(&key, &ran.stderr);
    }
}

/// The owner and `uid` may read, as systemd arranges.
fn grant(path: &Path, uid: u32) {
    let entries = [(0x01, 4, !0), (0x02, 4, uid), (0x04, 0, !0), (0x10, 4, !0), (0x20, 0, !0)];
    let words = entries.into_iter().flat_map(|(tag, allowed, id)| [tag | allowed << 16, id]);
    let acl: Vec<_> = [2].into_iter().chain(words).flat_map(u32::to_le_bytes).collect();
    setxattr(path, "system.posix_acl_access", &acl, XattrFlags::empty()).unwrap();
}

#[test]
fn a_systemd_credential_is_used_if_its_acl_names_only_the_daemons_user() {
    let directory = tempfile::tempdir().unwrap();
    let (path, us) = (directory.path().join("amo.key"), rustix::process::geteuid().as_raw());
    let start = || {
        let credentials = directory.path().to_owned();
        let program = move || {
            let mut command = keyless_amod();
            command.env("CREDENTIALS_DIRECTORY", &credentials);
            command
        };
        Daemon::start(program, &[]).map(|daemon| daemon.status().unwrap()["encrypted"].clone())
    };
    assert_eq!(start().unwrap(), false);
    save(&path, keygen());
    grant(&path, us);
    assert_eq!(start().unwrap(), true);
    grant(&path, us + 1);
    assert!(start().unwrap_err().to_string().contains("other users can read"));
}

#[test]
fn only_a_daemon_with_a_key_listens_beyond_loopback_by_default() {
    if !is_root("the default addresses, in a network namespace") {
        return;
    }
    amo_rig::Namespace::new().unwrap().enter().unwrap();
    let (key, directory) = (Daemon::key_file().unwrap(), tempfile::tempdir().unwrap());
    let socket = directory.path().join("amo.sock");
    for (arguments, first, encrypted) in [
        (&[][..], "127.0.0.1:7461", false),
        (&["--insecure"], "0.0.0.0:7461", false),
        (&["--key-file", key.to_str().unwrap()], "0.0.0.0:7461", true),
    ] {
        let _daemon = spawn(keyless_amod().args(arguments).arg("--socket").arg(&socket));
        let status = amo::Options::new().socket(&socket).wait_for_daemon(LONG).status().unwrap();
        let status: serde_json::Value = serde_json::from_str(&status).unwrap();
        assert!(status["listen"][0] == first && status["encrypted"] == encrypted, "{status}");
    }
}

#[test]
fn keys_rotate_under_load_with_no_loss() {
    let ([old, new], directory) = ([keygen(), keygen()], tempfile::tempdir().unwrap());
    let path = directory.path().join("amo.key");
    save(&path, &old);
    let start = || daemon(&["--shards", "2", "--key-file", path.to_str().unwrap()]);
    let (mut hosts, left_behind) = ([start(), start()], keyed(&path));
    let echoes = hosts.each_ref().map(Echo::at);
    let senders = [0, 1].map(|from| sender(&hosts[from], hosts[1 - from].address()));
    let (sent, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    let mut outcomes = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut pending = VecDeque::new();
            while !is_over.load(Relaxed) {
                let message = sent.fetch_add(1, Relaxed).to_le_bytes();
                pending.extend(senders.iter().map(|sender| sender.start_send(message)));
                outcomes
                    .extend(pending.drain(..pending.len().saturating_sub(64)).map(|it| it.wait()));
            }
            outcomes.extend(pending.into_iter().map(amo::Pending::wait));
        });
        let _finish = SetOnDrop(&is_over);
        for keys in [format!("{old}{new}"), format!("{new}{old}"), new.clone()] {
            save(&path, keys);
            for host in &mut hosts {
                assert!(host.reload().unwrap());
                let enough = sent.load(Relaxed) + 1000;
                until("more has been sent", || sent.load(Relaxed) > enough);
            }
        }
    });
    assert_eq!(outcomes.iter().find(|outcome| !outcome.is_done()), None);
    let stale = sender(&left_behind, hosts[0].address());
    assert_eq!(stale.send("old key"), NotDelivered(Reason::KeyMismatch));
    for echo in echoes {
        assert!(echo.finish().into_iter().eq((0..sent.load(Relaxed)).map(u64::to_le_bytes)));
    }
}

#[test]
fn a_reload_with_a_bad_file_changes_nothing_and_says_why() {
    let (key, directory) = (keygen(), tempfile::tempdir().unwrap());
    let (path, config) = (directory.path().join("amo.key"), directory.path().join("amod.toml"));
    let (named, other) = (format!("key_file = {path:?}\n"), keygen());
    let closed = format!("{named}[[rules]]\nservice = '*'\nsend = []\n");
    save(&path, &key);
    save(&config, &named);
    let mut far = keyless_daemon(&["--config", config.to_str().unwrap()]);
    let (near, _echo) = (keyed(&path), Echo::at(&far));
    for (keys, settings, complaint) in [
        (&key[..40], closed.clone(), "amo.key\": line 1 does not have"),
        (&other, format!("{closed}listen = ['no such']"), "there is no user \"no such\""),
        (&other, format!("{named}wiat = '1s'"), "amod.toml:2: there is no key"),
        (&other, String::new(), "on or off needs a restart"),
    ] {
        save(&path, keys);
        save(&config, settings);
        assert!(!far.reload().unwrap() && far.log().contains(complaint), "{}", far.log());
    }
    assert_eq!(sender(&near, far.address()).send("the old key"), Done(()));
    assert_eq!(sender(&far, far.address()).send("the old rules"), Done(()));
    save(&config, format!("wait = '3s'\n{closed}"));
    assert!(far.reload().unwrap() && far.log().contains("a restart is needed to change wait"));
    assert_eq!(sender(&far, far.address()).send("the new rules"), NotDelivered(Reason::Denied));
    assert_hidden(&key, &far.log());
}
