//! A delay line: two tun devices and a thread that carries packets between them, late or not at
//! all.
//!
//! It works below the transport, so TCP and amo meet the same path.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::time::{Duration, Instant};

use amo_rig::LinkEnd;
use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::workers::{MAX_STEP_TIME, Workers};

/// How many packets the line can hold. Further packets are dropped.
const MAX_QUEUED: usize = 1 << 16;
/// How much later than the rest a reordered packet comes.
const REORDER_DELAY: Duration = Duration::from_millis(5);

/// What the line does to packets, either way.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct DelayLine {
    pub(super) rtt: Duration,
    /// The probability that a packet is dropped.
    pub(super) loss: f64,
    /// The probability that a packet is overtaken by later ones.
    pub(super) reordering: f64,
}

impl DelayLine {
    /// No line at all.
    pub(super) const NONE: Self = Self::clean(0);

    pub(super) const fn clean(millis: u64) -> Self {
        Self { rtt: Duration::from_millis(millis), loss: 0.0, reordering: 0.0 }
    }

    /// Joins two hosts. The line carries packets until the returned workers are dropped.
    pub(super) fn join(self, a: LinkEnd<'_>, b: LinkEnd<'_>, mtu: u32) -> Result<Workers> {
        let ends = [device(a, mtu)?, device(b, mtu)?];
        let mut workers = Workers::default();
        // The key is the time that a packet is due, then its order of arrival. The value is the
        // index of the device to write to, and the packet.
        let mut queue = BTreeMap::<(Instant, u64), (usize, Vec<u8>)>::new();
        let (mut random, mut buffer) = (fastrand::Rng::new(), vec![0; mtu as usize]);
        let mut arrivals = 0;
        workers.repeat(move || {
            for (from, mut end) in ends.iter().enumerate() {
                while let Ok(len) = end.read(&mut buffer) {
                    let extra = REORDER_DELAY * u32::from(random.f64() < self.reordering);
                    let due = Instant::now() + self.rtt / 2 + extra;
                    arrivals += 1;
                    if random.f64() >= self.loss && queue.len() < MAX_QUEUED {
                        queue.insert((due, arrivals), (1 - from, buffer[..len].to_vec()));
                    }
                }
            }
            let now = Instant::now();
            while let Some(first) = queue.first_entry().filter(|first| first.key().0 <= now) {
                let (to, packet) = first.remove();
                (&ends[to]).write_all(&packet)?;
            }
            let due = queue.first_key_value().map(|((due, _), _)| *due);
            let pause =
                due.map_or(MAX_STEP_TIME, |due| due.saturating_duration_since(Instant::now()));
            let mut fds = ends.each_ref().map(|end| PollFd::new(end, PollFlags::IN));
            let _ = poll(&mut fds, Some(&Timespec::try_from(pause)?));
            Ok(())
        });
        Ok(workers)
    }
}

fn device(
    LinkEnd { namespace, interface: name, addresses }: LinkEnd<'_>,
    mtu: u32,
) -> Result<File> {
    let file = namespace.within(|| open_tun(name)).context("cannot make a tun device")?;
    // The line's thread may be kept waiting, and that must not lose packets.
    namespace.run(&format!("ip link set {name} txqueuelen 10000"))?;
    namespace.bring_up(name, addresses, mtu)?;
    Ok(file)
}

fn open_tun(name: &str) -> io::Result<File> {
    let file = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")?;
    let mut request = libc::ifreq {
        ifr_name: std::array::from_fn(|index| {
            name.as_bytes().get(index).copied().unwrap_or(0) as _
        }),
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_flags: (libc::IFF_TUN | libc::IFF_NO_PI) as _,
        },
    };
    // SAFETY: this request takes an `ifreq`, which outlives the call.
    match unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) } {
        0 => Ok(file),
        _ => Err(io::Error::last_os_error()),
    }
}
