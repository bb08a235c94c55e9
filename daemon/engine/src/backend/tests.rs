//! Cases that a test of whole daemons cannot cause, or cannot observe.

use std::net::SocketAddr;
use std::os::fd::{AsFd, RawFd};

use amo_config::Config;

use super::*;

/// A kernel that fails every batch with this error, as one does under IPsec.
struct NoOffload(i32, Box<dyn Driver>);

impl Driver for NoOffload {
    fn name(&self) -> &'static str {
        "no offload"
    }

    fn exchange(
        &mut self,
        fds: &[RawFd],
        sends: &mut [Message],
        receives: &mut [Message],
        calls: &mut u64,
    ) -> io::Result<bool> {
        for send in sends {
            // On a socket with one address, only a batch has control data.
            match send.header.msg_controllen {
                0 => _ = self.1.exchange(fds, std::slice::from_mut(send), &mut [], calls)?,
                _ => send.result = -self.0,
            }
        }
        self.1.exchange(fds, &mut [], receives, calls)
    }
}

#[test]
fn a_batch_that_cannot_be_segmented_arrives_as_single_datagrams() {
    let peer = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    peer.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut config = Config::default();
    config.listen = vec!["127.0.0.1:0".parse().unwrap()];
    let (stride, len) = (100, 100 * MAX_SENDS + 1);
    let batch: Vec<u8> = (0..len).map(|place| (place % 251) as u8).collect();

    for errno in [libc::EIO, libc::EINVAL, libc::EMSGSIZE] {
        let sockets = bind(&config, 1).unwrap().sockets.remove(0);
        let mut network = Network::new(Backend::Epoll, sockets, peer.as_fd()).unwrap();
        network.driver = Box::new(NoOffload(errno, driver::open(Backend::Epoll).unwrap()));
        network.send_buffer().unwrap()[..len].copy_from_slice(&batch);
        network.send(Path::to(peer.local_addr().unwrap()), len, stride);
        let mut counters = Counters::default();
        network.exchange(&mut counters).unwrap();

        assert_eq!((counters.segmentation_failures, counters.send_errors_other), (1, 0));
        for datagram in batch.chunks(stride) {
            let mut buffer = [0; 200];
            let received = peer.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..received], datagram);
        }
    }
}

#[test]
fn a_busy_peer_gets_a_connected_socket_and_nobody_notices() {
    for listen in ["127.0.0.1:0", "0.0.0.0:0"] {
        let peers = [(); 2].map(|()| std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
        let doorbell = std::os::unix::net::UnixDatagram::unbound().unwrap();
        let mut config = Config::default();
        config.listen = vec![listen.parse().unwrap()];
        let mut bound = bind(&config, 1).unwrap();
        let here = SocketAddr::from(([127, 0, 0, 1], bound.addresses[0].port()));
        let mut network =
            Network::new(Backend::Auto, bound.sockets.remove(0), doorbell.as_fd()).unwrap();
        let counters = &mut Counters::default();
        let mut bounce = |network: &mut Network, peer: &std::net::UdpSocket| {
            let remote = peer.local_addr().unwrap();
            network.send_buffer().unwrap()[0] = 7;
            network.send(Path::to(remote), 1, 1);
            network.exchange(counters).unwrap();
            peer.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            assert_eq!(peer.recv_from(&mut [0; 9]).unwrap(), (1, here));
            peer.send_to(b"back", here).unwrap();
            network.sleep(Some(Duration::from_secs(60)), counters).unwrap();
            network.exchange(counters).unwrap();
            let (arrival, bytes, _) = network.take_received().next().unwrap();
            assert_eq!((arrival.path, &*bytes), (Path { remote, local: here }, &b"back"[..]));
        };
        (0..sockets::CONNECT_AFTER_SENDS + 9).for_each(|_| bounce(&mut network, &peers[0]));
        assert_eq!((network.sockets.len(), network.sends.last_socket()), (2, 1));
        bounce(&mut network, &peers[1]);

        // The peer's port closes, and the ICMP error for that closes the connected socket.
        let gone = peers[0].local_addr().unwrap();
        drop(peers);
        network.send(Path::to(gone), 1, 1);
        network.exchange(counters).unwrap();
        network.sleep(Some(CONNECTED_IDLE_TIMEOUT), counters).unwrap();
        (0..2).for_each(|_| _ = network.exchange(counters).unwrap());
        assert_eq!((network.sockets.len(), network.sockets.fds().len()), (1, 2));
    }
}
