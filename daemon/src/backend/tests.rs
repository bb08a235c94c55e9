//! Failures of segmentation offload that no interface of a test can be made to give.

use std::os::fd::AsFd;

use amo_config::Config;

use super::*;

/// A kernel that fails every batch with this error, as one does under IPsec.
struct NoOffload(i32, epoll::Epoll);

impl Driver for NoOffload {
    fn name(&self) -> &'static str {
        "no offload"
    }

    fn exchange(
        &mut self,
        fds: &[RawFd],
        sends: &mut [Message],
        receives: &mut [Message],
    ) -> io::Result<bool> {
        for send in sends {
            // On a socket with one address, only a batch has control data.
            match send.header.msg_controllen {
                0 => _ = self.1.exchange(fds, std::slice::from_mut(send), &mut [])?,
                _ => send.result = -self.0,
            }
        }
        self.1.exchange(fds, &mut [], receives)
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
        network.driver = Box::new(NoOffload(errno, epoll::Epoll::default()));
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
