//! Handles that must find the next daemon at the same socket, or say why they cannot.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use amo::Outcome::Done;
use amo::{Error, Options};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::bed::*;

/// Runs `body` on a thread that shares neither its working directory nor, with `flags`, its mounts.
fn on_own_thread(flags: UnshareFlags, body: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // SAFETY: the table of descriptors stays shared.
            unsafe { unshare_unsafe(UnshareFlags::FS | flags) }.unwrap();
            body();
        });
    });
}

fn bind_mount(from: &Path, to: &Path) {
    assert!(Command::new("mount").args(["--make-rprivate", "/"]).status().unwrap().success());
    assert!(Command::new("mount").arg("--bind").args([from, to]).status().unwrap().success());
}

#[test]
fn a_relative_path_still_leads_to_the_daemon_after_a_change_of_directory() {
    let (mut host, base) = (daemon(&["--set", "startup_grace=60s"]), tempfile::tempdir().unwrap());
    // In full, this path is too long for a socket address.
    let directory = base.path().join("d".repeat(120));
    fs::create_dir(&directory).unwrap();
    std::os::unix::fs::symlink(host.socket(), directory.join("amo.sock")).unwrap();
    on_own_thread(UnshareFlags::empty(), || {
        std::env::set_current_dir(&directory).unwrap();
        let options = Options::new().socket("amo.sock");
        let (listener, client) = (options.listen("test").unwrap(), options.connect().unwrap());
        std::env::set_current_dir("/").unwrap();
        host.restart().unwrap();
        let _echo = Echo::on(listener);
        assert_eq!(
            client.sender("/test").unwrap().with_timeout(LONG).call("hi"),
            Done(b"hi".into())
        );
        assert!(client.listen("other").is_ok());
    });
}

#[test]
fn a_listener_says_when_a_mount_keeps_it_from_the_next_daemon() {
    if !is_root("a socket that is mounted into a container") {
        return;
    }
    let (mut host, inside) = (daemon(&[]), tempfile::tempdir().unwrap());
    let [file, original, directory] =
        ["amo.sock", "original", "run"].map(|it| inside.path().join(it));
    on_own_thread(UnshareFlags::NEWNS, || {
        fs::write(&file, "").unwrap();
        bind_mount(&host.socket(), &file);
        [&original, &directory].into_iter().for_each(|it| fs::create_dir(it).unwrap());
        std::os::unix::fs::symlink(host.socket(), original.join("amo.sock")).unwrap();
        bind_mount(&original, &directory);
        let listen = |socket| {
            Options::new().socket(socket).wait_for_restart(Duration::ZERO).listen("test").unwrap()
        };
        let listeners = [listen(file), listen(directory.join("amo.sock"))];
        fs::remove_dir_all(&original).unwrap();
        host.restart().unwrap();
        let [alone, removed] = listeners.map(|it| it.recv_timeout(LONG).unwrap_err().to_string());
        assert!(alone.contains("mount its directory"), "{alone}");
        assert!(removed.contains("mount the new one"), "{removed}");
    });
}

#[test]
fn a_listener_that_may_no_longer_open_the_socket_says_so() {
    if !is_root("a listener that gives up its privileges") {
        return;
    }
    let mut host = daemon(&[]);
    let listener =
        host.options().wait_for_restart(Duration::from_millis(50)).listen("test").unwrap();
    host.restart().unwrap();
    let result = as_user(1001, &[], || listener.recv_timeout(LONG));
    assert!(matches!(result, Err(Error::Denied(_))), "{result:?}");
}

#[test]
fn a_paused_daemon_is_waited_for_no_longer_than_asked() {
    let mut host = daemon(&[]);
    stop(&mut host.process);
    let error = host.options().attach_timeout(Duration::from_millis(10)).connect().unwrap_err();
    assert!(error.to_string().contains("it is stopped, or stuck"), "{error}");
}
