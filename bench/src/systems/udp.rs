//! Bare UDP: the floor for anything that goes through the kernel's stack.

use std::net::UdpSocket;
use std::time::Instant;

use amo_bench_kit::{Client, Contact, End, Ends, Pattern, Take};
use anyhow::Result;

use super::socket::{Socket, spins};
use crate::plan::Case;

pub(super) const ENDS: Ends = Ends { serve, connect };
const MAX_DATAGRAM: usize = 1472;

/// It repeats nothing, so it carries only what is never lost.
pub(super) fn carries(Case { load, loss }: &Case) -> bool {
    load.pattern == Pattern::Call && load.senders == 1 && load.size <= MAX_DATAGRAM && *loss == 0.0
}

fn serve(end: End) -> Result<()> {
    let socket = Socket { inner: UdpSocket::bind(end.here(0))?, spins: spins(&end)? };
    let (port, client) = (socket.inner.local_addr()?.port(), end.setup.remote);
    let mut responder = end.ready(Contact::port(port))?;
    let mut buffer = [0; MAX_DATAGRAM];
    let (mut len, from) = loop {
        let (len, from) = socket.inner.recv_from(&mut buffer)?;
        if from.ip() == client {
            break (len, from);
        }
    };
    socket.inner.connect(from)?;
    loop {
        responder.answer(&buffer[..len]).map(|answer| socket.inner.send(answer)).transpose()?;
        len = socket.receive(&mut buffer, None)?.unwrap_or(0);
    }
}

struct Udp(Socket<UdpSocket>, [u8; MAX_DATAGRAM]);

fn connect(end: &mut End, contact: Contact) -> Result<Box<dyn Client>> {
    let socket = UdpSocket::bind(end.here(0))?;
    socket.connect(end.there(contact.port))?;
    Ok(Box::new(Udp(Socket { inner: socket, spins: spins(end)? }, [0; MAX_DATAGRAM])))
}

impl Client for Udp {
    fn send(&mut self, _: usize, message: &[u8]) -> Result<()> {
        self.0.inner.send(message)?;
        Ok(())
    }

    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()> {
        self.0.receive(&mut self.1, until)?.into_iter().for_each(|len| take(&self.1[..len]));
        Ok(())
    }
}
