//! Hosts as they really are.

use std::fs;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use amo::Outcome::{Done, NotDelivered};
use amo::{Client, Error, Listener, Reason};

use crate::bed::*;

/// The number after `name` in a `status` file of /proc.
fn field(status: &str, name: &str) -> u64 {
    let value = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    value.split_whitespace().next().unwrap().parse().unwrap()
}

/// What a daemon has of its host. One with a key shows this only to root.
#[derive(Clone, Copy, Debug)]
struct Footprint {
    kib: u64,
    mappings: usize,
    /// Those of them that are clients' memory.
    shared: usize,
    descriptors: usize,
}

fn footprint(host: &Daemon) -> Footprint {
    let path = |name| format!("/proc/{}/{name}", host.process.id());
    let status = fs::read_to_string(path("status")).unwrap();
    let maps = fs::read_to_string(path("maps")).unwrap();
    Footprint {
        kib: field(&status, "RssAnon:") + field(&status, "RssShmem:"),
        mappings: maps.lines().count(),
        shared: maps.matches("memfd:").count(),
        descriptors: fs::read_dir(path("fd")).unwrap().count(),
    }
}

/// How often a process's threads have left a processor, or `None` if one is running.
fn switches(process: &Process) -> Option<u64> {
    let of_thread = |task: std::io::Result<fs::DirEntry>| {
        let status = fs::read_to_string(task.unwrap().path().join("status")).unwrap();
        let names = ["voluntary_ctxt_switches:", "nonvoluntary_ctxt_switches:"];
        status
            .contains("S (sleeping)")
            .then(|| names.map(|it| field(&status, it)).iter().sum::<u64>())
    };
    fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().map(of_thread).sum()
}

fn wrapped(wrapper: &[&str], command: &Command) -> Command {
    let mut outer = Command::new(wrapper[0]);
    outer.args(&wrapper[1..]).arg(command.get_program()).args(command.get_args());
    outer.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    outer
}

#[test]
fn an_ordinary_user_runs_a_daemon_with_a_key_and_it_leaves_no_core() {
    const USER: u32 = 61_003;
    if !is_root("a daemon of another user") {
        return;
    }
    let (home, key) = (tempfile::tempdir().unwrap(), Daemon::key_file().unwrap());
    for path in [home.path(), &key] {
        std::os::unix::fs::chown(path, Some(USER), Some(USER)).unwrap();
    }
    // The user cannot reach the original.
    let (original, copy) = (keyless_amod(), home.path().join("amod"));
    assert!(
        Command::new("install").arg(original.get_program()).arg(&copy).status().unwrap().success()
    );
    let mut command = Command::new(copy);
    command.args(original.get_args()).uid(USER).gid(USER).env_remove("AMO_SOCKET");
    command.args(["--listen", "127.0.0.1:0", "--state-dir", "state", "--key-file"]).arg(&key);
    let daemon = spawn(command.env("XDG_RUNTIME_DIR", home.path()).current_dir(&home));
    let options = amo::Options::new().socket(home.path().join("amo/amo.sock"));
    as_user(USER, &[], || {
        let client = options.wait_for_daemon(LONG).connect().unwrap();
        let _echo = Echo::on(client.listen("test").unwrap());
        assert_eq!(client.sender("/test").unwrap().call("hi"), Done(b"hi".into()));
        // The kernel hides this from a process's own user just if the process is not dumpable.
        assert!(fs::read(format!("/proc/{}/environ", daemon.id())).is_err());
    });
}

#[test]
fn clients_and_daemons_in_other_pid_namespaces_are_served_and_their_deaths_seen() {
    const APART: [&str; 3] = ["unshare", "--pid", "--kill-child"];
    if !is_root("PID namespaces") {
        return;
    }
    let host = Daemon::start(|| wrapped(&APART, &amod()), &NO_GRACE).unwrap();
    let mut listening = spawn(&mut wrapped(&APART, &amo(&host, &["listen", "test", "--echo"])));
    until("it listens", || host.status().unwrap()["services"]["test"] == 1);
    let call = || run(&mut wrapped(&APART, &amo(&host, &["call", "/test", "hi"])), b"");
    assert_eq!(call().text(), "hi\n");
    assert_eq!(host.status().unwrap()["clients"][0]["pid"], 0);
    listening.kill();
    until("its death is seen", || host.status().unwrap()["services"]["test"].is_null());
    assert_eq!(call().status, Some(3));
}

#[test]
fn out_of_descriptors_or_memory_only_the_newcomer_is_refused() {
    for (limit, lack) in
        [("--nofile=64", "out of descriptors"), ("--as=2000000000", "out of memory")]
    {
        let program = move || wrapped(&["prlimit", limit], &amod());
        let mut host = Daemon::start(program, &["--shards", "1"]).unwrap();
        let (_echo, sender) = (Echo::at(&host), sender(&host, host.address()));
        let mut crowd: Vec<Client> = Vec::new();
        let refusal = loop {
            match host.options().connect() {
                Ok(client) if crowd.len() < 100 => crowd.push(client),
                other => break other.unwrap_err(),
            }
        };
        assert!(matches!(&refusal, Error::Busy(why) if why.contains(lack)), "{refusal}");
        let large = pattern(1, 16 << 20);
        assert!(sender.call(&large) == Done(large) && host.reload().unwrap());
        assert!(crowd.iter().all(|client| client.sender("/test").unwrap().send("").is_done()));
        crowd.pop();
        until("there is room again", || host.options().connect().is_ok());
    }
}

/// An `amo listen late` that has asked to attach, and was stopped before it could read the answer.
fn stopped_while_attaching(host: &mut Daemon) -> Process {
    stop(&mut host.process);
    let mut late = spawn(&mut amo(host, &["listen", "late"]));
    let path = PathBuf::from(format!("/proc/{}", late.id()));
    until("it waits for the answer", || {
        let mut targets =
            fs::read_dir(path.join("fd")).unwrap().flatten().flat_map(|fd| fd.path().read_link());
        targets.any(|it| it.to_string_lossy().starts_with("socket:")) && switches(&late).is_some()
    });
    stop(&mut late);
    host.process.signal(Signal::CONT);
    late
}

#[test]
fn a_stopped_listener_holds_back_only_its_own_senders_and_loses_nothing() {
    // The longest of these timers, the server's wait, is 9.3 s. A loaded machine can pause for 1 s.
    let timers = settings(&["wait=3s", "packet_lifetime=300ms", "cache_age=3600ms"]);
    let (timers, pause) = scale((&timers[..], 10), (&[], 60));
    let [mut near, far] = [(); 2].map(|()| keyless_daemon(timers));
    let mut late = stopped_while_attaching(&mut near);
    let (mut listening, sender) = (amo_listen(&far, &[]), sender(&near, far.address()));
    let _echo = Echo::on(far.options().listen("other").unwrap());
    let address = format!("{}/other", far.address());
    let other = near.options().connect().unwrap().sender(&address).unwrap();
    let (sender, before) = (sender.with_timeout(LONG * 3), [&near, &far].map(footprint));
    stop(&mut listening);

    let (mut pending, start) = (Vec::new(), Instant::now());
    let line = |index: usize| format!("{index:01000}");
    while start.elapsed() < Duration::from_secs(pause) {
        while let Ok(message) = sender.try_send(line(pending.len())) {
            pending.push(message);
            assert!(pending.len() < 6000, "two buffers and two rings hold 5 MiB");
        }
        assert_eq!(other.call("unaffected"), Done(b"unaffected".into()));
        std::thread::sleep(Duration::from_millis(20));
    }
    for (before, after) in before.into_iter().zip([&near, &far].map(footprint)) {
        println!("{} messages wait: {before:?} {after:?}", pending.len());
        assert!(after.kib < before.kib + (16 << 10));
    }
    listening.signal(Signal::CONT);
    let (output, sent) = (lines(&mut listening), pending.len());
    let reader = std::thread::spawn(move || output.take(sent).collect::<Vec<_>>());
    pending.into_iter().for_each(|message| assert_eq!(message.wait(), Done(())));
    assert!(reader.join().unwrap().into_iter().eq((0..sent).map(line)));

    late.signal(Signal::CONT);
    assert_eq!(near.options().connect().unwrap().sender("/late").unwrap().send("hi"), Done(()));
}

/// A daemon whose wall clock is off by what `offset` holds at any moment, such as `+1h`.
fn with_false_clock(offset: PathBuf, arguments: &[&str]) -> Option<Daemon> {
    let place = format!("/usr/lib/{}-linux-gnu/faketime", std::env::consts::ARCH);
    let library = PathBuf::from(place).join("libfaketimeMT.so.1");
    if !library.exists() {
        skip("steps of the wall clock, since libfaketime is not installed");
        return None;
    }
    let program = move || {
        let mut command = amod();
        command.env("LD_PRELOAD", &library).env("FAKETIME_TIMESTAMP_FILE", &offset);
        command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        command
    };
    Some(Daemon::start(program, arguments).unwrap())
}

#[test]
fn a_step_of_the_wall_clock_changes_nothing_under_cached() {
    let directory = tempfile::tempdir().unwrap();
    let step = |name: &str, offset: &str| {
        fs::write(directory.path().join("draft"), offset).unwrap();
        fs::rename(directory.path().join("draft"), directory.path().join(name)).unwrap();
        directory.path().join(name)
    };
    let Some(near) = with_false_clock(step("near", "+0"), &[]) else { return };
    let far = with_false_clock(step("far", "+0"), &[]).unwrap();
    let (listener, lasting) = (listener(&far), sender(&near, far.address()));
    let steps = [("near", "+1h"), ("far", "-1h"), ("near", "-1h"), ("far", "+1h"), ("near", "+0")];
    for (host, offset) in steps {
        let (across, held) = (lasting.start_send("across"), next(&listener));
        step(host, offset);
        let after = sender(&near, far.address()).start_send("after");
        next(&listener).ack();
        held.ack();
        assert_eq!((across.wait(), after.wait()), (Done(()), Done(())));
        until("its id is back in the pool", || census(&near, "spare_ids") == 1);
    }
    assert_eq!((count(&far, "cache_hits"), count(&far, "messages_delivered")), (4, 10));

    // The step is real: a peer that goes by stamps sees it.
    let strict = daemon(&["--set", "admission=clock", "--state-dir", "state"]);
    step("near", "+1h");
    let _ignored = sender(&near, strict.address()).start_send("");
    until("it is ignored", || count(&strict, "dropped_clock_skew") > 0);
}

#[test]
fn with_clients_attached_and_idle_nothing_wakes_and_nothing_is_sent() {
    let (near, far) = pair(&["--shards", "2"]);
    let mut listening = amo_listen(&far, &["--echo"]);
    let mut calling = spawn(&mut amo(&near, &["call", &format!("{}/test", far.address())]));
    writeln!(calling.stdin.as_mut().unwrap(), "once").unwrap();
    let mut outputs = [&mut listening, &mut calling].map(lines);
    assert_eq!(outputs.each_mut().map(|it| it.next().unwrap()), ["once"; 2]);
    let processes = [&near.process, &far.process, &listening, &calling];
    let sent = || [&near, &far].map(|host| count(host, "datagrams_sent"));
    // The first seconds hold the last acknowledgements, and timers that were set for the call.
    until("two seconds pass with no wake-up and no packet", || {
        let datagrams = sent();
        std::thread::sleep(Duration::from_millis(100));
        let before = processes.map(switches);
        std::thread::sleep(Duration::from_secs(2));
        !before.contains(&None) && processes.map(switches) == before && sent() == datagrams
    });
}

/// Has 100 clients of `near` with `each` senders all connected at once, and then gone. Returns the
/// footprints at the peak.
fn crowd([near, far]: [&Daemon; 2], listener: &mut Listener, each: usize) -> [Footprint; 2] {
    let address = format!("{}/test", far.address());
    let mut come = || {
        let client = near.options().connect().unwrap();
        let senders: Vec<_> = (0..each).map(|_| client.sender(&address).unwrap()).collect();
        let pending: Vec<_> = senders.iter().map(|sender| sender.start_send("hi")).collect();
        let mut left = each;
        while left > 0 {
            left -= listener.recv_batch(left, |_, _| ()).unwrap();
        }
        assert!(pending.into_iter().all(|message| message.wait().is_done()));
        senders
    };
    let clients: Vec<_> = (0..100).map(|_| come()).collect();
    assert_eq!(census(near, "senders"), 100 * each as u64);
    let peak = [near, far].map(footprint);
    drop(clients);
    until("they are gone", || census(far, "incoming_connections") == 0);
    peak
}

#[test]
fn after_a_hundred_thousand_senders_the_daemons_are_back_where_they_started() {
    // The cache keeps an entry for each of them on purpose, up to its own limit.
    let limits = scale(settings(&["cache_entries=1024"]), Vec::new());
    let [near, far] = [(); 2].map(|()| keyless_daemon(&limits));
    let (hosts, mut listener) = ([&near, &far], listener(&far));
    crowd(hosts, &mut listener, 1);
    let start = hosts.map(footprint);
    let peak = crowd(hosts, &mut listener, 1000);
    for ((host, start), peak) in hosts.into_iter().zip(start).zip(peak) {
        let slack = (4 << 10) + census(host, "cache_entries") / 3;
        assert!(peak.kib > start.kib + 2 * slack, "{start:?} {peak:?}");
        until("all is given back", || {
            let now = footprint(host);
            now.kib <= start.kib + slack
                && now.shared <= start.shared
                && now.descriptors <= start.descriptors
        });
        std::thread::sleep(scale(Duration::ZERO, Duration::from_secs(3)));
        let end = footprint(host);
        println!("start {start:?}\npeak {peak:?}\nend {end:?}");
        // The allocator keeps the address space, though not the pages, of each 64 MiB heap it added.
        assert!(end.mappings <= start.mappings + 2 * (peak.kib as usize).div_ceil(64 << 10));
    }
}

#[test]
fn a_full_table_of_connections_or_links_refuses_the_newcomer_until_there_is_room() {
    let (near, far) = (daemon(&["--set", "max_links=2"]), daemon(&["--set", "max_connections=1"]));
    let (listener, first) = (listener(&far), sender(&near, far.address()));
    let (pending, held) = (first.start_send("first"), next(&listener));
    let second = sender(&near, far.address());
    assert_eq!(second.send("no connection"), NotDelivered(Reason::Busy));
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let _dialling = sender(&near, silent.local_addr().unwrap()).start_send("second link");
    silent.recv(&mut [0]).unwrap();
    assert_eq!(sender(&near, near.address()).send("no link"), NotDelivered(Reason::Busy));
    held.ack();
    assert_eq!(pending.wait(), Done(()));
    drop(first);
    let _echo = Echo::on(listener);
    until("there is room", || second.send("").is_done());
}
