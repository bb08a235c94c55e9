//! Metrics for Prometheus, served by a thread of their own from the same status that `amo` shows.

mod families;
mod http;
mod page;
mod streams;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use amo::host::CloseOnFork;
use amo_engine::node::Node;
use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use http::HttpConnection;

/// How many connections may be open. With that many, a newcomer displaces one that is old enough.
const MAX_CONNECTIONS: usize = 8;
const MIN_AGE_TO_EVICT: Duration = Duration::from_millis(250);
/// How long a scraper has to send its request and read the response.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// The least time between two reports of the shards, however many ask.
const MIN_REPORT_PERIOD: Duration = Duration::from_millis(100);
/// How long a daemon that has just been killed is given to close its socket.
const REBIND_TIMEOUT: Duration = Duration::from_secs(1);

fn bind(address: SocketAddr) -> Result<CloseOnFork<TcpListener>> {
    let deadline = Instant::now() + REBIND_TIMEOUT;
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

/// Owns the metrics thread, which serves until this is dropped. Drop it before the shards stop.
pub(crate) struct Exporter(Option<(UnixStream, JoinHandle<()>)>);

impl Exporter {
    /// Starts to serve, if the node's settings ask for metrics.
    pub(crate) fn start(node: &Arc<Node>) -> Result<Option<Self>> {
        let Some(listener) = node.config.metrics.map(bind).transpose()? else { return Ok(None) };
        let (node, address) = (node.clone(), listener.local_addr()?);
        node.metrics_address.get_or_init(|| address);
        let (stop, stopped) = UnixStream::pair()?;
        let server =
            Server { node, listener, connections: Vec::new(), next_report: Instant::now() };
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
    connections: Vec<HttpConnection>,
    next_report: Instant,
}

impl Server {
    fn run(mut self, stopped: &UnixStream) {
        while !self.wait(stopped) {
            self.accept();
            self.connections.retain_mut(|connection| {
                connection.advance() && connection.accepted_at().elapsed() < REQUEST_TIMEOUT
            });
            if self.report_due().is_some_and(|due| due <= Instant::now()) {
                self.report();
            }
        }
    }

    fn report_due(&self) -> Option<Instant> {
        self.connections.iter().any(HttpConnection::is_waiting).then_some(self.next_report)
    }

    /// When there will be room for a newcomer, if there is none now.
    fn full_until(&self) -> Option<Instant> {
        let oldest =
            self.connections.first().filter(|_| self.connections.len() >= MAX_CONNECTIONS)?;
        Some(oldest.accepted_at() + MIN_AGE_TO_EVICT).filter(|&until| until > Instant::now())
    }

    /// Sleeps until there is work. Returns whether the thread must stop.
    fn wait(&self, stopped: &UnixStream) -> bool {
        let full_until = self.full_until();
        let mut fds = vec![PollFd::new(stopped, PollFlags::IN)];
        fds.extend(full_until.is_none().then(|| PollFd::new(&self.listener, PollFlags::IN)));
        fds.extend(self.connections.iter().filter_map(HttpConnection::poll_fd));
        let expiry = self.connections.first().map(|oldest| oldest.accepted_at() + REQUEST_TIMEOUT);
        let deadline = [full_until, expiry, self.report_due()].into_iter().flatten().min();
        let timeout = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let _ = poll(&mut fds, timeout.and_then(|it| Timespec::try_from(it).ok()).as_ref());
        !fds[0].revents().is_empty()
    }

    fn accept(&mut self) {
        if self.full_until().is_some() {
            return;
        }
        match self.listener.accept().and_then(|(socket, _)| HttpConnection::new(socket)) {
            Ok(connection) => {
                self.connections
                    .drain(..self.connections.len().saturating_sub(MAX_CONNECTIONS - 1));
                self.connections.push(connection);
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a request for metrics");
                thread::sleep(MIN_REPORT_PERIOD);
            }
        }
    }

    fn report(&mut self) {
        let (status, body) = match amo_engine::status::gather(&self.node, || ()) {
            Ok(status) => ("200 OK", families::render(&status)),
            Err(error) => ("503 Service Unavailable", format!("{error}\n")),
        };
        self.next_report = Instant::now() + MIN_REPORT_PERIOD;
        for connection in self.connections.iter_mut().filter(|connection| connection.is_waiting()) {
            connection.respond(status, &body);
        }
    }
}
