//! What the tests are built from.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use amo::{Incoming, Listener, Sender};
pub(crate) use amo_rig::{Daemon, Direction, Faults, Process, Relay};
pub(crate) use rustix::process::Signal;

use crate::backends;
pub(crate) use crate::backends::{enter_lan, next_backend};

/// Only a test that is failing waits this long.
pub(crate) const LONG: Duration = Duration::from_secs(60);
/// Spares a test the wait for a service's old listeners to come back.
pub(crate) const NO_GRACE: [&str; 2] = ["--set", "startup_grace=0s"];

/// With `AMO_TEST_KEY` set, all these share a key, unless their arguments name another.
pub(crate) fn amod() -> Command {
    let mut command = keyless_amod();
    if let Some(key) = shared_key() {
        command.env("CREDENTIALS_DIRECTORY", key.parent().unwrap());
    }
    command
}

pub(crate) fn shared_key() -> Option<PathBuf> {
    static CREDENTIALS: LazyLock<PathBuf> = LazyLock::new(|| {
        let directory = Path::new(env!("CARGO_TARGET_TMPDIR"));
        // Another run's daemons may be using the one that is there.
        let draft = tempfile::NamedTempFile::new_in(directory).unwrap();
        std::fs::copy(Daemon::key_file().unwrap(), &draft).unwrap();
        let _ = draft.persist_noclobber(directory.join("amo.key"));
        directory.into()
    });
    std::env::var_os("AMO_TEST_KEY").map(|_| CREDENTIALS.join("amo.key"))
}

pub(crate) fn keyless_amod() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_amod"));
    enter_lan();
    command.args(["--backend", backends::on_sockets()]);
    command.env_remove("CREDENTIALS_DIRECTORY");
    command
}

pub(crate) fn daemon(arguments: &[&str]) -> Daemon {
    backends::start(amod, arguments)
}

pub(crate) fn keyless_daemon(arguments: &[&str]) -> Daemon {
    backends::start(keyless_amod, arguments)
}

pub(crate) fn pair(arguments: &[&str]) -> (Daemon, Daemon) {
    (daemon(arguments), daemon(arguments))
}

pub(crate) fn relay(to: &Daemon) -> Relay {
    Relay::start(to.address(), Faults::default()).unwrap()
}

/// A sender of a new client, to the service `test` at `address`.
pub(crate) fn sender(from: &Daemon, address: SocketAddr) -> Sender {
    from.options().connect().unwrap().sender(&format!("{address}/test")).unwrap().with_timeout(LONG)
}

pub(crate) fn listener(at: &Daemon) -> Listener {
    at.options().listen("test").unwrap()
}

pub(crate) fn next(listener: &Listener) -> Incoming {
    listener.recv_timeout(LONG).unwrap().expect("a message")
}

pub(crate) fn count(daemon: &Daemon, counter: &str) -> u64 {
    daemon.counter(counter).unwrap()
}

/// The sum of one field over a daemon's shards.
pub(crate) fn census(daemon: &Daemon, field: &str) -> u64 {
    let status = daemon.status().unwrap();
    status["shards"].as_array().unwrap().iter().map(|shard| shard[field].as_u64().unwrap()).sum()
}

#[track_caller]
pub(crate) fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + LONG;
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Bytes that depend on `seed` all the way through.
pub(crate) fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A thread that echoes every message, and keeps them.
pub(crate) struct Echo {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<Vec<Vec<u8>>>>,
}

impl Echo {
    pub(crate) fn at(daemon: &Daemon) -> Self {
        Self::on(listener(daemon))
    }

    pub(crate) fn on(listener: Listener) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = std::thread::spawn(move || {
            let mut seen = Vec::new();
            loop {
                match listener
                    .recv_timeout(Duration::from_millis(20))
                    .unwrap()
                    .map(Incoming::into_parts)
                {
                    Some((bytes, receipt)) => {
                        receipt.reply(&bytes);
                        seen.push(bytes);
                    }
                    None if stopped.load(Relaxed) => return seen,
                    None => {}
                }
            }
        });
        Self { stop, thread: Some(thread) }
    }

    pub(crate) fn finish(mut self) -> Vec<Vec<u8>> {
        self.stop.store(true, Relaxed);
        self.thread.take().unwrap().join().unwrap()
    }
}

impl Drop for Echo {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

pub(crate) fn bare_amo(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_amo"));
    command.args(arguments);
    command
}

pub(crate) fn amo(daemon: &Daemon, arguments: &[&str]) -> Command {
    let mut command = bare_amo(arguments);
    command.env("AMO_SOCKET", daemon.socket());
    command
}

pub(crate) fn spawn(command: &mut Command) -> Process {
    Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()))
        .unwrap()
}

/// Starts `amo listen test`, and waits until it listens.
pub(crate) fn amo_listen(daemon: &Daemon, arguments: &[&str]) -> Process {
    let listeners = || daemon.status().unwrap()["services"]["test"].as_u64().unwrap_or(0);
    let before = listeners();
    let process = spawn(amo(daemon, &["listen", "test"]).args(arguments));
    until("it listens", || listeners() > before);
    process
}

pub(crate) fn lines(process: &mut Process) -> impl Iterator<Item = String> + use<> {
    BufReader::new(process.stdout.take().unwrap()).lines().map(Result::unwrap)
}

#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) status: Option<i32>,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
}

impl Ran {
    pub(crate) fn text(&self) -> &str {
        str::from_utf8(&self.stdout).unwrap()
    }
}

pub(crate) fn run(command: &mut Command, input: &[u8]) -> Ran {
    let mut process = spawn(command);
    let (mut stdin, mut stdout, mut stderr) = (
        process.stdin.take().unwrap(),
        process.stdout.take().unwrap(),
        process.stderr.take().unwrap(),
    );
    let mut ran = Ran { status: None, stdout: Vec::new(), stderr: String::new() };
    std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        scope.spawn(|| stdout.read_to_end(&mut ran.stdout).unwrap());
        scope.spawn(|| stderr.read_to_string(&mut ran.stderr).unwrap());
        let deadline = Instant::now() + LONG;
        while process.try_wait().unwrap().is_none() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
        process.kill();
    });
    Ran { status: process.wait().unwrap().code(), ..ran }
}

/// Says that something was not tested, and why. With `AMO_TEST_STRICT` set, as in CI, that fails.
pub(crate) fn skip(what: &str) {
    assert!(std::env::var_os("AMO_TEST_STRICT").is_none(), "cannot test {what}");
    // The harness hides what `eprintln!` prints.
    let _ = writeln!(std::io::stderr(), "SKIPPED {what}");
}

/// Sends SIGSTOP, and waits until every thread has stopped.
pub(crate) fn stop(process: &mut Process) {
    process.signal(Signal::STOP);
    let is_stopped = |task: std::io::Result<std::fs::DirEntry>| {
        std::fs::read_to_string(task.unwrap().path().join("status"))
            .unwrap()
            .contains("T (stopped)")
    };
    until("it stops", || {
        std::fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().all(is_stopped)
    });
}

/// Whether this runs as root. If not, `what` is skipped.
pub(crate) fn is_root(what: &str) -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        skip(&format!("{what}, which needs root"));
    }
    is_root
}

/// Runs `body` on a thread that has another user's credentials. Its own group is `uid` too.
pub(crate) fn as_user<T: Send>(uid: u32, groups: &[u32], body: impl FnOnce() -> T + Send) -> T {
    use rustix::thread::{Gid, Uid, set_thread_gid, set_thread_groups, set_thread_uid};
    let become_user = || {
        set_thread_groups(&groups.iter().map(|&gid| Gid::from_raw(gid)).collect::<Vec<_>>())?;
        set_thread_gid(Gid::from_raw(uid)).and_then(|()| set_thread_uid(Uid::from_raw(uid)))
    };
    std::thread::scope(|scope| scope.spawn(|| become_user().map(|()| body())).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        .unwrap()
}

pub(crate) fn chmod(path: impl AsRef<Path>, mode: u32) {
    std::fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(mode)).unwrap();
}

/// A daemon that every user can reach.
pub(crate) fn public_daemon(arguments: &[&str]) -> Daemon {
    let daemon = daemon(&[&["--set", "socket_mode=0666"], arguments].concat());
    chmod(daemon.directory(), 0o755);
    daemon
}

/// This same test in a process of its own, in which [`child_argument`] gives `text`.
pub(crate) fn rerun_in_child(daemon: &Daemon, text: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]);
    command.env("AMO_SOCKET", daemon.socket()).env("AMO_TEST_PART", text);
    command
}

pub(crate) fn child_argument() -> Option<String> {
    std::env::var("AMO_TEST_PART").ok()
}

/// `full` if `AMO_TEST_FULL` is set, and otherwise what is quick enough for every run.
pub(crate) fn scale<T>(quick: T, full: T) -> T {
    if std::env::var_os("AMO_TEST_FULL").is_some() { full } else { quick }
}

pub(crate) fn settings<'a>(assignments: &[&'a str]) -> Vec<&'a str> {
    assignments.iter().flat_map(|assignment| ["--set", assignment]).collect()
}

/// Ends the load even if the test fails.
pub(crate) struct SetOnDrop<'a>(pub(crate) &'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}
