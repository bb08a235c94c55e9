//! Network namespaces that leave nothing behind.
//!
//! They have no name. The kernel takes one down, with its interfaces and rules, once the last
//! descriptor, socket and process in it is gone, even if the process that made it was killed.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

const CARRIER_TIMEOUT: Duration = Duration::from_secs(30);

/// A handle that keeps a network namespace alive. A clone refers to the same namespace.
#[derive(Clone, Debug)]
pub struct Namespace(Arc<File>);

/// One end of a link between two namespaces.
#[derive(Clone, Copy)]
pub struct LinkEnd<'a> {
    /// The namespace that this end is in.
    pub namespace: &'a Namespace,
    /// The interface's name there.
    pub interface: &'a str,
    /// The interface's addresses, such as `10.0.0.1/24`.
    pub addresses: &'a [&'a str],
}

impl<'a> LinkEnd<'a> {
    /// Describes an end. Nothing is made until it is joined to another.
    pub fn new(namespace: &'a Namespace, interface: &'a str, addresses: &'a [&'a str]) -> Self {
        Self { namespace, interface, addresses }
    }
}

impl Namespace {
    /// Makes a namespace, with its loopback up.
    pub fn new() -> Result<Self> {
        let file = on_a_thread(|| {
            // SAFETY: the thread keeps sharing its descriptors; only its network changes.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }?;
            // An IPv6 address is then usable at once. Without IPv6 there is no such file.
            let _ = fs::write("/proc/sys/net/ipv6/conf/default/accept_dad", "0");
            File::open("/proc/thread-self/ns/net")
        });
        let file =
            file.context("cannot make a network namespace; run as root, or `unshare -Ur`")?;
        let this = Self(Arc::new(file));
        this.run("ip link set lo up")?;
        Ok(this)
    }

    /// Moves this thread in permanently, with the threads and processes that it starts from now on.
    pub fn enter(&self) -> io::Result<()> {
        Ok(move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network))?)
    }

    /// Runs `body` on a thread inside. A socket that it returns stays inside, wherever it is used.
    /// A [`Process`](super::Process) would die with the thread: start one by [`Self::command`].
    pub fn within<T: Send>(&self, body: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        on_a_thread(|| self.enter().and_then(|()| body()))
    }

    /// Makes `command` run inside.
    pub fn confine(&self, mut command: Command) -> Command {
        let this = self.clone();
        // SAFETY: the closure makes one system call, which is safe between fork and exec.
        unsafe { command.pre_exec(move || this.enter()) };
        command
    }

    /// A command that will run inside.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.confine(Command::new(program))
    }

    /// Runs a line of `ip`, `tc` or `nft` inside, and returns what it printed. The line is split at
    /// white space; no shell sees it.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        let output = self.command(words.next().unwrap_or_default()).args(words).output();
        let output = output
            .with_context(|| format!("cannot run `{line}`; install iproute2 and nftables"))?;
        let stderr = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "`{line}` failed: {}", stderr.trim());
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }

    /// Changes a setting of this namespace alone, such as `ipv4/ip_forward`.
    pub fn set(&self, setting: &str, value: &str) -> Result<()> {
        self.within(|| fs::write(format!("/proc/sys/net/{setting}"), value))
            .with_context(|| format!("cannot set {setting} in a namespace"))
    }

    /// Gives an interface its addresses and its MTU, and brings it up.
    pub fn bring_up(&self, interface: &str, addresses: &[&str], mtu: u32) -> Result<()> {
        self.run(&format!("ip link set {interface} mtu {mtu} up"))?;
        for address in addresses {
            self.run(&format!("ip address add {address} dev {interface}"))?;
        }
        Ok(())
    }

    /// Joins two namespaces by a veth pair, and waits until it carries packets.
    pub fn join(a: LinkEnd<'_>, b: LinkEnd<'_>, mtu: u32) -> Result<()> {
        Self::join_with_queues(a, b, mtu, 1)
    }

    /// Like [`Namespace::join`], with this many receive and transmit queues at each end.
    pub fn join_with_queues(a: LinkEnd<'_>, b: LinkEnd<'_>, mtu: u32, queues: u32) -> Result<()> {
        let queues = format!("numtxqueues {queues} numrxqueues {queues}");
        // The kernel may take a second to notice the carrier of ends that have the same index.
        static INDEX: AtomicU32 = AtomicU32::new(100);
        let [here, there] = [(); 2].map(|()| INDEX.fetch_add(1, Relaxed));
        let peer = format!("/proc/{}/fd/{}", std::process::id(), b.namespace.0.as_raw_fd());
        a.namespace.run(&format!(
            "ip link add {} index {here} {queues} type veth \
             peer name {} index {there} {queues} netns {peer}",
            a.interface, b.interface
        ))?;
        for LinkEnd { namespace, interface, addresses } in [a, b] {
            namespace.bring_up(interface, addresses, mtu)?;
        }
        let deadline = Instant::now() + CARRIER_TIMEOUT;
        for LinkEnd { namespace, interface, .. } in [a, b] {
            while !namespace.run(&format!("ip link show {interface}"))?.contains("state UP") {
                ensure!(Instant::now() < deadline, "{interface} did not come up");
            }
        }
        Ok(())
    }
}

fn on_a_thread<T: Send>(body: impl FnOnce() -> T + Send) -> T {
    let ended = std::thread::scope(|scope| scope.spawn(body).join());
    ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
