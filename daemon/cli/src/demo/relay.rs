//! The demo's bad network: a UDP relay on loopback that loses, duplicates and delays datagrams.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

const MAX_DELAY: Duration = Duration::from_micros(500);
/// How often the thread looks whether its relay has been dropped.
const IDLE_POLL_PERIOD: Duration = Duration::from_millis(20);
const SOCKET_BUFFER: usize = 4 << 20;

/// Stands between one daemon and the target that it sends to, until it is dropped.
pub(super) struct Relay {
    address: SocketAddr,
    _alive: Arc<()>,
}

impl Relay {
    /// Each datagram, either way, has `chance` of each fault.
    pub(super) fn start(target: SocketAddr, chance: f64) -> io::Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        socket.set_nonblocking(true)?;
        rustix::net::sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER)?;
        let this = Self { address: socket.local_addr()?, _alive: Arc::default() };
        let alive = Arc::downgrade(&this._alive);
        std::thread::Builder::new().spawn(move || forward(&socket, target, chance, &alive))?;
        Ok(this)
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }
}

/// What comes from the target goes to whoever last sent to it. A round reads one datagram and sends
/// all that are due, so no more wait here than can be read within `MAX_DELAY`.
fn forward(socket: &UdpSocket, target: SocketAddr, chance: f64, alive: &Weak<()>) {
    let (mut source, mut buffer) = (target, vec![0; 1 << 16]);
    // By the time that each is due, and then by a serial number.
    let (mut waiting, mut serial) = (BTreeMap::<(Instant, u64), _>::new(), 0);
    let happens = || fastrand::f64() < chance;
    while alive.strong_count() > 0 {
        if let Ok((len, from)) = socket.recv_from(&mut buffer) {
            source = if from == target { source } else { from };
            let to = if from == target { source } else { target };
            let copies = if happens() { 0 } else { 1 + usize::from(happens()) };
            for _ in 0..copies {
                let delay = MAX_DELAY.mul_f64(if happens() { fastrand::f64() } else { 0.0 });
                serial += 1;
                waiting.insert((Instant::now() + delay, serial), (to, buffer[..len].to_vec()));
            }
        } else {
            let due = waiting.first_key_value().map(|((due, _), _)| *due);
            let timeout =
                due.map_or(IDLE_POLL_PERIOD, |it| it.saturating_duration_since(Instant::now()));
            let _ = poll(
                &mut [PollFd::new(socket, PollFlags::IN)],
                Timespec::try_from(timeout).ok().as_ref(),
            );
        }
        while let Some(next) = waiting.first_entry().filter(|it| it.key().0 <= Instant::now()) {
            let (to, datagram) = next.remove();
            // A datagram that cannot be sent is one more loss.
            let _ = socket.send_to(&datagram, to);
        }
    }
}
