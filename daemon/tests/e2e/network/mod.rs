//! Real networks: two hosts and a router, each a namespace, with the kernel's firewall and queues.

mod addresses;
mod crowds;
mod failover;
mod failures;
mod names;
mod paths;
mod renumbering;
mod startup;
mod xdp;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::process::Command;

use amo::{Outcome, Sender};
use amo_rig::{Namespace, Routed};

use crate::bed::*;

const PORT: u16 = 7461;
const FAR: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Routed::FAR), PORT);

/// `None`, and the test is skipped, unless this is root.
fn network(mtu: u32) -> Option<Routed> {
    is_root("a network of namespaces").then(|| Routed::new(mtu).unwrap())
}

/// A daemon on every address of `host`.
fn daemon_on(host: &Namespace, arguments: &[&str]) -> Daemon {
    launch_on(host, amod, arguments)
}

fn launch_on(
    host: &Namespace,
    program: impl Fn() -> Command + Send + Sync + 'static,
    arguments: &[&str],
) -> Daemon {
    let (host, everywhere) = (host.clone(), format!("[::]:{PORT}"));
    let arguments = [&["--insecure", "--listen", &everywhere], next_backend(), arguments].concat();
    Daemon::start(move || host.confine(program()), &arguments).unwrap()
}

fn pair_on(network: &Routed, arguments: &[&str]) -> (Daemon, Daemon) {
    (daemon_on(&network.near, arguments), daemon_on(&network.far, arguments))
}

/// Runs `test` with the arguments of daemons that have the suite's usual key, or none, and then
/// with those of daemons that share a key of their own.
fn with_and_without_a_key(test: impl Fn(&[&str])) {
    test(&[]);
    test(&["--key-file", Daemon::key_file().unwrap().to_str().unwrap()]);
}

/// A daemon of `host` on these addresses alone.
fn daemon_at(host: &Namespace, addresses: &[&str]) -> Daemon {
    let listen = addresses.iter().flat_map(|&address| ["--listen", address]);
    let (host, arguments) = (host.clone(), listen.chain(["--insecure"]).collect::<Vec<_>>());
    Daemon::start(move || host.confine(amod()), &arguments).unwrap()
}

/// Replaces a host's firewall, in one step, by these rules, each with the name of its hook.
fn firewall(host: &Namespace, rules: &[(&str, &str)]) {
    let chain = |(index, (hook, rule)): (usize, &(&str, &str))| {
        format!("chain c{index} {{ type filter hook {hook} priority {index}; {rule}; }};")
    };
    let chains: String = rules.iter().enumerate().map(chain).collect();
    host.run(&format!("nft flush ruleset; table inet test {{ {chains} }}")).unwrap();
}

/// How many packets the one `counter` in a host's firewall has seen.
fn counted(host: &Namespace) -> u64 {
    let rules = host.run("nft list ruleset").unwrap();
    let mut words = rules.split_whitespace().skip_while(|&word| word != "packets");
    words.nth(1).unwrap().parse().unwrap()
}

/// Calls that are in flight for as long as a test needs, and must all be echoed.
struct Traffic {
    sender: Sender,
    echo: Echo,
    len: usize,
    started: u64,
    pending: VecDeque<(u64, amo::Pending<Vec<u8>>)>,
}

impl Traffic {
    const IN_FLIGHT: usize = 8;

    fn start(near: &Daemon, far: &Daemon, address: SocketAddr, len: usize) -> Self {
        let (echo, sender) = (Echo::at(far), sender(near, address));
        let mut this = Self { sender, echo, len, started: 0, pending: VecDeque::new() };
        this.advance(Self::IN_FLIGHT);
        this
    }

    /// Starts more calls, and waits for none.
    fn push(&mut self, calls: usize) {
        for _ in 0..calls {
            let call = self.sender.start_call(pattern(self.started, self.len));
            self.pending.push_back((self.started, call));
            self.started += 1;
        }
    }

    /// Waits for the oldest calls, with others in flight behind them.
    fn advance(&mut self, calls: usize) {
        for _ in 0..calls {
            self.push(Self::IN_FLIGHT.saturating_sub(self.pending.len()));
            self.settle_one();
        }
    }

    #[track_caller]
    fn until(&mut self, what: &str, mut holds: impl FnMut() -> bool) {
        until(what, || {
            self.advance(Self::IN_FLIGHT);
            holds()
        });
    }

    fn settle_one(&mut self) {
        let (seed, call) = self.pending.pop_front().unwrap();
        let is_echo = call.wait().map(|reply| reply == pattern(seed, self.len));
        assert_eq!(is_echo, Outcome::Done(true), "call {seed}");
    }

    /// Every call arrived once, in order and whole.
    fn finish(mut self) {
        (0..self.pending.len()).for_each(|_| self.settle_one());
        let sent = (0..self.started).map(|seed| pattern(seed, self.len));
        assert!(self.echo.finish().into_iter().eq(sent));
    }
}
