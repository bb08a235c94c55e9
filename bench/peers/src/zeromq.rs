//! ZeroMQ over TCP: a DEALER at each end, which pipelines and has no envelope.

use std::os::fd::BorrowedFd;
use std::time::Instant;

use amo_bench_kit::{Client, Contact, End, Ends, Take};
use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, poll};
use zmq::{Message, Socket};

pub const ENDS: Ends = Ends { serve, connect };

fn dealer(end: &End) -> Result<Socket> {
    let socket = zmq::Context::new().socket(zmq::DEALER)?;
    // The harness bounds what is in flight.
    socket.set_sndhwm(0)?;
    socket.set_rcvhwm(0)?;
    socket.set_ipv6(end.setup.local.is_ipv6())?;
    Ok(socket)
}

fn serve(end: End) -> Result<()> {
    let socket = dealer(&end)?;
    socket.bind(&format!("tcp://{}", end.here(0)))?;
    let bound = socket.get_last_endpoint()?.unwrap_or_default();
    let port = bound.rsplit_once(':').context("ZeroMQ names no port")?.1.parse()?;
    let (mut responder, mut message) = (end.ready(Contact::port(port))?, Message::new());
    loop {
        socket.recv(&mut message, 0)?;
        responder.answer(&message).map(|answer| socket.send(answer, 0)).transpose()?;
    }
}

struct ZeroMq {
    socket: Socket,
    answer: Message,
}

fn connect(end: &mut End, contact: Contact) -> Result<Box<dyn Client>> {
    let socket = dealer(end)?;
    socket.connect(&format!("tcp://{}", end.there(contact.port)))?;
    Ok(Box::new(ZeroMq { socket, answer: Message::new() }))
}

impl ZeroMq {
    /// Returns whether there was an answer.
    fn take_one(&mut self, flags: i32, take: Take<'_>) -> Result<bool> {
        match self.socket.recv(&mut self.answer, flags) {
            Err(zmq::Error::EAGAIN) => Ok(false),
            received => Ok(received.map(|()| take(&self.answer)).map(|()| true)?),
        }
    }

    /// ZeroMQ's own timeouts are in milliseconds.
    fn sleep(&self, until: Instant) -> Result<()> {
        let left = until.saturating_duration_since(Instant::now());
        if !left.is_zero() {
            // SAFETY: the socket keeps its descriptor open for as long as it lives.
            let news = unsafe { BorrowedFd::borrow_raw(self.socket.get_fd()?) };
            poll(&mut [PollFd::new(&news, PollFlags::IN)], Some(&left.try_into()?))?;
        }
        Ok(())
    }
}

impl Client for ZeroMq {
    fn send(&mut self, _: usize, message: &[u8]) -> Result<()> {
        Ok(self.socket.send(message, 0)?)
    }

    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()> {
        if !self.take_one(if until.is_some() { zmq::DONTWAIT } else { 0 }, take)? {
            until.map(|until| self.sleep(until)).transpose()?;
        }
        while self.take_one(zmq::DONTWAIT, take)? {}
        Ok(())
    }

    fn call(&mut self, message: &[u8], take: Take<'_>) -> Result<()> {
        self.send(0, message)?;
        self.take_one(0, take).map(drop)
    }
}
