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
const MAX_POLL_WAIT: Duration = Duration::from_millis(20);

/// What happens to each datagram, in either direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// The chance that a datagram is lost.
    pub loss: f64,
    /// The chance that a datagram is sent twice.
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

/// The direction in which a datagram goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direction {
    /// To the relay's target.
    Out,
    /// From the target, to the address that last sent to the relay.
    Back,
}

type Filter = Box<dyn FnMut(Direction, &mut Vec<u8>) -> bool + Send>;

/// A datagram, ordered by the time that it is due and then by its arrival.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Held {
    due: Instant,
    arrival: u64,
    direction: Direction,
    datagram: Vec<u8>,
}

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

/// Stands between one daemon and the `target` that it sends to. It owns a thread, which stops when
/// this is dropped.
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
    /// Starts a relay to `target`.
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

    /// Changes the faults for the datagrams that arrive from now on.
    pub fn set_faults(&self, faults: Faults) {
        self.shared.lock().faults = faults;
    }

    /// Shows each datagram to `filter` first, which may change it, or return `false` to drop it.
    pub fn set_filter(&self, filter: impl FnMut(Direction, &mut Vec<u8>) -> bool + Send + 'static) {
        self.shared.lock().filter = Box::new(filter);
    }

    /// Sends a datagram as if it had just arrived and met no fault.
    pub fn inject(&self, direction: Direction, datagram: &[u8]) {
        self.shared.lock().hold(Duration::ZERO, direction, datagram);
    }

    /// Sends to the target from another port, as a NAT that has lost its mapping would.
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
    fn hold(&mut self, delay: Duration, direction: Direction, datagram: &[u8]) {
        self.arrivals += 1;
        if self.held.len() < MAX_HELD {
            let (due, arrival) = (Instant::now() + delay, self.arrivals);
            self.held.push(Reverse(Held { due, arrival, direction, datagram: datagram.into() }));
        }
    }

    fn arrive(&mut self, direction: Direction, mut datagram: Vec<u8>) {
        let Faults { loss, duplication, reordering, jitter, delay } = self.faults;
        if !(self.filter)(direction, &mut datagram) || self.random.f64() < loss {
            return;
        }
        for _ in 0..=u8::from(self.random.f64() < duplication) {
            let extra = if self.random.f64() < reordering {
                jitter.mul_f64(self.random.f64())
            } else {
                Duration::ZERO
            };
            self.hold(delay + extra, direction, &datagram);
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
        for (direction, socket) in [(Direction::Out, front), (Direction::Back, &back)] {
            for _ in 0..64 {
                let Ok((len, from)) = socket.recv_from(&mut buffer) else { break };
                shared.source =
                    if direction == Direction::Out { Some(from) } else { shared.source };
                shared.arrive(direction, buffer[..len].into());
            }
        }
        let now = Instant::now();
        while shared.held.peek().is_some_and(|Reverse(held)| held.due <= now) {
            let _ = match (shared.held.pop(), shared.source) {
                (Some(Reverse(Held { direction: Direction::Out, datagram, .. })), _) => {
                    back.send_to(&datagram, target)
                }
                (
                    Some(Reverse(Held { direction: Direction::Back, datagram, .. })),
                    Some(source),
                ) => front.send_to(&datagram, source),
                _ => continue,
            };
        }
        let pause = shared.held.peek().map_or(MAX_POLL_WAIT, |Reverse(held)| {
            held.due.saturating_duration_since(Instant::now())
        });
        drop(shared);
        let mut sockets = [PollFd::new(front, PollFlags::IN), PollFd::new(&back, PollFlags::IN)];
        let _ = poll(&mut sockets, Timespec::try_from(pause.min(MAX_POLL_WAIT)).ok().as_ref());
    }
}
