//! A UDP relay on loopback that loses, duplicates and reorders datagrams.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// How many datagrams may be held back. More are lost.
const MAX_HELD: usize = 1 << 16;
const IDLE: Duration = Duration::from_millis(20);

/// What happens to each datagram, either way.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// The chance that it is lost.
    pub loss: f64,
    /// The chance that it goes twice.
    pub duplication: f64,
    /// The chance that a copy is held back for up to `jitter`.
    pub reordering: f64,
    /// The longest that a copy is held back.
    pub jitter: Duration,
    /// How long every copy takes.
    pub delay: Duration,
}

impl Faults {
    /// Loss, duplication and reordering, each with this chance.
    pub fn all(chance: f64) -> Self {
        Self {
            loss: chance,
            duplication: chance,
            reordering: chance,
            jitter: Duration::from_micros(500),
            delay: Duration::ZERO,
        }
    }
}

/// Which way a datagram goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    /// To the relay's target.
    Out,
    /// From it, to whoever last sent.
    Back,
}

type Filter = Box<dyn FnMut(Way, &mut Vec<u8>) -> bool + Send>;

/// A datagram, ordered by the time that it is due and then by its arrival.
type Held = (Instant, u64, Way, Vec<u8>);

struct Shared {
    faults: Faults,
    filter: Filter,
    /// The socket that faces the target.
    back: Arc<UdpSocket>,
    source: Option<SocketAddr>,
    held: BinaryHeap<Reverse<Held>>,
    arrivals: u64,
    random: fastrand::Rng,
    is_stopping: bool,
}

/// Stands between one daemon and the `target` that it sends to.
pub struct Relay {
    address: SocketAddr,
    shared: Arc<Mutex<Shared>>,
    thread: Option<JoinHandle<()>>,
}

fn socket() -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    socket.set_nonblocking(true)?;
    socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20)?;
    Ok(socket)
}

impl Relay {
    /// Starts it.
    pub fn start(target: SocketAddr, faults: Faults) -> io::Result<Self> {
        let front = socket()?;
        let shared = Arc::new(Mutex::new(Shared {
            faults,
            filter: Box::new(|_, _| true),
            back: Arc::new(socket()?),
            source: None,
            held: BinaryHeap::new(),
            arrivals: 0,
            random: fastrand::Rng::with_seed(1),
            is_stopping: false,
        }));
        let (address, state) = (front.local_addr()?, shared.clone());
        let thread = std::thread::Builder::new()
            .name("relay".into())
            .spawn(move || relay(&front, target, &state))?;
        Ok(Self { address, shared, thread: Some(thread) })
    }

    /// The address to send to in place of the target's.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Changes its faults.
    pub fn set_faults(&self, faults: Faults) {
        self.shared.lock().faults = faults;
    }

    /// Shows each datagram to `filter` first, which may change it, or return `false` to drop it.
    pub fn set_filter(&self, filter: impl FnMut(Way, &mut Vec<u8>) -> bool + Send + 'static) {
        self.shared.lock().filter = Box::new(filter);
    }

    /// Sends a datagram as if it had just arrived and met no fault.
    pub fn inject(&self, way: Way, datagram: &[u8]) {
        self.shared.lock().hold(Duration::ZERO, way, datagram);
    }

    /// Faces the target from another port, as a NAT that has lost its mapping would.
    pub fn change_port(&self) -> io::Result<()> {
        self.shared.lock().back = Arc::new(socket()?);
        Ok(())
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.lock().is_stopping = true;
        self.thread.take().map(JoinHandle::join);
    }
}

impl Shared {
    fn hold(&mut self, delay: Duration, way: Way, datagram: &[u8]) {
        self.arrivals += 1;
        if self.held.len() < MAX_HELD {
            self.held.push(Reverse((Instant::now() + delay, self.arrivals, way, datagram.into())));
        }
    }

    fn arrive(&mut self, way: Way, mut datagram: Vec<u8>) {
        let Faults { loss, duplication, reordering, jitter, delay } = self.faults;
        if !(self.filter)(way, &mut datagram) || self.random.f64() < loss {
            return;
        }
        for _ in 0..=u8::from(self.random.f64() < duplication) {
            let extra = if self.random.f64() < reordering {
                jitter.mul_f64(self.random.f64())
            } else {
                Duration::ZERO
            };
            self.hold(delay + extra, way, &datagram);
        }
    }
}

fn relay(front: &UdpSocket, target: SocketAddr, state: &Mutex<Shared>) {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let mut shared = state.lock();
        if shared.is_stopping {
            return;
        }
        let back = shared.back.clone();
        for (way, socket) in [(Way::Out, front), (Way::Back, &back)] {
            for _ in 0..64 {
                let Ok((len, from)) = socket.recv_from(&mut buffer) else { break };
                shared.source = if way == Way::Out { Some(from) } else { shared.source };
                shared.arrive(way, buffer[..len].into());
            }
        }
        let now = Instant::now();
        while shared.held.peek().is_some_and(|Reverse((due, ..))| *due <= now) {
            let _ = match (shared.held.pop(), shared.source) {
                (Some(Reverse((_, _, Way::Out, datagram))), _) => back.send_to(&datagram, target),
                (Some(Reverse((_, _, Way::Back, datagram))), Some(source)) => {
                    front.send_to(&datagram, source)
                }
                _ => continue,
            };
        }
        let pause = shared
            .held
            .peek()
            .map_or(IDLE, |Reverse((due, ..))| due.saturating_duration_since(Instant::now()));
        drop(shared);
        let mut sockets = [PollFd::new(front, PollFlags::IN), PollFd::new(&back, PollFlags::IN)];
        let _ = poll(&mut sockets, Timespec::try_from(pause.min(IDLE)).ok().as_ref());
    }
}
