//! Bare TCP with `TCP_NODELAY`. Both ends know the size of a message, so there is no framing.

use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Instant;

use amo_bench_kit::{Client, Contact, End, Ends, Frames, Pattern, Take};
use anyhow::{Result, ensure};
use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::{SendFlags, send, sockopt};

use super::socket::{Socket, spins};

/// One write for each message.
pub(super) const ENDS: Ends = Ends { serve, connect: |end, to| connect(end, to, false) };
/// One write for each batch of a stream.
pub(super) const BATCHING: Ends = Ends { serve, connect: |end, to| connect(end, to, true) };

/// Returns whether the connection is still open.
fn fill(socket: &Socket<TcpStream>, frames: &mut Frames, until: Option<Instant>) -> Result<bool> {
    let read = socket.receive(frames.room(), until)?;
    frames.advance(read.unwrap_or(0));
    Ok(read != Some(0))
}

fn serve(end: End) -> Result<()> {
    let listener = TcpListener::bind(end.here(0))?;
    sockopt::set_tcp_nodelay(&listener, true)?;
    let (load, client, spins) = (end.load(), end.setup.remote, spins(&end)?);
    let port = listener.local_addr()?.port();
    let mut responder = end.ready(Contact::port(port))?;
    let (mut frames, mut answers) = (Frames::new(load.size), Vec::new());
    loop {
        let (stream, from) = listener.accept()?;
        let socket = Socket::new(stream, spins);
        while from.ip() == client && fill(&socket, &mut frames, None)? {
            frames.answer(&mut responder, &mut answers);
            socket.get_ref().write_all(&answers)?;
            // The server closes first, so that TIME_WAIT does not use up the client's ports.
            if load.pattern == Pattern::Connect && !answers.is_empty() {
                break;
            }
        }
    }
}

struct TcpClient {
    server: SocketAddr,
    socket: Socket<TcpStream>,
    frames: Frames,
    /// The buffer in which a batch is joined for one write. `None` if each message is written
    /// alone.
    batch_buffer: Option<Vec<u8>>,
}

fn dial(server: SocketAddr) -> Result<TcpStream> {
    let stream = TcpStream::connect(server)?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

fn connect(end: &mut End, contact: Contact, batches: bool) -> Result<Box<dyn Client>> {
    let server = end.there(contact.port);
    let socket = Socket::new(dial(server)?, spins(end)?);
    let frames = Frames::new(end.load().answer_size());
    Ok(Box::new(TcpClient { server, socket, frames, batch_buffer: batches.then(Vec::new) }))
}

impl TcpClient {
    fn fill(&mut self, until: Option<Instant>) -> Result<()> {
        ensure!(fill(&self.socket, &mut self.frames, until)?, "the server closed the connection");
        Ok(())
    }
}

impl Client for TcpClient {
    /// Reads answers while the socket is full, since the server may be blocked in a write too.
    fn send(&mut self, _: usize, mut message: &[u8]) -> Result<()> {
        while !message.is_empty() {
            match send(self.socket.get_ref(), message, SendFlags::DONTWAIT) {
                Err(Errno::AGAIN) => {
                    self.socket.poll(PollFlags::IN | PollFlags::OUT, None)?;
                    self.fill(Some(Instant::now()))?;
                }
                sent => message = &message[sent?..],
            }
        }
        Ok(())
    }

    fn send_batch(&mut self, _: usize, messages: &[Vec<u8>]) -> Result<()> {
        let Some(mut batch_buffer) = self.batch_buffer.take() else {
            return messages.iter().try_for_each(|message| self.send(0, message));
        };
        batch_buffer.clear();
        messages.iter().for_each(|message| batch_buffer.extend_from_slice(message));
        self.send(0, &batch_buffer)?;
        self.batch_buffer = Some(batch_buffer);
        Ok(())
    }

    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()> {
        if !self.frames.has_one() {
            self.fill(until)?;
        }
        self.frames.drain(take);
        Ok(())
    }

    fn renew(&mut self, _: usize) -> Result<()> {
        self.socket.replace(dial(self.server)?);
        Ok(())
    }
}
