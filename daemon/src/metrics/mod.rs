//! Metrics for Prometheus, served by a thread of their own from the same status that `amo` shows.

mod families;
mod page;
mod streams;
mod visit;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use amo::host::CloseOnFork;
use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use amo_engine::node::Node;
use visit::Visit;

/// How many connections may be open. With that many, a newcomer displaces one older than `GRACE`.
const MAX_VISITS: usize = 8;
const GRACE: Duration = Duration::from_millis(250);
/// How long a connection has to ask and to take its answer.
const PATIENCE: Duration = Duration::from_secs(10);
/// The least time between two reports of the shards, however many ask.
const PACE: Duration = Duration::from_millis(100);
/// How long a daemon that has just been killed is given to close its socket.
const TEARDOWN: Duration = Duration::from_secs(1);

fn bind(address: SocketAddr) -> Result<CloseOnFork<TcpListener>> {
    let deadline = Instant::now() + TEARDOWN;
    loop {
        match CloseOnFork::open(|| TcpListener::bind(address))
            .and_then(|it| it.set_nonblocking(true).map(|()| it))
        {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && Instant::now() < deadline => {
                thread::sleep(Duration::from_millis(2));
            }
            bound => {
                let fix = "give metrics another address";
                return bound.with_context(|| format!("cannot serve metrics on {address}; {fix}"));
            }
        }
    }
}

/// It serves until it is dropped, which should be before the shards stop.
pub(crate) struct Exporter(Option<(UnixStream, JoinHandle<()>)>);

impl Exporter {
    /// Starts to serve, if the node's settings ask for metrics.
    pub(crate) fn start(node: &Arc<Node>) -> Result<Option<Self>> {
        let Some(listener) = node.config.metrics.map(bind).transpose()? else { return Ok(None) };
        let (node, address) = (node.clone(), listener.local_addr()?);
        node.metrics_address.get_or_init(|| address);
        let (stop, stopped) = UnixStream::pair()?;
        let server = Server { node, listener, visits: Vec::new(), next_report: Instant::now() };
        let thread = thread::Builder::new().name("amo-metrics".into());
        let thread = thread.spawn(move || server.run(&stopped)).context("cannot start a thread")?;
        Ok(Some(Self(Some((stop, thread)))))
    }
}

impl Drop for Exporter {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            // A forked child may have a copy of the descriptor.
            let _ = stop.shutdown(std::net::Shutdown::Both);
            let _ = thread.join();
        }
    }
}

struct Server {
    node: Arc<Node>,
    listener: CloseOnFork<TcpListener>,
    /// The oldest first.
    visits: Vec<Visit>,
    next_report: Instant,
}

impl Server {
    fn run(mut self, stopped: &UnixStream) {
        while !self.wait(stopped) {
            self.accept();
            self.visits.retain_mut(|visit| visit.advance() && visit.start.elapsed() < PATIENCE);
            if self.report_due().is_some_and(|due| due <= Instant::now()) {
                self.report();
            }
        }
    }

    fn report_due(&self) -> Option<Instant> {
        self.visits.iter().any(Visit::is_waiting).then_some(self.next_report)
    }

    /// When there will be room for a newcomer, if there is none now.
    fn full_until(&self) -> Option<Instant> {
        let oldest = self.visits.first().filter(|_| self.visits.len() >= MAX_VISITS)?;
        Some(oldest.start + GRACE).filter(|&until| until > Instant::now())
    }

    /// Returns whether it must stop.
    fn wait(&self, stopped: &UnixStream) -> bool {
        let full_until = self.full_until();
        let mut fds = vec![PollFd::new(stopped, PollFlags::IN)];
        fds.extend(full_until.is_none().then(|| PollFd::new(&self.listener, PollFlags::IN)));
        fds.extend(self.visits.iter().filter_map(Visit::poll_fd));
        let expiry = self.visits.first().map(|oldest| oldest.start + PATIENCE);
        let deadline = [full_until, expiry, self.report_due()].into_iter().flatten().min();
        let timeout = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let _ = poll(&mut fds, timeout.and_then(|it| Timespec::try_from(it).ok()).as_ref());
        !fds[0].revents().is_empty()
    }

    fn accept(&mut self) {
        if self.full_until().is_some() {
            return;
        }
        match self.listener.accept().and_then(|(socket, _)| Visit::new(socket)) {
            Ok(visit) => {
                self.visits.drain(..self.visits.len().saturating_sub(MAX_VISITS - 1));
                self.visits.push(visit);
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a request for metrics");
                thread::sleep(PACE);
            }
        }
    }

    fn report(&mut self) {
        let (status, body) = match amo_engine::status::gather(&self.node, || ()) {
            Ok(status) => ("200 OK", families::render(&status)),
            Err(error) => ("503 Service Unavailable", format!("{error}\n")),
        };
        self.next_report = Instant::now() + PACE;
        for visit in self.visits.iter_mut().filter(|visit| visit.is_waiting()) {
            visit.answer(status, &body);
        }
    }
}
