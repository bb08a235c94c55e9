//! Stores that are wiped, rolled back, damaged, full, failing or stalled.

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::*;

fn wipe(daemon: &mut Daemon) {
    daemon.process.kill();
    fs::remove_dir_all(daemon.directory().join("state")).unwrap();
    daemon.restart().unwrap();
}

fn serves_diskless(daemon: &Daemon) {
    let _echo = Echo::on(daemon.options().listen("plain").unwrap());
    let sender = daemon.options().connect().unwrap().sender("/plain").unwrap();
    assert_eq!(sender.call("alive"), done("alive"));
}

#[test]
fn a_wiped_receiver_is_reported_and_shown_nothing_again() {
    let (a, mut b) = stateful_pair();
    let (stream, listener) = (open(&a, &b), listener(&b));
    stream.send("once").unwrap();
    let _held = expect(&listener, 1, false);
    wipe(&mut b);
    assert_says(stream.outcome_timeout(1, LONG), "Broken", r#"no record of stream \"s\""#);
    assert_says(stream.send("more"), "Broken", "wiped");
    assert_eq!(streams(&a)["outgoing"][0]["broken"], true);

    drop(stream);
    a.options().drop_stream("s").unwrap();
    open(&a, &b).send("afresh").unwrap();
    assert_eq!(&*expect(&listener, 1, false), b"afresh");
}

#[test]
fn a_wiped_sender_is_reported_and_cannot_replay_until_an_operator_allows_it() {
    let (mut a, b) = stateful_pair();
    let (stream, echo) = (open(&a, &b), Echo::at(&b));
    assert_eq!(stream.call("once").unwrap().1, done("once"));
    let id = format!("{:016x}", stream.id());
    wipe(&mut a);
    assert_says(send_after_restart(&stream, "more"), "Broken", "wiped");

    let stream = open(&a, &b);
    assert_says(stream.resume_at(2), "Sequence", "wiped");
    assert_says(stream.call("anew"), "Broken", &format!("--drop {id}"));
    drop(stream);
    assert_eq!(streams(&b)["incoming"].as_array().unwrap().len(), 1);
    assert_eq!(run(&mut amo(&b, &["streams", "--drop", &id]), b"").status, Some(0));
    until("it goes on", || streams(&a)["outgoing"][0]["backlog"] == 0);
    assert_eq!(echo.finish(), [b"once", b"anew"]);
}

#[test]
fn a_sender_that_is_rolled_back_is_not_told_that_its_new_messages_are_done() {
    let (mut a, b) = stateful_pair();
    let (_echo, backup) = (Echo::at(&b), a.directory().join("backup"));
    assert!(open(&a, &b).call("1").unwrap().1.is_done());
    a.process.kill();
    copy(&store(&a), &backup);
    a.restart().unwrap();
    assert!(open(&a, &b).call("2").unwrap().1.is_done());
    a.process.kill();
    copy(&backup, &store(&a));
    a.restart().unwrap();
    assert_says(open(&a, &b).call("another 2"), "Broken", "rolled back");
}

#[test]
fn damage_is_reported_by_name_and_diskless_service_goes_on() {
    let (mut a, b) = stateful_pair();
    let (stream, backup) = (open(&a, &b), a.directory().join("backup"));
    let text = |sequence: u64| format!("message {sequence:04} ").repeat(1000);
    (1..=400).for_each(|it| _ = stream.start_send(text(it)).unwrap());
    (401..=403).for_each(|it| _ = stream.send(text(it)).unwrap());
    drop(stream);
    a.process.kill();
    copy(&store(&a), &backup);

    fn flip(bytes: &mut [u8], mark: &[u8]) {
        let places: Vec<_> = (0..bytes.len())
            .filter(|&at| bytes[at] == mark[0] && bytes[at..].starts_with(mark))
            .collect();
        places.into_iter().for_each(|at| bytes[at] ^= 1);
    }
    type Harm = fn(&mut Vec<u8>);
    let harms: [(&str, Harm); 7] = [
        ("table", |bytes| *bytes = pattern(1, bytes.len())),
        ("table", |bytes| bytes[4096..].fill(0xa5)),
        ("table", |bytes| bytes.truncate(bytes.len() / 2)),
        ("table", Vec::clear),
        ("table", |bytes| flip(bytes, b"message 0001")),
        ("journal", |bytes| flip(bytes, b"message 0402")),
        ("journal", |bytes| bytes.truncate(4096)),
    ];
    let listener = listener(&b);
    for (file, harm) in harms {
        a.process.kill();
        copy(&backup, &store(&a));
        let mut bytes = fs::read(store(&a).join(file)).unwrap();
        harm(&mut bytes);
        fs::write(store(&a).join(file), bytes).unwrap();
        a.restart().unwrap();
        until("it is noticed", || streams(&a)["problem"].is_string());
        assert_says(try_open(&a, &b), "Broken", r#"state/streams\" cannot be used: it is damaged"#);
        serves_diskless(&a);
    }
    let ran = run(&mut amo(&a, &["streams"]), b"");
    assert!(ran.status == Some(1) && ran.stderr.contains("damaged"), "{ran:?}");
    assert!(a.log().contains("durable streams have stopped"));
    assert!(listener.try_recv().unwrap().is_none());
}

/// No write may then reach beyond this many bytes into a file.
fn limit_files(daemon: &Daemon, bytes: Option<u64>) {
    let limit = Rlimit { current: bytes, maximum: None };
    prlimit(Some(Pid::from_child(&daemon.process)), Resource::Fsize, limit).unwrap();
}

#[test]
fn a_receiver_that_cannot_write_hands_over_nothing_until_it_can() {
    let (a, b) = stateful_pair();
    let (stream, listener) = (open(&a, &b), listener(&b));
    stream.start_call("1").unwrap();
    let first = expect(&listener, 1, false);
    limit_files(&b, Some(0));
    first.reply("kept");
    until("it fails", || streams(&b)["problem"].is_string());
    stream.send("2").unwrap();
    until("the sender hears", || {
        streams(&a)["outgoing"][0]["trouble"].to_string().contains("too large")
    });
    assert_eq!(streams(&a)["outgoing"][0]["backlog"], 2);
    assert!(listener.try_recv().unwrap().is_none());

    limit_files(&b, None);
    expect(&listener, 2, false).ack();
    assert_eq!([1, 2].map(|it| outcome(&stream, it)), ["kept", ""].map(done));
}

#[test]
fn a_full_disk_refuses_new_messages_loses_none_and_is_given_back() {
    if !is_root("a full disk") {
        return;
    }
    let small_disk = || {
        let (inner, mut command) = (amod(), std::process::Command::new("unshare"));
        let script = r#"mkdir state && mount -t tmpfs -o size=24m none state && exec "$@""#;
        command
            .args(["--mount", "sh", "-c", script, "-"])
            .arg(inner.get_program())
            .args(inner.get_args());
        command.envs(inner.get_envs().filter_map(|(name, value)| Some((name, value?))));
        command
    };
    let (a, b) = (Daemon::start(small_disk, &STATE).unwrap(), stateful(&[]));
    let free = || {
        let system = rustix::fs::statvfs(format!("/proc/{}/cwd/state", a.process.id())).unwrap();
        system.f_bavail * system.f_frsize
    };
    let stream = open(&a, &b);
    let refused = (1..).map(|it| stream.send(pattern(it, 40_000))).find(Result::is_err).unwrap();
    assert_says(refused, "Full", "no room");
    let (stored, low) = (stream.last_stored(), free());
    assert!(stored > 100, "{stored}");
    serves_diskless(&a);

    let echo = Echo::at(&b);
    assert!(outcome(&stream, stored).is_done());
    assert!(echo.finish().into_iter().eq((1..=stored).map(|it| pattern(it, 40_000))));
    until("the space comes back", || free() > low + (6 << 20));
    stream.resume_at(stored + 1).unwrap();
    assert_eq!(stream.send("room again").unwrap(), stored + 1);
}

/// Stops the thread that uses the disk at each of its system calls, as a debugger does.
#[cfg(target_arch = "x86_64")]
mod traced {
    use std::ptr::null_mut;
    use std::time::Duration;

    use super::*;

    struct Tracer(i32);

    impl Tracer {
        fn seize(daemon: &Daemon) -> Option<Self> {
            let tasks = fs::read_dir(format!("/proc/{}/task", daemon.process.id())).unwrap();
            let is_it =
                |task: &PathBuf| fs::read(task.join("comm")).is_ok_and(|it| it == b"amo-streams\n");
            let task = tasks.map(|task| task.unwrap().path()).find(is_it).unwrap();
            let this = Self(task.file_name()?.to_str()?.parse().ok()?);
            if !this.ask(libc::PTRACE_SEIZE, null_mut()) {
                skip("a disk that stalls or fails, which needs ptrace");
                return None;
            }
            this.resume(libc::PTRACE_INTERRUPT);
            Some(this)
        }

        fn ask(&self, request: libc::c_uint, registers: *mut libc::user_regs_struct) -> bool {
            // SAFETY: each request here takes no pointer, or one to a whole set of registers.
            unsafe { libc::ptrace(request, self.0, 0usize, registers) == 0 }
        }

        fn resume(&self, request: libc::c_uint) -> libc::user_regs_struct {
            assert!(self.ask(request, null_mut()));
            // SAFETY: no status is asked for, and zero is a valid value of each register.
            let mut registers = unsafe {
                assert_eq!(libc::waitpid(self.0, null_mut(), libc::__WALL), self.0);
                std::mem::zeroed()
            };
            assert!(self.ask(libc::PTRACE_GETREGS, &raw mut registers));
            registers
        }

        /// Runs it to the end of its next sync, where it stays.
        fn until_synced(&self) -> libc::user_regs_struct {
            let has_synced = |it: &libc::user_regs_struct| {
                it.orig_rax == libc::SYS_fdatasync as u64 && it.rax == 0
            };
            std::iter::repeat_with(|| self.resume(libc::PTRACE_SYSCALL)).find(has_synced).unwrap()
        }
    }

    impl Drop for Tracer {
        fn drop(&mut self) {
            self.ask(libc::PTRACE_DETACH, null_mut());
        }
    }

    #[test]
    fn a_stalled_sync_holds_up_only_streams_and_a_failed_one_stores_nothing() {
        let (a, b) = (keyless_daemon(&STATE), keyless_daemon(&STATE));
        let (stream, echo) = (open(&a, &b), Echo::at(&b));
        let Some(tracer) = Tracer::seize(&a) else { return };
        stream.start_send("in doubt").unwrap();
        let mut registers = tracer.until_synced();
        serves_diskless(&a);
        assert!(sender(&a, b.address()).send("diskless").is_done());
        assert_eq!(streams(&a)["stalled"], true);
        assert!(!stream.wait_stored_timeout(1, Duration::ZERO).unwrap());

        registers.rax = -libc::EIO as u64;
        assert!(tracer.ask(libc::PTRACE_SETREGS, &raw mut registers));
        drop(tracer);
        assert_says(stream.wait_stored(1), "Broken", "Input/output error");
        assert_eq!(stream.last_stored(), 0);

        // It is written again, and only then counts.
        until("it recovers", || streams(&a)["outgoing"][0]["stored"] == 1);
        assert_eq!(outcome(&open(&a, &b), 1), done(""));
        assert_eq!(echo.finish(), [b"diskless", b"in doubt"]);
        assert_eq!(count(&a, "stream_commits_failed"), 1);
    }
}
