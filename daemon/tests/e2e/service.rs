//! Life under a service manager, which these tests play themselves.

use std::fs;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};
use std::path::Path;
use std::process::{Command, Stdio};
use std::ptr::null_mut;

use amo::Outcome::{Done, NotDelivered};
use amo::{Error, Reason};

use crate::bed::*;

/// Starts a daemon as systemd does, with `socket` as its descriptor 3.
fn activate(socket: impl Into<OwnedFd>) -> Process {
    let (amod, mut shell) = (keyless_amod(), Command::new("sh"));
    shell.args(["-c", r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" "$@" 3<&0 </dev/null"#]);
    shell.arg(amod.get_program()).args(amod.get_args()).args(["--listen", "127.0.0.1:0"]);
    shell.args(["--set", "startup_grace=60s"]);
    Process::spawn(shell.stdin(socket.into()).stderr(Stdio::piped())).unwrap()
}

#[test]
fn an_inherited_socket_is_served_and_outlives_the_daemon() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("amo.sock");
    let (socket, options) = (UnixListener::bind(&path).unwrap(), amo::Options::new().socket(&path));
    let mut first = activate(socket.try_clone().unwrap());
    let echo = Echo::on(options.listen("test").unwrap());
    let sender = options.wait_for_restart(LONG).connect().unwrap().sender("/test").unwrap();
    assert_eq!(sender.send("first"), Done(()));
    first.signal(Signal::TERM);
    assert!(first.wait().unwrap().success() && path.exists());
    let _second = activate(socket);
    assert_eq!(sender.send("second"), Done(()));
    assert_eq!(echo.finish(), [&b"first"[..], b"second"]);
}

#[test]
fn an_inherited_socket_that_is_removed_is_made_again_by_this_run_and_the_next() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("amo.sock");
    let socket = UnixListener::bind(&path).unwrap();
    chmod(&path, 0o640);
    let options = amo::Options::new().socket(&path).wait_for_daemon(LONG);
    for is_removed in [true, false] {
        let mut daemon = activate(socket.try_clone().unwrap());
        options.status().unwrap();
        if is_removed {
            fs::remove_file(&path).unwrap();
        }
        options.status().unwrap();
        assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o640);
        daemon.signal(Signal::TERM);
        let log = std::io::read_to_string(daemon.stderr.take().unwrap()).unwrap();
        assert!(daemon.wait().unwrap().success() && log.contains("restart amod.socket"), "{log}");
    }
}

#[test]
fn a_manager_at_an_abstract_socket_is_told() {
    let name = format!("amo-test-{:x}", fastrand::u64(..));
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    manager.set_read_timeout(Some(LONG)).unwrap();
    let program = move || {
        let mut amod = keyless_amod();
        amod.env("NOTIFY_SOCKET", format!("@{name}"));
        amod
    };
    let (_daemon, mut note) = (Daemon::start(program, &[]).unwrap(), [0; 1024]);
    let len = manager.recv(&mut note).unwrap();
    assert!(note[..len].starts_with(b"READY=1\n"));
}

#[test]
fn an_inherited_socket_of_another_kind_is_refused_with_the_fix() {
    let (mut amod, mut said) = (activate(UnixDatagram::unbound().unwrap()), String::new());
    amod.stderr.take().unwrap().read_to_string(&mut said).unwrap();
    assert!(amod.wait().unwrap().code() == Some(1) && said.contains("one ListenStream"), "{said}");
}

/// Stops one thread of a child, or lets it go on. Returns whether the kernel allowed it.
fn hold_thread(thread: libc::pid_t, is_held: bool) -> bool {
    // SAFETY: these requests read and write no memory of this process.
    let trace =
        |request| unsafe { libc::ptrace(request, thread, null_mut::<u8>(), null_mut::<u8>()) } == 0;
    if !is_held {
        return trace(libc::PTRACE_DETACH);
    }
    // SAFETY: the status may be null.
    let wait = || unsafe { libc::waitpid(thread, null_mut(), libc::__WALL) } == thread;
    trace(libc::PTRACE_SEIZE) && trace(libc::PTRACE_INTERRUPT) && wait()
}

fn thread_named(process: &Process, name: &str) -> libc::pid_t {
    let tasks = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().map(Result::unwrap);
    let is_it =
        |task: &fs::DirEntry| fs::read_to_string(task.path().join("comm")).unwrap().trim() == name;
    tasks.into_iter().find(is_it).unwrap().file_name().to_str().unwrap().parse().unwrap()
}

#[test]
fn the_watchdog_is_fed_only_while_every_shard_runs() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("notify");
    let (manager, (note, notes)) = (UnixDatagram::bind(&path).unwrap(), std::sync::mpsc::channel());
    manager.set_read_timeout(Some(LONG)).unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 1024];
        while let Ok(len) = manager.recv(&mut buffer) {
            let _ = note.send(String::from_utf8_lossy(&buffer[..len]).into_owned());
        }
    });
    let marker = UnixDatagram::unbound().unwrap();
    marker.connect(&path).unwrap();
    // The notes up to the first that has `text`.
    let up_to = |text: &str| {
        let all = std::iter::repeat_with(|| notes.recv_timeout(LONG).expect(text));
        all.take_while(|note| !note.contains(text)).collect::<Vec<_>>()
    };
    let program = move || {
        let (amod, mut shell) = (keyless_amod(), Command::new("sh"));
        shell.args(["-c", r#"WATCHDOG_PID=$$ WATCHDOG_USEC=200000 exec "$0" "$@""#]);
        shell.arg(amod.get_program()).args(amod.get_args()).env("NOTIFY_SOCKET", &path);
        shell
    };
    let mut daemon = Daemon::start(program, &["--shards", "2"]).unwrap();
    assert_eq!(up_to("READY=1"), [""; 0]);
    (0..3).for_each(|_| drop(up_to("WATCHDOG=1")));

    let shard = thread_named(&daemon.process, "amo-shard-1");
    if !hold_thread(shard, true) {
        return skip("a stuck shard, which needs ptrace");
    }
    // The control thread still runs: it complains at each tick instead.
    let complaints = || daemon.log().matches("a shard is stuck").count();
    let before = complaints();
    until("it has complained", || complaints() >= before + 4);
    marker.send(b"MARK").unwrap();
    let backlog = up_to("MARK").len();
    until("it has complained again", || complaints() >= before + 6);
    marker.send(b"MARK").unwrap();
    let since = up_to("MARK");
    assert!(hold_thread(shard, false));
    assert_eq!(since, [""; 0], "after {backlog} earlier notes");

    up_to("WATCHDOG=1");
    daemon.process.signal(Signal::TERM);
    up_to("STOPPING=1");
}

fn reload(daemon: &Daemon, arguments: &[&str]) -> Ran {
    run(amo(daemon, &["reload"]).args(arguments), b"")
}

#[test]
fn a_reload_applies_limits_and_the_log_level_and_names_what_it_cannot() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let far = daemon(&["--shards", "1", "--config", file.path().to_str().unwrap()]);
    let (near, _echo) = (daemon(&[]), Echo::at(&far));
    let first = sender(&near, far.address());
    assert_eq!(first.send("one"), Done(()));

    let limits = "max_connections = 1\nmax_senders = 1\nsenders_per_client = 2\nlog = 'debug'\n";
    fs::write(&file, format!("{limits}max_message = 5\nspin = '1ms'")).unwrap();
    let said = "settings changed: log, senders_per_client, max_senders, max_connections\n\
        a restart is needed to change spin, max_message\n";
    let ran = reload(&far, &[]);
    assert!(ran.status == Some(0) && ran.text().ends_with(said), "{ran:?}");
    assert_eq!(first.send("more than five bytes"), Done(()));
    assert_eq!(sender(&near, far.address()).send("two"), NotDelivered(Reason::Busy));
    let client = far.options().connect().unwrap();
    let senders = [(); 2].map(|()| client.sender(&format!("{}/amo.ping", near.address())).unwrap());
    assert!(matches!(client.sender("/test"), Err(Error::TooManySenders(2))));
    assert_eq!(senders.each_ref().map(|it| it.send("")), [Done(()), NotDelivered(Reason::Busy)]);
    until("it logs at the new level", || far.log().contains("asked to attach"));

    fs::write(&file, "max_connections = 9\nmax_link = 9").unwrap();
    let ran = reload(&far, &[]);
    assert!(ran.status == Some(1) && ran.stderr.contains("did you mean max_links"), "{ran:?}");
    assert_eq!(sender(&near, far.address()).send("three"), NotDelivered(Reason::Busy));
    fs::write(&file, "").unwrap();
    assert!(!reload(&far, &[]).text().contains("restart"));
    assert_eq!(sender(&near, far.address()).send("four"), Done(()));
}

#[test]
fn keys_that_are_handed_over_replace_a_credential_for_good() {
    let (old, new) = (Daemon::key_file().unwrap(), Daemon::key_file().unwrap());
    let directory = tempfile::tempdir().unwrap();
    fs::copy(&old, directory.path().join("amo.key")).unwrap();
    let program = move || {
        let mut amod = keyless_amod();
        amod.env("CREDENTIALS_DIRECTORY", directory.path());
        amod
    };
    let mut far = Daemon::start(program, &[]).unwrap();
    let (near, _echo) = (daemon(&["--key-file", new.to_str().unwrap()]), Echo::at(&far));
    // Far more than a request holds.
    let text = format!("# A comment\r\n{}", fs::read_to_string(&new).unwrap()).repeat(50);
    fs::write(&new, text).unwrap();
    assert_eq!(reload(&far, &["--key-file", new.to_str().unwrap()]).status, Some(0));
    assert!(far.reload().unwrap());
    assert_eq!(sender(&near, far.address()).send("the new key"), Done(()));
}

#[test]
fn no_other_user_may_reload() {
    if is_root("reloading as another user") {
        let daemon = public_daemon(&[]);
        let refusal = as_user(1234, &[], || amo::host::reload(&daemon.options(), ""));
        assert!(matches!(refusal, Err(Error::Denied(_))) && count(&daemon, "reloads") == 0);
    }
}

#[test]
fn a_daemon_of_another_ring_version_is_refused_with_both_named() {
    let (mut old, later) = (daemon(&[]), amo_ring::VERSION + 1);
    let options = old.options().wait_for_restart(LONG * 2);
    let (listener, client) = (listener(&old), options.connect().unwrap());
    let sender = client.sender("/test").unwrap().with_timeout(LONG);
    old.process.signal(Signal::TERM);
    old.process.wait().unwrap();
    let upgraded = UnixListener::bind(old.socket()).unwrap();
    std::thread::spawn(move || {
        for mut caller in upgraded.incoming().flatten() {
            let _ = caller.read(&mut [0; 1024]).and_then(|_| caller.write(&[later, 2, 0, 0, 0, 0]));
        }
    });

    let both = format!("ring version {later} and this program has {}", amo_ring::VERSION);
    assert_eq!(sender.send("hello"), NotDelivered(Reason::VersionMismatch));
    let errors = [listener.recv().err(), client.sender("/test").err(), options.connect().err()];
    for error in errors {
        assert!(error.unwrap().to_string().contains(&both));
    }
    assert!(run(&mut amo(&old, &["send", "/test", "hello"]), b"").stderr.contains(&both));
}

#[test]
fn the_packaged_config_loads_and_shows_true_defaults() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../systemd/amod.toml");
    let text = fs::read_to_string(path).unwrap();
    let load = |paragraph: &str| {
        let uncommented = paragraph.lines().filter_map(|line| line.strip_prefix('#'));
        let lines: Vec<_> = uncommented.filter(|line| !line.starts_with([' ', '#'])).collect();
        let mut loader = amo_config::Loader::default();
        loader.option("insecure", true).unwrap();
        loader.text("amod.toml", &lines.join("\n")).and_then(|()| loader.finish()).unwrap()
    };
    for paragraph in text.split("\n\n") {
        assert_eq!(
            load(paragraph) != load(""),
            paragraph.starts_with("# An example"),
            "{paragraph}"
        );
    }
    assert_eq!(load(&text).rules.len(), 1);
}
