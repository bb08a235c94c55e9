//! An rtnetlink socket, for requests to the kernel and for its notifications.
//!
//! Requests are built with `netlink-packet-route`, which also parses the fixed header of each
//! message that comes back. Its parsers of whole messages are not used, because they reject a
//! message if any one attribute is unexpected: a value that a newer kernel has made longer, or an
//! interface name that is not UTF-8. [`Attributes`] decodes only the attributes that are asked for.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{
    DoneBuffer, Emitable, NLA_HEADER_SIZE, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_ALIGNTO,
    NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NetlinkMessage, NlasIterator, parse_ip, parse_u32,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

/// The most bytes that the kernel puts in one datagram.
const MAX_DATAGRAM: usize = 1 << 15;
/// The most datagrams that one call of [`Netlink::read_notifications`] reads.
const MAX_NOTIFICATION_READS: usize = 1024;

/// Owns one rtnetlink socket and its receive buffer. Only `Kernel` uses it.
pub(super) struct Netlink {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    /// Opens a socket that is subscribed to these `RTNLGRP_*` groups.
    pub(super) fn open(groups: &[u32]) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(0, groups.iter().map(|group| 1 << (group - 1)).sum()))?;
        Ok(Self { socket, sequence: 0, buffer: vec![0; MAX_DATAGRAM] })
    }

    /// Requests one object, and returns the payload of the reply.
    pub(super) fn get(&mut self, request: RouteNetlinkMessage) -> io::Result<Vec<u8>> {
        let reply = self.request(request, NLM_F_ACK)?.pop();
        reply.ok_or_else(|| io::Error::from_raw_os_error(libc::ENODATA))
    }

    /// Requests every object of a kind, and returns the payload of each.
    pub(super) fn dump(&mut self, request: RouteNetlinkMessage) -> io::Result<Vec<Vec<u8>>> {
        self.request(request, NLM_F_DUMP)
    }

    fn request(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<Vec<u8>>> {
        self.send(request, flags)?;
        let mut replies = Vec::new();
        loop {
            // The kernel queues its reply during the send or the previous receive, so none waits.
            let len = self.receive()?;
            let is_reply = |it: &NetlinkBuffer<_>| it.sequence_number() == self.sequence;
            for message in messages(&self.buffer[..len]).filter(is_reply) {
                if !matches!(message.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                    replies.push(message.payload().into());
                    continue;
                }
                // Both kinds start with a code, which is a negated errno if the request failed.
                return match DoneBuffer::new_checked(message.payload()).map_or(0, |it| it.code()) {
                    0.. => Ok(replies),
                    code => Err(io::Error::from_raw_os_error(-code)),
                };
            }
        }
    }

    fn send(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut message = NetlinkMessage::from(request);
        message.header.flags = NLM_F_REQUEST | flags;
        message.header.sequence_number = self.sequence;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        loop {
            match self.socket.send(&bytes, 0) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                sent => return sent.map(drop),
            }
        }
    }

    fn receive(&mut self) -> io::Result<usize> {
        self.socket.recv(&mut &mut self.buffer[..], libc::MSG_DONTWAIT)
    }

    /// Passes the type and payload of the waiting notifications to `handle`, up to a limit. Returns
    /// `false` if the kernel has dropped any.
    pub(super) fn read_notifications(&mut self, mut handle: impl FnMut(u16, &[u8])) -> bool {
        let mut is_complete = true;
        for _ in 0..MAX_NOTIFICATION_READS {
            match self.receive() {
                Ok(len) => messages(&self.buffer[..len])
                    .for_each(|message| handle(message.message_type(), message.payload())),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(_) => is_complete = false,
            }
        }
        is_complete
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn messages(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        let len = (message.length() as usize).next_multiple_of(NLMSG_ALIGNTO.into());
        datagram = datagram.get(len..).unwrap_or_default();
        Some(message)
    })
}

/// The attributes of a message, not yet decoded.
#[derive(Clone, Copy)]
pub(super) struct Attributes<'a>(&'a [u8]);

impl<'a> Attributes<'a> {
    /// The attributes that follow `header` in `payload`.
    pub(super) fn after(header: &impl Emitable, payload: &'a [u8]) -> Self {
        Self(payload.get(header.buffer_len()..).unwrap_or_default())
    }

    /// The value of the first attribute of this kind.
    pub(super) fn bytes(self, kind: u16) -> Option<&'a [u8]> {
        let found = NlasIterator::new(self.0).flatten().find(|it| it.kind() == kind)?;
        let len = found.length().into();
        found.into_inner().get(NLA_HEADER_SIZE..len)
    }

    pub(super) fn nested(self, kind: u16) -> Option<Self> {
        self.bytes(kind).map(Self)
    }

    /// Ignores any bytes after the first four, as the kernel's own parser does.
    pub(super) fn u32(self, kind: u16) -> Option<u32> {
        parse_u32(self.bytes(kind)?.get(..size_of::<u32>())?).ok()
    }

    pub(super) fn ip(self, kind: u16) -> Option<IpAddr> {
        parse_ip(self.bytes(kind)?).ok()
    }
}
