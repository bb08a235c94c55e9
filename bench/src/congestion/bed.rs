//! One path, with amo and TCP traffic on it.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amo_daemon::lab::{Daemon, Namespace, Routed, allowed_cpus};
use anyhow::{Context, Result, ensure};
use socket2::{Domain, Socket, Type};
use tempfile::TempPath;

use super::crew::{Crew, PATIENCE};
use super::line::Line;

const MTU: u32 = 1500;
const MESSAGE: usize = 8 << 10;
const SMALL_CALL: usize = 64;
const CALL_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Transport {
    Amo,
    Tcp,
}

/// What lies between the two hosts.
#[derive(Clone, Copy)]
pub(super) struct Path {
    pub(super) line: Line,
    /// Megabits a second, and the bytes that may queue for them.
    pub(super) bottleneck: Option<(u32, usize)>,
}

/// The bytes that a flow's receiving application has had.
pub(super) type Meter = Arc<AtomicU64>;
/// Makes one small call, and waits for its reply.
pub(super) type Caller = Box<dyn FnMut() -> Result<()>>;

/// Its parts end in the order of its fields.
pub(super) struct Bed {
    crew: Crew,
    /// The daemons of the near host: one for each bulk flow.
    nears: Vec<Daemon>,
    near_cpu: usize,
    far: Daemon,
    line: Crew,
    hosts: Routed,
    key: TempPath,
}

impl Bed {
    pub(super) fn new(path: Path) -> Result<Self> {
        let (hosts, line) = match path.line {
            Line::NONE => (Routed::new(MTU)?, Crew::default()),
            line => Routed::with_far_hop(MTU, |a, b, mtu| line.join(a, b, mtu))?,
        };
        path.bottleneck.map_or(Ok(()), |(megabits, queue)| hosts.narrow(megabits, queue))?;
        let key = Daemon::key_file()?;
        // The far daemon has the last processor, and the near ones the first, so as not to starve it.
        let allowed = allowed_cpus()?;
        let (near_cpu, far_cpu) = (allowed[0], allowed[allowed.len() - 1]);
        let far = daemon(&hosts.far, &key, far_cpu)?;
        Ok(Self { crew: Crew::default(), nears: Vec::new(), near_cpu, far, line, hosts, key })
    }

    /// Starts `count` flows at once, each of which sends as fast as it can.
    pub(super) fn bulk(&mut self, transport: Transport, count: usize) -> Result<Vec<Meter>> {
        let meters: Vec<Meter> = (0..count).map(|_| Meter::default()).collect();
        match transport {
            Transport::Amo => self.amo_bulk(meters.clone())?,
            Transport::Tcp => meters.iter().try_for_each(|meter| self.tcp_bulk(meter.clone()))?,
        }
        Ok(meters)
    }

    fn amo_bulk(&mut self, meters: Vec<Meter>) -> Result<()> {
        let (listener, count) = (self.far.options().listen("bulk")?, meters.len());
        self.crew.repeat(move || {
            if let Some(message) = listener.recv_timeout(PATIENCE)? {
                meters[usize::from(message[0])].fetch_add(message.len() as u64, Relaxed);
                message.ack();
            }
            Ok(())
        });
        let nears = (0..count).map(|_| daemon(&self.hosts.near, &self.key, self.near_cpu));
        self.nears = nears.collect::<Result<_>>()?;
        for flow in 0..count {
            let sender = self.sender(flow, "bulk")?;
            let (message, mut pending) = (vec![u8::try_from(flow)?; MESSAGE], VecDeque::new());
            self.crew.repeat(move || {
                while let Ok(started) = sender.try_send(&message) {
                    pending.push_back(started);
                }
                let mut wait = PATIENCE;
                while let Some(outcome) = pending.front_mut().and_then(|it| it.wait_timeout(wait)) {
                    outcome.into_result()?;
                    pending.pop_front();
                    wait = Duration::ZERO;
                }
                Ok(())
            });
        }
        Ok(())
    }

    fn sender(&self, flow: usize, service: &str) -> Result<amo::Sender> {
        let near = self.nears.get(flow).context("there is no such flow")?;
        let address = SocketAddr::from((Routed::FAR, self.far.address().port()));
        Ok(near
            .options()
            .spin(Duration::ZERO)
            .connect()?
            .sender(&format!("{address}/{service}"))?)
    }

    fn tcp_bulk(&mut self, meter: Meter) -> Result<()> {
        let (mut near, mut far) = self.connection()?;
        let (message, mut buffer) = (vec![0; MESSAGE], vec![0; 1 << 16]);
        self.crew.repeat(move || patiently(near.write(&message)).map(drop));
        self.crew.repeat(move || {
            meter.fetch_add(patiently(far.read(&mut buffer))? as u64, Relaxed);
            Ok(())
        });
        Ok(())
    }

    /// Both ends of a TCP connection that uses CUBIC.
    fn connection(&self) -> Result<(TcpStream, TcpStream)> {
        let socket = || {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
            socket.set_tcp_congestion(b"cubic")?;
            socket.set_tcp_nodelay(true)?;
            Ok(socket)
        };
        let (near, far) = (self.hosts.near.within(socket)?, self.hosts.far.within(socket)?);
        far.bind(&SocketAddr::from((Routed::FAR, 0)).into())?;
        far.listen(1)?;
        near.connect(&far.local_addr()?)?;
        let ends = (TcpStream::from(near), TcpListener::from(far).accept()?.0);
        ends.0.set_write_timeout(Some(PATIENCE))?;
        ends.0.set_read_timeout(Some(CALL_WAIT))?;
        ends.1.set_read_timeout(Some(PATIENCE))?;
        Ok(ends)
    }

    /// amo's calls share the first bulk flow's daemon and link. TCP's have a connection to themselves.
    pub(super) fn caller(&mut self, transport: Transport) -> Result<Caller> {
        let mut bytes = [0; SMALL_CALL];
        if transport == Transport::Tcp {
            let (mut near, mut far) = self.connection()?;
            self.crew.repeat(move || {
                let len = patiently(far.read(&mut bytes))?;
                Ok(far.write_all(&bytes[..len])?)
            });
            return Ok(Box::new(move || {
                near.write_all(&bytes)?;
                Ok(near.read_exact(&mut bytes)?)
            }));
        }
        let listener = self.far.options().listen("echo")?;
        self.crew.repeat(move || {
            listener.recv_timeout(PATIENCE)?.into_iter().for_each(|call| call.reply(bytes));
            Ok(())
        });
        let sender = self.sender(0, "echo")?.with_timeout(CALL_WAIT);
        Ok(Box::new(move || {
            ensure!(sender.call(bytes).into_result()? == bytes, "a reply is wrong");
            Ok(())
        }))
    }

    /// Fails if any traffic did.
    pub(super) fn finish(mut self) -> Result<()> {
        self.crew.finish().and(self.line.finish())
    }
}

/// A hundred may share a processor, so it does not spin.
fn daemon(host: &Namespace, key: &TempPath, cpu: usize) -> Result<Daemon> {
    let (host, program) = (host.clone(), std::env::current_exe()?);
    let command = move || {
        let mut command = host.command(&program);
        command.arg("amod");
        command
    };
    let key = format!("--key-file={}", key.display());
    let cpus = format!("--set=cpus=[{cpu}]");
    Daemon::start(command, &[&key, "--listen", "0.0.0.0:0", &cpus, "--set=spin=0s"])
}

/// A read or write that has timed out has moved no bytes.
fn patiently(moved: std::io::Result<usize>) -> Result<usize> {
    match moved {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(0)
        }
        moved => Ok(moved?),
    }
}
