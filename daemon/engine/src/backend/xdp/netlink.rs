//! Questions to the kernel about links, addresses, routes and neighbours, and its news of them.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::{Errno, retry_on_intr};
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

/// The length of `struct nlmsghdr`.
const HEADER: usize = 16;
/// The most that the kernel puts in one datagram.
const DATAGRAM: usize = 1 << 15;

pub(super) struct Netlink {
    fd: OwnedFd,
    sequence: u32,
    buffer: Vec<u8>,
}

/// The `N` bytes at `place`, or zeros if `bytes` ends before them.
pub(super) fn field<const N: usize>(bytes: &[u8], place: usize) -> [u8; N] {
    bytes.get(place..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

pub(super) fn number(bytes: &[u8], place: usize) -> u32 {
    u32::from_ne_bytes(field(bytes, place))
}

pub(super) fn ip(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// Splits `bytes` into aligned records, each of which starts with its own length.
fn records(mut bytes: &[u8], least: usize, len: fn(&[u8]) -> usize) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let record = bytes.get(..len(bytes)).filter(|record| record.len() >= least)?;
        bytes = bytes.get(record.len().next_multiple_of(4)..).unwrap_or_default();
        Some(record)
    })
}

/// Each message's type, sequence number and body.
fn messages(datagram: &[u8]) -> impl Iterator<Item = (u16, u32, &[u8])> {
    records(datagram, HEADER, |bytes| number(bytes, 0) as usize)
        .map(|it| (u16::from_ne_bytes(field(it, 4)), number(it, 8), &it[HEADER..]))
}

/// The value of an attribute, among those that follow the first `fixed` bytes of `body`.
pub(super) fn attribute(body: &[u8], fixed: usize, kind: u16) -> Option<&[u8]> {
    records(body.get(fixed..)?, 4, |bytes| u16::from_ne_bytes(field(bytes, 0)).into())
        .find(|it| u16::from_ne_bytes(field(it, 2)) & libc::NLA_TYPE_MASK as u16 == kind)
        .map(|it| &it[4..])
}

/// A request's body: its fixed part, and then attributes.
pub(super) struct Question(pub(super) Vec<u8>);

impl Question {
    pub(super) fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend([4 + value.len() as u16, kind].into_iter().flat_map(u16::to_ne_bytes));
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub(super) fn with_ip(self, kind: u16, ip: IpAddr) -> Self {
        match ip {
            IpAddr::V4(ip) => self.with(kind, &ip.octets()),
            IpAddr::V6(ip) => self.with(kind, &ip.octets()),
        }
    }
}

impl Netlink {
    /// It hears the news of these `RTNLGRP_*` groups.
    pub(super) fn open(groups: &[u32]) -> io::Result<Self> {
        let (family, kind) = (AddressFamily::NETLINK, SocketType::RAW);
        let fd = rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None)?;
        let groups = groups.iter().map(|group| 1 << (group - 1)).sum();
        rustix::net::bind(&fd, &SocketAddrNetlink::new(0, groups))?;
        Ok(Self { fd, sequence: 0, buffer: vec![0; DATAGRAM] })
    }

    /// The body of the one answer.
    pub(super) fn get(&mut self, kind: u16, question: Question) -> io::Result<Vec<u8>> {
        self.ask(kind, libc::NLM_F_ACK, question)?.pop().ok_or(Errno::NODATA.into())
    }

    /// The bodies of all that there is of a kind.
    pub(super) fn list(&mut self, kind: u16, question: Question) -> io::Result<Vec<Vec<u8>>> {
        self.ask(kind, libc::NLM_F_DUMP, question)
    }

    fn ask(&mut self, kind: u16, flags: i32, Question(body): Question) -> io::Result<Vec<Vec<u8>>> {
        self.sequence = self.sequence.wrapping_add(1);
        let request = [
            &((HEADER + body.len()) as u32).to_ne_bytes()[..],
            &kind.to_ne_bytes(),
            &((libc::NLM_F_REQUEST | flags) as u16).to_ne_bytes(),
            &self.sequence.to_ne_bytes(),
            &[0; 4],
            &body,
        ];
        retry_on_intr(|| rustix::net::send(&self.fd, &request.concat(), SendFlags::empty()))?;
        let mut answers = Vec::new();
        loop {
            // The kernel has answered by the time that the last call returned.
            let len = self.receive()?;
            for (kind, _, body) in messages(&self.buffer[..len]).filter(|it| it.1 == self.sequence)
            {
                match (i32::from(kind), number(body, 0) as i32) {
                    (libc::NLMSG_ERROR | libc::NLMSG_DONE, 0..) => return Ok(answers),
                    (libc::NLMSG_ERROR | libc::NLMSG_DONE, error) => {
                        return Err(io::Error::from_raw_os_error(-error));
                    }
                    _ => answers.push(body.into()),
                }
            }
        }
    }

    fn receive(&mut self) -> Result<usize, Errno> {
        Ok(rustix::net::recv(&self.fd, &mut self.buffer[..], RecvFlags::DONTWAIT)?.0)
    }

    /// Shows `heed` the type and body of some of the news that waits. Returns `false` if any was lost.
    pub(super) fn read_news(&mut self, mut heed: impl FnMut(u16, &[u8])) -> bool {
        const MOST: usize = 1024;
        let mut is_whole = true;
        for _ in 0..MOST {
            match self.receive() {
                Ok(len) => {
                    messages(&self.buffer[..len]).for_each(|(kind, _, body)| heed(kind, body))
                }
                Err(Errno::AGAIN) => break,
                Err(_) => is_whole = false,
            }
        }
        is_whole
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
