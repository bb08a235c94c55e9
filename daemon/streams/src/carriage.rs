//! The ordinary calls by which streams travel: the thread's own client and listener.

use std::collections::{BTreeMap, VecDeque};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use amo::driven::Driver;
use amo::host::{EmbeddedHost, OwnerProcess};
use amo::{Client, Listener, Outcome, Pending, Reason, Receipt, Sender};
use amo_proto::Full;
use amo_proto::durable::{Fault, SERVICE, StreamId};
use amo_ring::attach::{Reply, Request};
use anyhow::{Context, Result};
use parking_lot::Mutex;
use slab::Slab;

use amo_engine::attach::AttachHandler;
use amo_engine::credentials::{Credentials, DAEMON_UID};
use amo_engine::node::Node;

/// How many bytes of requests one turn takes.
const TURN_BYTES: usize = 4 << 20;

/// Attaches the thread to the shards, with no socket.
struct Door(Arc<Node>, Mutex<AttachHandler>);

impl EmbeddedHost for Door {
    fn owner(&self) -> OwnerProcess {
        OwnerProcess::current()
    }

    fn handle_request(&self, request: &Request) -> (Reply, Vec<OwnedFd>) {
        let who = Credentials { pid: 0, uid: DAEMON_UID, groups: Vec::new() };
        let service = (*request != Request::Send).then(|| SERVICE.into());
        self.1.lock().attach(&self.0, &who, service).into_parts()
    }

    fn is_shard_thread(&self) -> bool {
        false
    }

    fn step(&self, _: Option<Instant>) {}
}

impl fmt::Debug for Door {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("streams")
    }
}

pub(super) struct Carriage {
    client: Client,
    listener: Listener,
    senders: BTreeMap<StreamId, Sender>,
    /// The calls that have no result yet. No stream's line is empty.
    calls: BTreeMap<StreamId, VecDeque<Pending<Vec<u8>>>>,
    /// The streams whose last call found no room.
    pub(super) blocked: Vec<StreamId>,
    /// The peers' calls that have no answer yet, by ticket.
    receipts: Slab<Receipt>,
    /// Whether the next look at the listener is the last before a sleep.
    is_arming: bool,
    /// The size of all calls and answers so far, both ways.
    carried_bytes: u64,
}

impl Carriage {
    pub(super) fn new(node: &Arc<Node>) -> Result<Self> {
        let options = amo::host::options(Arc::new(Door(
            node.clone(),
            Mutex::new(AttachHandler::new(node, None)?),
        )));
        let cannot = "cannot start durable streams";
        let listener = options.listen(SERVICE).context(cannot)?;
        // A driven listener never waits for room for an answer. Each turn's look at it drives it.
        drop(Driver::for_listener(&listener));
        Ok(Self {
            client: options.connect().context(cannot)?,
            listener,
            senders: BTreeMap::new(),
            calls: BTreeMap::new(),
            blocked: Vec::new(),
            receipts: Slab::new(),
            is_arming: false,
            carried_bytes: 0,
        })
    }

    pub(super) fn descriptors(&self) -> io::Result<[BorrowedFd<'_>; 2]> {
        Ok([self.client.poll_fd()?, self.listener.poll_fd()?])
    }

    pub(super) fn carried_bytes(&self) -> u64 {
        self.carried_bytes
    }

    /// After one more turn, any news will make a descriptor readable.
    pub(super) fn arm(&mut self) {
        self.client.process();
        self.is_arming = true;
    }

    /// Gives `take` the peers' calls, each with its ticket and source. Returns whether there were any.
    pub(super) fn requests(
        &mut self,
        mut take: impl FnMut((usize, Option<std::net::SocketAddr>), &[u8]) -> Result<(), Fault>,
    ) -> Result<bool, Fault> {
        let mut bytes = 0;
        while bytes < TURN_BYTES {
            let next = match std::mem::take(&mut self.is_arming) {
                true => self.listener.try_recv(),
                false => self.listener.recv_timeout(Duration::ZERO),
            };
            let Ok(Some((request, receipt))) = next.map(|it| it.map(amo::Incoming::into_parts))
            else {
                break;
            };
            bytes += request.len() + 1024;
            self.carried_bytes += request.len() as u64;
            let source = receipt.source();
            take((self.receipts.insert(receipt), source), &request)?;
        }
        Ok(bytes > 0)
    }

    pub(super) fn answer(&mut self, ticket: usize, answer: &[u8]) {
        self.carried_bytes += answer.len() as u64;
        self.receipts.try_remove(ticket).into_iter().for_each(|receipt| receipt.reply(answer));
    }

    /// Gives this answer to every call that has come. Returns whether there were any.
    pub(super) fn answer_all(&mut self, answer: &[u8]) -> bool {
        let _ = self.requests(|_, _| Ok(()));
        self.receipts.drain().map(|receipt| receipt.reply(answer)).count() > 0
    }

    pub(super) fn call(
        &mut self,
        stream: StreamId,
        address: &str,
        request: &[u8],
    ) -> Result<(), Full> {
        if !self.senders.contains_key(&stream) {
            let host = address.split_once('/').unwrap_or_default().0;
            self.senders.extend(
                self.client.sender(&format!("{host}/{SERVICE}")).ok().map(|it| (stream, it)),
            );
        }
        let Some(Ok(call)) = self.senders.get(&stream).map(|sender| sender.try_call(request))
        else {
            self.blocked.push(stream);
            return Err(Full);
        };
        self.carried_bytes += request.len() as u64;
        self.calls.entry(stream).or_default().push_back(call);
        Ok(())
    }

    pub(super) fn hang_up(&mut self, stream: StreamId) {
        self.calls.remove(&stream);
        self.senders.remove(&stream);
    }

    /// Gives `take` the results of calls, each stream's in order. Returns whether there were any.
    pub(super) fn results(
        &mut self,
        mut take: impl FnMut(StreamId, Result<&[u8], &str>) -> Result<(), Fault>,
    ) -> Result<bool, Fault> {
        let mut any = false;
        for (&stream, line) in &mut self.calls {
            while let Some(outcome) = line.front_mut().and_then(Pending::try_wait) {
                line.pop_front();
                any = true;
                match outcome {
                    Outcome::Done(answer) => {
                        self.carried_bytes += answer.len() as u64;
                        take(stream, Ok(&answer))?
                    }
                    Outcome::NotDelivered(reason) | Outcome::Unknown(reason) => {
                        take(stream, Err(&explain(reason)))?
                    }
                }
            }
        }
        self.calls.retain(|_, line| !line.is_empty());
        Ok(any)
    }
}

fn explain(reason: Reason) -> String {
    match reason {
        Reason::NoService => "the peer has no state directory, or is stopping".into(),
        Reason::ListenerGone | Reason::Dropped => "the peer is stopping".into(),
        reason => reason.to_string(),
    }
}
