//! Kernels and containers that give a daemon less than it would like.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use amo::{Outcome, Reason};
use amo_rig::allowed_cpus;

use crate::bed::*;

/// `amod`, started by a command such as `taskset` that sets something up and then runs the rest.
pub(crate) fn amod_under(wrapper: &[&str]) -> Command {
    let (mut command, amod) = (Command::new(wrapper[0]), amod());
    command.args(&wrapper[1..]).arg(amod.get_program()).args(amod.get_args());
    for (name, value) in amod.get_envs() {
        match value {
            Some(value) => command.env(name, value),
            None => command.env_remove(name),
        };
    }
    command
}

/// `amod` with these limits, and none of the capabilities that let root ignore them.
pub(crate) fn amod_limited(limits: &str) -> Command {
    let powerless = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"];
    let is_root = rustix::process::geteuid().is_root();
    amod_under(&[&["prlimit", limits][..], if is_root { &powerless[..] } else { &[] }].concat())
}

/// `amod` under a seccomp filter that fails one system call with `errno`.
pub(crate) fn amod_denied(call: libc::c_long, errno: i32) -> Command {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, call as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let install = move || {
        rustix::thread::set_no_new_privs(true)?;
        let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
        // SAFETY: `program` and its steps outlive the call, which copies them.
        match unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    };
    let mut command = amod();
    // SAFETY: the closure makes two system calls, which are safe between fork and exec.
    unsafe { command.pre_exec(install) };
    command
}

/// A megabyte goes to `daemon` and back, and one from it.
fn assert_serves(daemon: &Daemon, peer: &Daemon) {
    for (from, to) in [(peer, daemon), (daemon, peer)] {
        let (_echo, message) = (Echo::at(to), pattern(1, 1 << 20));
        assert!(sender(from, to.address()).call(&message) == Outcome::Done(message));
    }
}

/// `auto` takes epoll and says why; `uring` refuses to start, and names the cause and the fix.
fn assert_falls_back(program: impl Fn() -> Command + Copy + Send + Sync + 'static, errno: i32) {
    let cause = io::Error::from_raw_os_error(errno).to_string();
    let auto = Daemon::start(program, &["--set", "backend=auto", "--shards", "2"]).unwrap();
    assert_eq!(auto.status().unwrap()["backend"], "epoll");
    let log = auto.log();
    assert!(log.contains("so epoll is used") && log.contains(&cause), "{log}");
    assert_serves(&auto, &daemon(&[]));

    let refusal = Daemon::start(program, &["--set", "backend=uring"]).err().unwrap().to_string();
    assert!(refusal.contains(&cause) && refusal.contains("--backend epoll"), "{refusal}");
}

#[test]
fn where_a_seccomp_filter_denies_io_uring_auto_takes_epoll_and_logs_the_cause() {
    for (call, errno) in [
        (libc::SYS_io_uring_setup, libc::EPERM),
        (libc::SYS_io_uring_setup, libc::ENOSYS),
        (libc::SYS_io_uring_enter, libc::EPERM),
    ] {
        if call == libc::SYS_io_uring_enter && !has_io_uring() {
            return skip("a filter that lets a ring be made: this host denies io_uring");
        }
        assert_falls_back(move || amod_denied(call, errno), errno);
    }
}

fn has_io_uring() -> bool {
    Daemon::start(amod, &["--set", "backend=uring"]).is_ok()
}

#[test]
fn where_the_memlock_limit_denies_io_uring_auto_takes_epoll_and_logs_the_cause() {
    if !has_io_uring() {
        return skip("a low memlock limit: this host denies io_uring anyway");
    }
    let program = || amod_limited("--memlock=0");
    // Only some kernels charge a ring to the limit.
    match Daemon::start(program, &["--set", "backend=uring"]) {
        Ok(uring) => assert_serves(&uring, &daemon(&[])),
        Err(_) => assert_falls_back(program, libc::ENOMEM),
    }
}

#[test]
fn a_killed_daemons_port_is_free_as_soon_as_it_is_dead() {
    for _ in 0..10 {
        // Nobody else will take a port at this address, or of this number.
        let address = format!("127.77.{}.{}:7460", fastrand::u8(..), fastrand::u8(1..255));
        let mut doomed = daemon(&["--listen", &address, "--shards", "2"]);
        until("it has slept", || count(&doomed, "sleeps") > 2);
        doomed.process.kill();
        std::net::UdpSocket::bind(address).unwrap();
    }
}

#[test]
fn a_kernel_with_no_buffers_is_survived_and_counted() {
    let program = || amod_denied(libc::SYS_sendmmsg, libc::ENOBUFS);
    let near = Daemon::start(program, &["--set", "backend=epoll", "--set", "wait=1s"]).unwrap();
    let outcome = sender(&near, daemon(&[]).address()).send("hi");
    assert_eq!(outcome, Outcome::NotDelivered(Reason::Unreachable));
    assert!(count(&near, "send_errors_no_buffer") > 1);
}

#[test]
fn the_socket_buffers_of_a_stock_kernel_carry_the_largest_messages() {
    // What `net.core.rmem_max` and `wmem_max` cut any request down to, unless they are raised.
    let (near, far) = pair(&["--set", "socket_buffer=212992"]);
    let (_echo, largest) = (Echo::at(&far), pattern(1, 16 << 20));
    let senders = [(); 4].map(|()| sender(&near, far.address()));
    for call in senders.each_ref().map(|sender| sender.start_call(&largest)) {
        assert_eq!(call.wait().map(|reply| reply == largest), Outcome::Done(true));
    }
}

#[test]
fn a_daemon_that_is_granted_less_buffer_than_it_asked_for_says_so_and_serves() {
    let program = || amod_limited("--core=0");
    let modest = Daemon::start(program, &["--set", "socket_buffer=512MiB"]).unwrap();
    assert!(modest.log().contains("raise net.core.rmem_max"), "{}", modest.log());
    assert_serves(&modest, &daemon(&[]));
}

#[test]
fn shards_keep_to_the_processors_that_the_daemon_is_allowed() {
    let only = allowed_cpus().unwrap()[0];
    let program = move || amod_under(&["taskset", "--cpu-list", &only.to_string()]);
    for (arguments, shards) in [(&[][..], 1), (&["--shards", "3"], 3)] {
        let confined = Daemon::start(program, arguments).unwrap();
        assert_serves(&confined, &daemon(&[]));
        let status = confined.status().unwrap();
        let cpus = status["shards"].as_array().unwrap().iter().map(|shard| shard["cpu"].as_u64());
        assert_eq!(cpus.collect::<Vec<_>>(), vec![Some(only as u64); shards]);
    }
    let outside = format!("cpus=[{}]", only + 1);
    let refusal = Daemon::start(program, &["--set", &outside]).err().unwrap().to_string();
    assert!(refusal.contains(&format!("may use only [{only}]")), "{refusal}");
}

#[test]
fn a_daemon_that_may_not_pin_its_shards_says_so_and_serves() {
    let unpinned = Daemon::start(|| amod_denied(libc::SYS_sched_setaffinity, libc::EPERM), &[]);
    let unpinned = unpinned.unwrap();
    assert!(unpinned.log().contains("cannot pin a shard"), "{}", unpinned.log());
    assert_serves(&unpinned, &daemon(&[]));
}
