//! The daemon's hold on its socket's path, when files are removed or another daemon comes.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::process::Command;

use amo::Outcome::Done;

use crate::bed::*;

/// A temporary directory, with the socket `run/amo.sock` in it and the daemons' log beside `run`.
struct Site(tempfile::TempDir);

impl Site {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn options(&self) -> amo::Options {
        amo::Options::new().socket(self.path("run/amo.sock")).wait_for_daemon(LONG)
    }

    fn command(&self) -> Command {
        let mut command = amod();
        command.args(["--listen", "127.0.0.1:0", "--socket"]).arg(self.path("run/amo.sock"));
        command
    }

    fn start(&self, arguments: &[&str]) -> Process {
        let log = fs::File::options().create(true).append(true).open(self.path("log")).unwrap();
        let daemon = Process::spawn(self.command().args(arguments).stderr(log)).unwrap();
        assert_eq!(self.pid(), daemon.id());
        daemon
    }

    /// That of the daemon which answers at the path, once one does.
    fn pid(&self) -> u32 {
        let status: serde_json::Value =
            serde_json::from_str(&self.options().status().unwrap()).unwrap();
        status["pid"].as_u64().unwrap() as u32
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    fn assert_start_fails(&self, cause: &str) {
        let ran = run(&mut self.command(), b"");
        assert!(ran.status == Some(1) && ran.stderr.contains(cause), "{ran:?}");
    }
}

fn mode_and_group(path: &Path) -> (u32, u32) {
    path.metadata().map(|metadata| (metadata.mode() & 0o7777, metadata.gid())).unwrap()
}

#[test]
fn whatever_is_removed_is_made_again_as_it_was() {
    let site = Site::new();
    let (directory, socket) = (site.path("run"), site.path("run/amo.sock"));
    fs::create_dir(&directory).unwrap();
    chmod(&directory, 0o750);
    let group =
        if is_root("a socket of another group") { 61003 } else { mode_and_group(&directory).1 };
    let mut daemon = site.start(&settings(&[&format!("socket_group={group}"), "socket_mode=0620"]));
    let _echo = Echo::on(site.options().listen("test").unwrap());
    let remove = |name| fs::remove_file(site.path(name)).unwrap();
    let faults: [&dyn Fn(); 6] = [
        &|| remove("run/amo.sock"),
        &|| remove("run/amo.sock.lock"),
        &|| remove("run/amo.sock.services"),
        &|| fs::rename(&socket, site.path("moved.sock")).unwrap(),
        &|| fs::rename(&directory, site.path("moved")).unwrap(),
        &|| until("it is removed", || fs::remove_dir_all(&directory).is_ok()),
    ];
    for fault in faults {
        fault();
        until("all is back", || {
            let lock = fs::File::open(site.path("run/amo.sock.lock"));
            lock.is_ok() && socket.exists() && site.read("run/amo.sock.services").contains("test")
        });
        assert_eq!(site.options().connect().unwrap().sender("/test").unwrap().send(""), Done(()));
        assert_eq!(
            (mode_and_group(&socket), mode_and_group(&directory).0),
            ((0o620, group), 0o750)
        );
    }
    assert!(site.read("log").contains("the socket was removed"), "{}", site.read("log"));
    site.assert_start_fails("another amod is using it");
    daemon.signal(Signal::TERM);
    assert!(daemon.wait().unwrap().success() && !socket.exists());
}

#[test]
fn a_daemon_that_lost_its_path_leaves_the_next_ones_alone_and_outwaits_it() {
    for is_first_to_stop in [true, false] {
        let site = Site::new();
        let mut first = site.start(&[]);
        let _old_service = site.options().listen("old").unwrap();
        stop(&mut first);
        fs::remove_dir_all(site.path("run")).unwrap();
        let mut second = site.start(&[]);
        first.signal(Signal::CONT);
        until("it says so", || site.read("log").contains("cannot take the socket's path back"));
        assert!(!site.read("run/amo.sock.services").contains("old"));

        let (leaver, stayer) =
            if is_first_to_stop { (&mut first, &second) } else { (&mut second, &first) };
        let inode = || site.path("run/amo.sock").metadata().unwrap().ino();
        let (before, repairs) = (inode(), || site.read("log").matches("made again").count());
        leaver.signal(Signal::TERM);
        assert!(leaver.wait().unwrap().success());
        assert_eq!(site.pid(), stayer.id());
        if is_first_to_stop {
            assert_eq!((inode(), repairs()), (before, 0));
        }
    }
}

#[test]
fn a_live_socket_with_no_lock_is_not_replaced_even_if_it_takes_no_connection() {
    let site = Site::new();
    fs::create_dir(site.path("run")).unwrap();
    let path = site.path("run/amo.sock");
    let busy = UnixListener::bind(&path).unwrap();
    rustix::net::listen(&busy, 0).unwrap();
    site.assert_start_fails("another program is listening on it");

    fs::remove_file(&path).unwrap();
    let _of_another_type = std::os::unix::net::UnixDatagram::bind(&path).unwrap();
    site.assert_start_fails("another program is listening on it");
}
