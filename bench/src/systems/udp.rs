//! Bare UDP: the floor for anything that goes through the kernel's stack.

use std::net::UdpSocket;
use std::time::Instant;

use amo_bench_kit::{Client, Contact, End, Ends, Pattern, Take};
use anyhow::Result;

use super::socket::{Socket, spins};
use crate::case::Case;

pub(super) const ENDS: Ends = Ends { serve, connect };
const MAX_DATAGRAM: usize = 1472;

/// Bare UDP never retransmits, so it supports only cases in which nothing is lost.
pub(super) fn supports(Case { load, loss }: &Case) -> bool {
    load.pattern == Pattern::Call && load.senders == 1 && load.size <= MAX_DATAGRAM && *loss == 0.0
}

fn serve(end: End) -> Result<()> {
    let socket = Socket::new(UdpSocket::bind(end.here(0))?, spins(&end)?);
    let (port, client) = (socket.get_ref().local_addr()?.port(), end.setup.remote);
    let mut responder = end.ready(Contact::port(port))?;
    let mut buffer = [0; MAX_DATAGRAM];
    let (mut len, from) = loop {
        let (len, from) = socket.get_ref().recv_from(&mut buffer)?;
        if from.ip() == client {
            break (len, from);
        }
    };
    socket.get_ref().connect(from)?;
    loop {
        responder.answer(&buffer[..len]).map(|answer| socket.get_ref().send(answer)).transpose()?;
        len = socket.receive(&mut buffer, None)?.unwrap_or(0);
    }
}

struct UdpClient {
    socket: Socket<UdpSocket>,
    buffer: [u8; MAX_DATAGRAM],
}

fn connect(end: &mut End, contact: Contact) -> Result<Box<dyn Client>> {
    let socket = UdpSocket::bind(end.here(0))?;
    socket.connect(end.there(contact.port))?;
    Ok(Box::new(UdpClient { socket: Socket::new(socket, spins(end)?), buffer: [0; MAX_DATAGRAM] }))
}

impl Client for UdpClient {
    fn send(&mut self, _: usize, message: &[u8]) -> Result<()> {
        self.socket.get_ref().send(message)?;
        Ok(())
    }

    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()> {
        self.socket
            .receive(&mut self.buffer, until)?
            .into_iter()
            .for_each(|len| take(&self.buffer[..len]));
        Ok(())
    }
}
