//! One path, with amo and TCP traffic on it.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use amo_rig::{Daemon, Namespace, Routed, allowed_cpus};
use anyhow::{Context, Result, ensure};
use socket2::{Domain, Socket, Type};
use tempfile::TempPath;

use super::delay_line::DelayLine;
use super::workers::{MAX_STEP_TIME, Workers};

const MTU: u32 = 1500;
const BULK_MESSAGE_LEN: usize = 8 << 10;
const CALL_LEN: usize = 64;
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Transport {
    Amo,
    Tcp,
}

/// What lies between the two hosts.
#[derive(Clone, Copy)]
pub(super) struct Path {
    pub(super) line: DelayLine,
    pub(super) bottleneck: Option<Bottleneck>,
}

#[derive(Clone, Copy)]
pub(super) struct Bottleneck {
    pub(super) megabits_per_second: u32,
    pub(super) queue_bytes: usize,
}

/// The bytes that a flow's receiving application has had.
pub(super) type ByteCounter = Arc<AtomicU64>;
/// Makes one small call, and waits for its reply.
pub(super) type Caller = Box<dyn FnMut() -> Result<()>>;

/// Owns the hosts, daemons and traffic threads of one measurement. The order of the fields matters:
/// they are dropped from first to last.
pub(super) struct Testbed {
    workers: Workers,
    /// The daemons of the near host: one for each bulk flow.
    near_daemons: Vec<Daemon>,
    near_cpu: usize,
    far: Daemon,
    line: Workers,
    hosts: Routed,
    key: TempPath,
}

impl Testbed {
    pub(super) fn new(path: Path) -> Result<Self> {
        let (hosts, line) = match path.line {
            DelayLine::NONE => (Routed::new(MTU)?, Workers::default()),
            line => Routed::with_far_hop(MTU, |a, b, mtu| line.join(a, b, mtu))?,
        };
        path.bottleneck
            .map_or(Ok(()), |it| hosts.limit_rate(it.megabits_per_second, it.queue_bytes))?;
        let key = Daemon::key_file()?;
        // The near daemons share the first processor, so that they cannot starve the far one, which
        // has the last.
        let allowed = allowed_cpus()?;
        let (near_cpu, far_cpu) = (allowed[0], allowed[allowed.len() - 1]);
        let far = daemon(&hosts.far, &key, far_cpu)?;
        Ok(Self {
            workers: Workers::default(),
            near_daemons: Vec::new(),
            near_cpu,
            far,
            line,
            hosts,
            key,
        })
    }

    /// Starts `count` flows at once, each of which sends as fast as it can.
    pub(super) fn bulk(&mut self, transport: Transport, count: usize) -> Result<Vec<ByteCounter>> {
        let counters: Vec<ByteCounter> = (0..count).map(|_| ByteCounter::default()).collect();
        match transport {
            Transport::Amo => self.amo_bulk(counters.clone())?,
            Transport::Tcp => {
                counters.iter().try_for_each(|counter| self.tcp_bulk(counter.clone()))?
            }
        }
        Ok(counters)
    }

    fn amo_bulk(&mut self, counters: Vec<ByteCounter>) -> Result<()> {
        let (listener, count) = (self.far.options().listen("bulk")?, counters.len());
        self.workers.repeat(move || {
            if let Some(message) = listener.recv_timeout(MAX_STEP_TIME)? {
                counters[usize::from(message[0])].fetch_add(message.len() as u64, Relaxed);
                message.ack();
            }
            Ok(())
        });
        let near_daemons = (0..count).map(|_| daemon(&self.hosts.near, &self.key, self.near_cpu));
        self.near_daemons = near_daemons.collect::<Result<_>>()?;
        for flow in 0..count {
            let sender = self.sender(flow, "bulk")?;
            let (message, mut pending) =
                (vec![u8::try_from(flow)?; BULK_MESSAGE_LEN], VecDeque::new());
            self.workers.repeat(move || {
                while let Ok(started) = sender.try_send(&message) {
                    pending.push_back(started);
                }
                let mut wait = MAX_STEP_TIME;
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
        let near = self.near_daemons.get(flow).context("there is no such flow")?;
        let address = SocketAddr::from((Routed::FAR, self.far.address().port()));
        Ok(near
            .options()
            .spin(Duration::ZERO)
            .connect()?
            .sender(&format!("{address}/{service}"))?)
    }

    fn tcp_bulk(&mut self, counter: ByteCounter) -> Result<()> {
        let (mut near, mut far) = self.connection()?;
        let (message, mut buffer) = (vec![0; BULK_MESSAGE_LEN], vec![0; 1 << 16]);
        self.workers.repeat(move || zero_on_timeout(near.write(&message)).map(drop));
        self.workers.repeat(move || {
            counter.fetch_add(zero_on_timeout(far.read(&mut buffer))? as u64, Relaxed);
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
        ends.0.set_write_timeout(Some(MAX_STEP_TIME))?;
        ends.0.set_read_timeout(Some(CALL_TIMEOUT))?;
        ends.1.set_read_timeout(Some(MAX_STEP_TIME))?;
        Ok(ends)
    }

    /// amo's calls share the first bulk flow's daemon and link. TCP's have a connection to
    /// themselves.
    pub(super) fn caller(&mut self, transport: Transport) -> Result<Caller> {
        let mut bytes = [0; CALL_LEN];
        if transport == Transport::Tcp {
            let (mut near, mut far) = self.connection()?;
            self.workers.repeat(move || {
                let len = zero_on_timeout(far.read(&mut bytes))?;
                Ok(far.write_all(&bytes[..len])?)
            });
            return Ok(Box::new(move || {
                near.write_all(&bytes)?;
                Ok(near.read_exact(&mut bytes)?)
            }));
        }
        let listener = self.far.options().listen("echo")?;
        self.workers.repeat(move || {
            listener.recv_timeout(MAX_STEP_TIME)?.into_iter().for_each(|call| call.reply(bytes));
            Ok(())
        });
        let sender = self.sender(0, "echo")?.with_timeout(CALL_TIMEOUT);
        Ok(Box::new(move || {
            ensure!(sender.call(bytes).into_result()? == bytes, "a reply is wrong");
            Ok(())
        }))
    }

    /// Fails if any traffic did.
    pub(super) fn finish(mut self) -> Result<()> {
        self.workers.finish().and(self.line.finish())
    }
}

/// Starts a daemon that does not spin, since a hundred of them may share a processor.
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
fn zero_on_timeout(moved: std::io::Result<usize>) -> Result<usize> {
    match moved {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(0)
        }
        moved => Ok(moved?),
    }
}
